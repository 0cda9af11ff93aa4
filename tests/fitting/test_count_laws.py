"""The laws of counts, where rounding matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, model
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdelay as jd
from jaxdelay.fitting.laws import LAWS

POISSON = jax.jit(LAWS["poisson"].log_density)
NEGBIN = jax.jit(LAWS["negbin"].log_density)
LONG_TAIL = jd.load_model(ROOT / "tests/inputs/long-tail.toml")
TAIL_CASES = jd.read_data(ROOT / "tests/inputs/long_tail.csv")
LEVEL = model({"x": 1}, {"level": 1e6}, dx="0*dt", run={"dt": 1})
MILLIONS = np.random.default_rng(0).poisson(1e6, 50)


@given(
    log_mean=st.floats(-3, 7),
    log_size=st.floats(-2, 7),
    level=st.floats(1e-6, 1 - 1e-6),
    precision=st.sampled_from([("float32", 2e-4), ("float64", 1e-6)]),
)
def test_densities_match_scipy(log_mean, log_size, level, precision):
    """In float64, the tolerance is for the cancellation in SciPy's own form."""
    dtype, tolerance = precision
    mean, size = (float(np.float32(10**power)) for power in (log_mean, log_size))
    laws = [
        (POISSON, [mean], stats.poisson(mean)),
        (NEGBIN, [mean, size], stats.nbinom(size, size / (size + mean))),
    ]
    for density, arguments, reference in laws:
        y = float(np.float32(reference.ppf(level)))
        with jax.enable_x64(dtype == "float64"):
            value = float(density(*np.array([y, *arguments], dtype)))
        assert value == pytest.approx(reference.logpmf(y), abs=tolerance)


def test_the_edges_of_the_laws():
    y, mean = jnp.array([[0.0, 3, 0, 3], [0, 0, -1, -1]])
    expected = [0, -np.inf, -np.inf, -np.inf]
    assert POISSON(y, mean).tolist() == expected
    assert NEGBIN(y, mean, jnp.full(4, 2.0)).tolist() == expected
    assert NEGBIN(y, mean + 5, jnp.array([0, 0, -1, -1.0])).tolist() == [-np.inf] * 4
    assert NEGBIN(y, mean + 5, jnp.full(4, 1e30)) == pytest.approx(
        stats.poisson.logpmf(y, mean + 5), abs=1e-5
    )


@pytest.mark.parametrize("size", [None, 1e7])
def test_millions_in_float32(size):
    law = f"negbin(level*x, {size})" if size else "poisson(level*x)"
    data = pd.DataFrame({"y": MILLIONS}, np.arange(1.0, 51))
    function = jd.likelihood_function(LEVEL, data, {"y": law}, ["level"])
    value, slope = jax.value_and_grad(function)({"level": 1e6})
    reference = stats.nbinom(size, size / (size + 1e6)) if size else stats.poisson(1e6)
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(reference.logpmf(MILLIONS).sum(), abs=0.01)
    score = (MILLIONS - 1e6).sum() / reference.var()
    assert float(slope["level"]) == pytest.approx(score, rel=1e-3)


def test_an_interval_from_millions_in_float32():
    data = pd.DataFrame({"y": MILLIONS}, np.arange(1.0, 51))
    observe = {"y": "poisson(level*x)"}
    result = jd.fit(LEVEL, data, observe, ["level"], precision="float32", starts=1)
    error = np.sqrt(MILLIONS.mean() / 50)
    expected = MILLIONS.mean() + 1.96 * error * np.array([-1, 1])
    assert result.intervals["level"] == pytest.approx(expected, abs=0.05 * error)


def test_a_mean_that_rounds_below_zero_leaves_the_truth_possible():
    """The interval is that of change(N - S), which cannot round below 0."""
    observe = {"cases": "poisson(change(I + R))"}
    result = jd.fit(LONG_TAIL, TAIL_CASES, observe, ["beta", "gamma"], starts=1)
    assert result.converged
    assert result.estimates["beta"] == pytest.approx(1.52, abs=0.006)
    assert result.intervals["beta"] == pytest.approx((1.39, 1.64), abs=0.006)


@pytest.mark.parametrize(
    ("mean", "plain", "options"),
    [
        ("change(I + R)", "change(N - S)", {"precision": "float32"}),
        pytest.param(
            "1e9*change((I + R)/1e9)", "change(N - S)", {}, marks=pytest.mark.slow
        ),
        ("I + R - I(t - 1) - R(t - 1)", "change(N - S)", {}),
        pytest.param(
            "N - S - R", "I", {"params": {"gamma": 0.8}}, marks=pytest.mark.slow
        ),
    ],
)
def test_other_ways_to_write_a_mean_that_dies_out(mean, plain, options):
    def score(text):
        observe = {"cases": f"negbin({text}, 5)"}
        return jd.log_likelihood(LONG_TAIL, TAIL_CASES, observe, **options)

    assert score(mean) == pytest.approx(score(plain), abs=0.05)


def test_a_mean_that_is_truly_negative_is_named():
    observe = {"cases": "poisson(change(S))"}
    with pytest.warns(jd.JaxdelayWarning, match="the mean of its poisson law is -2"):
        assert jd.log_likelihood(LONG_TAIL, TAIL_CASES, observe) == -np.inf


@pytest.mark.parametrize(
    ("y", "mean", "sd"),
    [(0, 3, 2), (4, 3, 0.3), (90, 3, 2), (3, 90, 2), (7e5, 7.1e5, 1e4)],
)
def test_a_rounded_normal_has_the_mass_of_its_bin(x64, y, mean, sd):
    near = -abs(y - mean)
    upper, lower = stats.norm.logcdf([near + 0.5, near - 0.5], 0, sd)
    expected = upper + np.log(-np.expm1(lower - upper)) if y else upper
    density = LAWS["rounded_normal"].log_density
    found = density(*np.array([y, mean, sd], float))
    assert float(found) == pytest.approx(expected, 1e-8)
    assert np.exp(
        density(np.array([2.0, 3]), np.array(2.6), np.array(0.0))
    ).tolist() == [0, 1]
