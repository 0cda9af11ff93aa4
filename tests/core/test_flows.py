"""Flows under each demography, against closed forms and master equations."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxdelay as jd

COUNTS = {"demography": "counts"}


def flow(source=None, target=None, **fields):
    ends = {"from": source, "to": target}
    return {side: state for side, state in ends.items() if state} | fields


def sis():
    flows = {
        "infection": flow("S", "I", rate="beta*S*I/100"),
        "recovery": flow("I", "S", rate="0.5*I"),
    }
    return model({"S": 98, "I": 2}, {"beta": 1}, top='infected = ["I"]', flows=flows)


def waiting_room(**more):
    flows = {"arrivals": flow(None, "X", rate=3), "done": flow("X", delay="d"), **more}
    return model({"X": 0}, {"d": 2}, flows=flows)


def fixed_period():
    flows = {
        "infection": flow("S", "I", rate="0.5*S*I/1000"),
        "recovery": flow("I", "R", delay=4),
    }
    return model({"S": 990, "I": 10, "R": 0}, top='infected = ["I"]', flows=flows)


def assert_mean(values, expected):
    values = np.asarray(values)
    assert_within(values.mean(), values.std() / math.sqrt(values.size), expected)


def assert_poisson(values, mean):
    values = np.asarray(values)
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, mean)
    assert_mean(values <= 2, stats.poisson.cdf(2, mean))


def test_extinction_as_the_master_equation_gives_it():
    """0.263568 is from the exponential of its generator."""
    options = {"t_end": 25, "dt": 0.01, "paths": 10_000, "precision": "float32"}
    found = jd.sweep(sis(), None, {"gone": "final(I == 0)"}, **options, **COUNTS)
    assert_within(found["gone"], found["gone_se"], 0.263568)


def test_the_diffusion_has_the_variance_of_immigration_and_death():
    flows = {"a": flow(None, "X", rate=200), "b": flow("X", rate="X")}
    options = {"t_end": 5, "dt": 0.01, "paths": 4096, "save_every": 5}
    run = jd.simulate(model({"X": 200}, flows=flows), demography="diffusion", **options)
    assert_mean(run["X"][:, -1], 200)
    assert_mean((run["X"][:, -1] - 200) ** 2, 200)


@pytest.mark.parametrize("dt", [0.1, 0.01])
def test_the_diffusion_makes_nobody_at_an_empty_state(dt):
    """Each case causes half a case, so 3 lead to 3 more, and all die out."""
    flows = {
        "new": flow(None, "E", rate="0.5*I"),
        "onset": flow("E", "I", rate="E"),
        "end": flow("I", "R", rate="I"),
    }
    options = {"t_end": 80, "dt": dt, "paths": 4096, "save_every": 80}
    built = model({"E": 0, "I": 3, "R": 0}, flows=flows)
    last = jd.simulate(built, demography="diffusion", **options).isel(time=-1)
    assert_mean(last["new"], 3)
    assert np.mean(last["E"] + last["I"] == 0) > 0.99


def test_an_event_moves_whole_individuals_and_loses_none():
    halves = {"at": 1, "set": {"S": "0.5*S", "V": "V + 0.5*S"}}
    flows = {"f": flow("S", "V", rate=0)}
    built = model({"S": 1001, "V": 0.6}, flows=flows, events={"halves": halves})
    last = jd.simulate(built, t_end=1, dt=1, paths=1, **COUNTS).isel(path=0, time=-1)
    assert (last["S"], last["V"]) == (500, 502)


def test_differences_move_a_start_by_one_and_a_probability_only_down():
    flows = {"a": flow("X", rate="50*p*X"), "b": flow("X", rate="50*(1 - p)*X")}
    built = model({"X": "n"}, {"n": 10, "p": 1}, flows=flows)
    found = jd.sensitivity(built, "final(a)", t_end=1, dt=1, paths=4096, **COUNTS)
    assert_within(found["gradient"], found["gradient_se"], [1, 10])


def test_a_picture_of_counts_has_the_smooth_solution_and_no_totals():
    built = model({"X": 9}, flows={"a": flow("X", rate="X")}, run=COUNTS)
    (ax,) = jd.plots.paths(jd.simulate(built, t_end=1, dt=0.25)).axes
    (smooth,) = [line for line in ax.lines if line.get_label() == "without noise"]
    np.testing.assert_allclose(smooth.get_ydata(), 9 * 0.75 ** np.arange(5))


def test_exits_compete_as_a_multinomial_with_gamma_noise():
    """With G gamma, the mean share that stays is E exp(-a G) exp(-(b + c) dt)."""
    flows = {
        "a": flow("X", rate="2*X", noise=0.5),
        "b": flow("X", rate="X"),
        "c": flow("X", rate="0.5*X"),
    }
    run = jd.simulate(
        model({"X": 400}, flows=flows), t_end=0.5, dt=0.5, paths=20_000, **COUNTS
    )
    last = run.isel(time=-1)
    assert_mean(last["X"], 400 * (1 + 2 * 0.25) ** (-0.5 / 0.25) * math.exp(-0.75))
    assert_mean(last["b"] - 2 * last["c"], 0)
    assert (last["X"] + last["a"] + last["b"] + last["c"] == 400).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.sampled_from(["diffusion", "counts"]), st.floats(0, 50), st.integers(0, 10**7)
)
def test_no_state_goes_negative_and_the_total_stays(demography, k, size):
    built = model(
        {"N[town]": "size*(town == 1)", "M": 3},
        {"k": 1, "size": 1},
        dimensions={"town": 3},
        flows={
            "travel[i, j]": flow("N[i]", "N[j]", rate="k*j*N[i]", noise=0.3),
            "away[i]": flow("N[i]", "M", rate="k"),
            "back": flow("M", "N[2]", delay=0.7),
        },
    )
    options = {"t_end": 5, "dt": 0.5, "paths": 32, "demography": demography}
    run = jd.simulate(built, params={"k": k, "size": size}, **options)
    assert run["N"].min() >= 0 and run["M"].min() >= 0
    exactly = 0 if demography == "counts" else 1e-12
    np.testing.assert_allclose(run["N"].sum("town") + run["M"], size + 3, exactly)


@pytest.mark.parametrize("delay", [2, 2.1])
def test_those_who_wait_a_fixed_time_are_poisson(delay):
    options = {"t_end": 4, "dt": 0.25, "paths": 20_000, "params": {"d": delay}}
    run = jd.simulate(waiting_room(), **options, **COUNTS)
    assert not run["done"].sel(time=2).any()
    assert_poisson(run["X"].sel(time=4), 3 * delay)


def test_deaths_take_some_of_those_who_wait():
    """Each cohort faces a step's deaths from the step after it arrives."""
    built, dt = waiting_room(deaths=flow("X", rate="0.5*X")), 0.05
    last = jd.simulate(built, t_end=4, dt=dt, paths=8192, **COUNTS).isel(time=-1)
    limit = 6 * (1 - math.exp(-1))
    assert_poisson(last["X"], limit * 0.5 * dt / -math.expm1(-0.5 * dt))
    assert_poisson(last["done"], 6 * math.exp(-1))
    smooth = jd.simulate(built, t_end=4, dt=0.002, paths=1).isel(time=-1)
    assert smooth["X"] == pytest.approx(limit, 1e-3)


def test_a_fixed_infectious_period():
    """In the end S = 990 exp(-2 (1000 - S)/1000). At first r = 0.5 (1 - e^-4r)."""
    run = jd.simulate(fixed_period(), t_end=100, dt=0.002, paths=1)
    assert run["S"][0, -1] == pytest.approx(199.796, abs=0.1)
    assert run["recovery"].sel(time=[3.9, 4])[0].values.tolist() == [0, 10]
    report = jd.analyze(fixed_period())
    assert report["invasion_rate"]["value"] == pytest.approx(0.398406, abs=1e-6)
    assert report["equilibria"][0]["state"] == pytest.approx(
        {"S": 1000, "I": 0, "R": 0}
    )


def test_a_pulse_enters_a_queue_and_a_run_continues_with_it():
    built = model(
        {"V": 0},
        flows={"waning": flow("V", delay=1.5)},
        events={"dose": {"every": 1, "set": {"V": "V + 4"}}},
    )
    first = jd.solve(built, t_end=2, dt=0.5)
    second = jd.solve(built, state=first.state, t_end=4, dt=0.5)
    assert [*first.ys["V"], *second.ys["V"][1:]] == [0, 0, 4, 4, 8, 4, 8, 4, 8]


def test_the_filter_matches_the_likelihood_of_poisson_arrivals():
    """Poisson reports of Poisson counts have Neyman's distribution."""
    built = model({"X": 0}, flows={"a": flow(None, "X", rate=4)})
    data = pd.DataFrame({"seen": [3, 0, 7, 5]}, index=[1.0, 2, 3, 4])
    options = {"dt": 0.5, "t0": 0, "particles": 20_000, **COUNTS}
    found = jd.log_likelihood(built, data, {"seen": "poisson(change(a))"}, **options)
    hidden = np.arange(40)[:, None]
    each = stats.poisson.pmf(hidden, 4) * stats.poisson.pmf(data["seen"], hidden)
    assert found == pytest.approx(np.log(each.sum(0)).sum(), abs=0.08)  # 4 of its sd


def test_counts_are_differenced():
    """The chance of a minor outbreak is about (0.5/beta)^2."""
    options = {"t_end": 12, "dt": 0.02, "paths": 4096, "precision": "float32", **COUNTS}
    found = jd.sensitivity(sis(), "final(I == 0)", **options)
    assert found.attrs["differences"] == '["beta"]'
    assert_within(found["gradient"], found["gradient_se"], -0.5, 0.01)
    with pytest.raises(jd.JaxdelayError, match="no derivative of a path"):
        options = {"t_end": 1, "dt": 0.5, **COUNTS}
        key = jax.random.key(0)
        jax.grad(lambda b: jd.solve(sis(), {"beta": b}, key, **options).ys["I"][-1])(
            1.0
        )


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("2 - t", {}, r"the rate of a is negative at t = 2\.5"),
        ("2 - t", COUNTS, r"from t = 2\.5, the rate of a is negative"),
        ("1e7", COUNTS | {"precision": "float32"}, r"t = 1\.5, X is past the largest"),
    ],
)
def test_a_bad_rate_or_count_is_named_with_its_time(rate, options, message):
    built = model({"X": 5}, flows={"a": flow(None, "X", rate=rate)})
    with pytest.warns(jd.JaxdelayWarning, match=message):
        jd.simulate(built, t_end=4, dt=0.5, paths=2, **options)
