"""Where an interval ends, and whether that end can be believed."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, model

import jaxdelay as jd
from jaxdelay.fitting import profiles, search, slices
from jaxdelay.fitting.surface import Surface, in_turn

CONSETT = ROOT.parent / "shared/data/consett.csv"
DECAY = pd.DataFrame({"y": np.exp(-np.arange(5) / 2)}, np.arange(5.0))


def made_up(log_likelihood, size, noise=0.0, seed=0):
    def value(z, label):  # its exponential is unbiased, as a filter's is
        draw = (
            np.random.default_rng([seed, len(label), *label]).normal() if noise else 0
        )
        return log_likelihood(z) + noise * draw - noise**2 / 2

    return Surface(value, in_turn, np.zeros(size), noise)


def profiles_of(surface):
    return profiles.profile_all(surface, [surface.origin], lambda share: None)[1]


def fit_with_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jd.fit(*arguments, **options)
    messages = [str(warning.message) for warning in caught]
    assert set(messages) <= set(result.notes)
    return result, "\n".join(messages)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_that_bends_into_a_bound_is_followed(noise, seed):
    """The product of a and a share s is known to 3%, and log s is -0.2 +- 0.5."""

    def log_likelihood(z):
        log_share = -np.logaddexp(0, -z[1] - seed)
        product = (z[0] + log_share + 0.2) / 0.03
        return -(product**2 + ((log_share + 0.2) / 0.5) ** 2) / 2

    a, share = profiles_of(made_up(log_likelihood, 2, noise, seed))
    assert share.high == np.inf and not a.flaws and not share.flaws
    # Noise raises the cutoff by up to twice its size, which moves an end by 0.15.
    tolerance = 0.2 if noise else 0.01
    lowest_share = -np.logaddexp(0, -share.low - seed)
    assert lowest_share == pytest.approx(-0.2 - 1.96 * 0.5, abs=tolerance)
    assert a.high == pytest.approx(1.96 * np.hypot(0.5, 0.03), abs=tolerance)
    assert a.low == pytest.approx(-0.2 - 0.03 * np.sqrt(3.84 - 0.16), abs=tolerance / 5)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_an_end_at_a_jump_is_marked(noise):
    first, second = profiles_of(
        made_up(lambda z: -z @ z / 2 - 20 * (z[0] > 1), 2, noise)
    )
    assert [(flaw.kind, flaw.side) for flaw in first.flaws] == [(profiles.JUMP, 1)]
    assert first.high == pytest.approx(1, abs=0.05)
    assert not second.flaws


def test_an_end_where_the_data_become_impossible_is_not_trusted():
    level = model({"x": 1}, {"a": 2}, dx="0*dt", run={"dt": 1})
    data = pd.DataFrame({"y": [3, 3], "none": [0, 0]}, [1.0, 2])
    observe = {"y": "poisson(a*x)", "none": "poisson((2.5 - a)*x/10)"}
    result, messages = fit_with_warnings(level, data, observe, ["a"], starts=1)
    assert "upper end of the interval of a cannot be trusted" in messages
    assert "impossible at a = 2.5" in messages
    assert not result.converged


@pytest.mark.parametrize(
    ("rate", "bounds"),
    [
        ("a*b", {"b": (0.1, 2)}),
        ("a*b", {"b": (0.15, 0.25)}),
        ("(a + b)", None),
        ("a^3*b", None),
    ],
)
def test_an_interval_that_another_parameters_bounds_set_draws_a_warning(rate, bounds):
    decay = model({"x": 1}, {"a": 1, "b": 0.2}, dx=f"-{rate}*x*dt", run={"dt": 0.1})
    observe = {"y": "normal(x, 0.05)"}
    _, messages = fit_with_warnings(
        decay, DECAY, observe, ["a", "b"], bounds=bounds, starts=1
    )
    assert "cannot identify a apart from b" in messages
    assert "cannot identify b" in messages


def test_a_parameter_that_does_not_matter_casts_no_doubt_on_the_rest():
    decay = model({"x": 1}, {"a": 1, "b": 0.2}, dx="-a*x*dt", run={"dt": 0.1})
    observe, bounds = {"y": "normal(x, 0.05)"}, {"b": (0.1, 2)}
    _, messages = fit_with_warnings(
        decay, DECAY, observe, ["a", "b"], bounds=bounds, starts=1
    )
    assert "cannot identify b" in messages and "identify a" not in messages


@pytest.mark.slow
@pytest.mark.skipif(not CONSETT.exists(), reason="needs the Consett measles data")
@pytest.mark.parametrize("seed", range(3))
def test_the_susceptible_share_in_consett_is_not_identified(seed):
    """At eta = 1, beta = 2.45 and rho = 0.039, the log-likelihood is near its top."""
    result, messages = fit_with_warnings(
        ROOT / "tests/inputs/consett.toml",
        jd.read_data(CONSETT, end=42),
        {"cases": "negbin(rho*change(H), k)"},
        ["beta", "eta", "rho"],
        bounds={"eta": (0, 1), "rho": (0, 1)},
        seed=seed,
    )
    assert result.intervals["eta"][1] == 1 and "cannot identify eta" in messages
    assert result.intervals["beta"][0] < 2.45 and result.intervals["rho"][0] < 0.039
    assert result.log_likelihood == pytest.approx(-104.25, abs=0.4)


def test_one_unlucky_run_does_not_strike_an_end_off_the_shortlist():
    def value(z, label):
        return -40.0 if label[-1] == 0 else -z[0]

    surface = Surface(value, in_turn, np.zeros(1), noise=1.0)
    ends = search.shortlist(
        surface, [np.array([0.0]), np.array([1.0]), np.array([9.0])]
    )
    assert [end[0] for end in ends] == [0, 1]


def test_a_fallback_that_is_high_enough_ends_the_search():
    tried = set()

    def value(z, label):
        tried.add(z[1])
        return -(z[1] ** 2) / 2

    surface = Surface(value, in_turn, np.zeros(2), noise=0.5)
    guesses = [np.array([1.0, 3]), np.array([1.0, 0])]
    point = slices.quick_top(surface, guesses, np.array([[0.0], [1]]), 0.0, ())
    assert point.value == pytest.approx(0) and tried == {3, 0}


def test_the_plotted_profile_crosses_its_level_where_the_shading_ends():
    stored = jd.load_result(ROOT / "tests/formats/1/fit.json")
    (found,) = profiles_of(made_up(lambda z: -z @ z / 2, 1, noise=1.5))
    profile = {
        "value": [point.z[0] for point in found.points],
        "log_likelihood": [point.value for point in found.points],
        "smoothed": found.smoothed.tolist(),
        "level": found.level,
    }
    result = dataclasses.replace(
        stored,
        estimates={"a": 0},
        intervals={"a": (found.low, found.high)},
        profiles={"a": profile},
    )
    ax = jd.plots.fit(result).axes[-1]
    curve, _, level, _ = ax.lines
    above = curve.get_xdata()[curve.get_ydata() >= level.get_ydata()[0] - 1e-9]
    (shading,) = ax.patches
    edges = [shading.get_x(), shading.get_x() + shading.get_width()]
    assert [above.min(), above.max()] == pytest.approx(edges)
    assert edges == pytest.approx([found.low, found.high])
