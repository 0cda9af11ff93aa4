"""Float32 gives the right likelihood, or says that it cannot.

The references are SciPy's Poisson law, at means from Euler steps in plain Python.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import model
from scipy import stats

import jaxdelay as jd

CASES = {"y": "poisson(change(C))"}
ROUNDED_CASES = {"y": "poisson(change(1e6 - S))"}  # a difference of rounded values
CANNOT = "float32 cannot carry"
STEADY = model({"C": 0}, {"r": 1e6}, dC="r*dt", run={"dt": 0.3})
SIR = model(
    {"S": 999_990, "I": 10, "C": 0},
    {"b": 0.6, "g": 0.25, "sigma": 0},
    dS="-b*S*I/1e6*dt",
    dI="(b*S*I/1e6 - g*I)*dt + sigma*I*dW",
    dC="b*S*I/1e6*dt",
    run={"dt": 0.1},
)


def daily(counts):
    return pd.DataFrame({"y": counts}, np.arange(1.0, len(counts) + 1), dtype=float)


def sir_cases(days):
    susceptible, infected, cases = 999_990.0, 10.0, np.zeros(days)
    for step in range(10 * days):
        new = 0.06 * susceptible * infected / 1e6
        susceptible -= new
        infected += new - 0.025 * infected
        cases[step // 10] += new
    return cases


MEANS = sir_cases(200)
COUNTS = np.random.default_rng(1).poisson(MEANS)
TAIL = daily(COUNTS)
AT_TRUTH = stats.poisson.logpmf(COUNTS, MEANS).sum()


@pytest.mark.parametrize("mean", ["change(C)", "-change(S)"])
@pytest.mark.slow
def test_a_long_tail_is_scored(mean):
    function = jd.likelihood_function(SIR, TAIL, {"y": f"poisson({mean})"}, ["b"])
    value, slope = jax.value_and_grad(function)({"b": 0.6})
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(AT_TRUTH, abs=0.02)
    low, high = (
        jd.log_likelihood(SIR, TAIL, CASES, params={"b": b}) for b in (0.59999, 0.60001)
    )
    assert float(slope["b"]) == pytest.approx((high - low) / 2e-5, abs=50)


def test_a_long_tail_is_fitted_as_in_float64():
    arguments = (SIR, TAIL, CASES, ["b", "g"])
    options = {"params": {"b": 0.8, "g": 0.3}, "starts": 1}
    single = jd.fit(*arguments, precision="float32", **options)
    double = jd.fit(*arguments, **options)
    assert single.converged
    for name, (low, high) in double.intervals.items():
        assert single.intervals[name] == pytest.approx(
            (low, high), abs=(high - low) / 30
        )


def test_a_thousand_counts_of_a_million():
    counts = np.random.default_rng(0).poisson(1e6, 1000)
    value = jd.log_likelihood(STEADY, daily(counts), CASES, precision="float32")
    assert value == pytest.approx(stats.poisson.logpmf(counts, 1e6).sum(), abs=0.02)
    result = jd.fit(STEADY, daily(counts), CASES, ["r"], precision="float32", starts=1)
    error = np.sqrt(counts.mean() / 1000)
    expected = counts.mean() + 1.96 * error * np.array([-1, 1])
    assert result.converged
    assert result.intervals["r"] == pytest.approx(expected, abs=0.05 * error)


def test_sums_follow_delays_and_intervals_within_a_step():
    delayed = model(
        {"x": 1, "C": 1e9},
        dx="0.1*x(t - 1)*dt",
        dC="(20*x(t - 0.7) + integral(x(t - s), s, 0, 2) + t)*dt",
        run={"dt": 0.5},
    )
    data = pd.DataFrame({"y": [2, 5, np.nan, 50, 30.0]}, [0.1, 0.3, 1, 2.2, 3.4])
    observe = {"y": "poisson(change(C, since_last_value))"}
    single = jd.log_likelihood(delayed, data, observe, precision="float32")
    assert single == pytest.approx(jd.log_likelihood(delayed, data, observe), abs=1e-4)


def test_a_likelihood_that_rounding_spoils_names_the_precision():
    with pytest.warns(jd.JaxdelayWarning, match=f"{CANNOT}.* {AT_TRUTH:.2f}"):
        jd.log_likelihood(SIR, TAIL, ROUNDED_CASES, precision="float32")
    with pytest.warns(jd.JaxdelayWarning, match=f"{CANNOT}.*jax_enable_x64"):
        jd.likelihood_function(SIR, TAIL, ROUNDED_CASES, ["b"])
    with jax.enable_x64(True):
        function = jd.likelihood_function(SIR, TAIL, ROUNDED_CASES, ["b"])
        assert float(function({"b": 0.6})) == pytest.approx(AT_TRUTH)


def test_a_fit_that_rounding_spoils_is_not_converged():
    with pytest.warns(jd.JaxdelayWarning, match=CANNOT):
        result = jd.fit(SIR, TAIL, ROUNDED_CASES, ["b"], precision="float32", starts=1)
    assert not result.converged
    assert CANNOT in result.notes[0]


@pytest.mark.slow
def test_a_filter_tells_rounding_from_its_own_noise():
    options = {"params": {"sigma": 0.001}, "particles": 300, "precision": "float32"}
    value = jd.log_likelihood(SIR, TAIL, CASES, **options)
    assert value == pytest.approx(AT_TRUTH, abs=10)  # the noise costs a few units
    with pytest.warns(jd.JaxdelayWarning, match=CANNOT):
        jd.log_likelihood(SIR, TAIL, {"y": "poisson(change(1e10 - S))"}, **options)
