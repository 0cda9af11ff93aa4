"""Generated epidemics: no answer may depend on how the same model is written down."""

from typing import NamedTuple

import numpy as np
import pytest
from helpers import model
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxdelay as jd

RATES = {"beta": 0.5, "gamma": 0.2, "onset": 0.7, "waning": 0.1, "mu": 0.03, "tau": 2}
# Each example compiles a model, so there are few and they are not shrunk.
FEW = settings(max_examples=settings().max_examples // 25, phases=[Phase.generate])


class Epidemic(NamedTuple):
    incidence: str
    latency: str
    immunity: str
    births: bool

    @property
    def flows(self):
        """Each state's drift. A name in braces is a state, in its usual unit."""
        drift = {"S": "-new", "I": "-gamma*{I}"}
        if self.latency == "stage":
            drift |= {"E": "new - onset*{E}", "I": "onset*{E} - gamma*{I}"}
        else:
            drift["I"] += (
                " + new(t - tau/clock)" if self.latency == "delay" else " + new"
            )
        if self.immunity == "stage":
            drift |= {"R": "gamma*{I} - waning*{R}", "S": "waning*{R} - new"}
        else:
            drift["S"] += (
                " + gamma*{I}" if self.immunity == "none" else " + back(t - tau/clock)"
            )
        if self.births:
            drift = {s: f"{text} - mu*{{{s}}}" for s, text in drift.items()}
            drift["S"] += " + mu"
        return drift

    def build(self, order=None, inline=False):
        """Units and the clock are parameters, so that one compilation serves all."""
        drift = self.flows
        usual = {state: f"({state}/unit_{state})" for state in drift}
        define = {"new": self.incidence.format(**usual), "back": f"gamma*{usual['I']}"}
        equations = {}
        for state in order or drift:
            text = drift[state].format(**usual)
            if inline:
                earlier = {s: f"({s}(t - tau/clock)/unit_{s})" for s in drift}
                text = text.replace(
                    "new(t - tau/clock)", self.incidence.format(**earlier)
                )
                text = text.replace("new", f"({define['new']})")
            equations[f"d{state}"] = f"clock*unit_{state}*({text})*dt"
        start = dict.fromkeys(drift, "0") | {"S": "1 - seed", "I": "seed"}
        infected = [state for state in "EI" if state in drift]
        return model(
            {state: f"unit_S*{int(state == 'S')}" for state in order or drift},
            RATES | {f"unit_{s}": 1 for s in drift} | {"clock": 1, "seed": 0.01},
            top=f"infected = {infected}\nnonnegative = true",
            initial={state: f"unit_{state}*({start[state]})" for state in drift},
            define=define,
            **equations,
        )


epidemics = st.builds(
    Epidemic,
    st.sampled_from(
        ["beta*{S}*{I}", "beta*{S}*{I}/(1 + 3*{I})", "beta*max({S}, 0)*max({I}, 0)"]
    ),
    st.sampled_from(["delay", "stage", "none"]),
    st.sampled_from(["delay", "stage", "none"]),
    st.booleans(),
)
betas = st.sampled_from([0.5, 0.1, 0.3])
decades = st.integers(-9, 12).map(lambda power: 1.7 * 10.0**power)


def summary(report, params):
    """The report in the usual units, as flat numbers by name."""
    clock = params.get("clock", 1)
    found = {"rate": report["invasion_rate"]["value"] / clock}
    for index, each in enumerate(report["equilibria"]):
        for state, value in each["state"].items():
            found[f"{state} {index}"] = value / params.get(f"unit_{state}", 1)
        found[f"root {index}"] = complex(*each["rightmost_root"]) / clock
        found[f"stable {index}"] = int(each["stable"])
    return found | {report["verdict"]: 1}


def assert_same(epidemic, beta, other, changes):
    expected = summary(jd.analyze(epidemic.build(), params={"beta": beta}), {})
    found = summary(jd.analyze(other, params={"beta": beta} | changes), changes)
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-8)


@FEW
@given(epidemics, betas, st.lists(decades, min_size=10, max_size=10))
@pytest.mark.slow
def test_units_of_states_and_of_time_and_the_share_first_infected(
    epidemic, beta, sizes
):
    names = [*(f"unit_{state}" for state in epidemic.flows), "clock"]
    for factors, seed in ((sizes[:5], 0.01), (sizes[5:], 0.4)):
        changes = dict(zip(names, factors, strict=False)) | {"seed": seed}
        assert_same(epidemic, beta, epidemic.build(), changes)


@FEW
@given(epidemics, betas, st.randoms(use_true_random=False))
def test_the_order_of_states_and_definitions_written_out(epidemic, beta, random):
    order = random.sample(list(epidemic.flows), len(epidemic.flows))
    assert_same(epidemic, beta, epidemic.build(order, inline=True), {})


@FEW
@given(epidemics, decades)
@pytest.mark.slow
def test_a_sweep_finds_the_root_and_a_long_run_bears_out_the_verdict(epidemic, unit):
    built, vary = epidemic.build(), {"beta": [0.1, 0.5]}
    options = {"params": {"unit_I": unit}, "t_end": 1500, "dt": 0.1, "scheme": "heun"}
    stats = {"rate": "invasion_rate()", "end": "final(I/unit_I)"}
    swept = jd.sweep(built, vary, stats, **options)
    for beta, rate, end in zip(vary["beta"], swept["rate"], swept["end"], strict=True):
        report = jd.analyze(built, params={"unit_I": unit, "beta": beta})
        assert rate == pytest.approx(report["invasion_rate"]["value"], abs=1e-4)
        assert report["verdict"] == ("persists" if end > 1e-6 else "dies out")
        # The run also keeps the totals by which the equilibria were chosen.
        (stable,) = (each for each in report["equilibria"] if each["stable"])
        np.testing.assert_allclose(
            end, stable["state"]["I"] / unit, rtol=5e-3, atol=1e-9
        )
