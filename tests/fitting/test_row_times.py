"""Rows are observed at their own times, wherever the steps fall."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_within, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import jaxdelay as jd

STEADY = model({"C": 0}, {"rate": 100}, dC="rate*dt")
WALK = model({"x": 0}, {"a": 0.4, "sigma": 1.5}, dx="a*dt + sigma*dW", run={"dt": 1})
# Three of these share a step, and one lies on the grid.
TIMES = np.array([0.5, 1.2, 1.5, 1.9, 3.0, 3.4, 5.5])
VALUES = np.array([0.9, 0.1, 1.0, 0.6, 2.2, 1.1, 2.9])


@settings(max_examples=8)
@given(gap=st.floats(0.02, 0.8), first=st.floats(0.9, 1.1))
def test_change_covers_the_true_interval(gap, first):
    times = gap * (first + np.arange(6))
    counts = np.round(100 * gap) + np.arange(6)
    data = pd.DataFrame({"cases": counts}, times)
    value = jd.log_likelihood(STEADY, data, {"cases": "poisson(change(C))"}, dt=0.3)
    means = 100 * np.diff(times, prepend=0)
    assert value == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("gap", "dt"), [(7 / 365.25, 0.01), pytest.param(1, 0.3, marks=pytest.mark.slow)]
)
def test_poisson_counts_show_no_overdispersion(gap, dt):
    counts = np.random.default_rng(0).poisson(100, 100)
    data = pd.DataFrame({"cases": counts}, gap * np.arange(1, 101))
    observe = {"cases": "negbin(change(C), 1/spread)"}
    params = {"rate": counts.mean() / gap, "spread": 0.05}
    result = jd.fit(STEADY, data, observe, ["spread"], params=params, dt=dt, starts=1)
    # The excess of the variance over the mean has the standard error 100 sqrt(2/100),
    # which is 0.0014 in the spread.
    assert result.intervals["spread"][0] == 0
    assert result.intervals["spread"][1] < 5 * 0.0014


def test_states_time_and_the_past_are_read_at_the_rows_time():
    line = model({"x": "2*t"}, dx="2*dt", run={"dt": 1})
    data = pd.DataFrame({"y": VALUES}, TIMES)
    observe = {"y": "normal(x + x(t - 1.25) + integral(x(t - s), s, 0, 2) + t, 9)"}
    means = 2 * TIMES + 2 * (TIMES - 1.25) + (4 * TIMES - 4) + TIMES
    expected = stats.norm.logpdf(VALUES, means, 9).sum()
    assert jd.log_likelihood(line, data, observe) == pytest.approx(expected, abs=1e-9)


def test_the_filter_and_its_gradient_are_exact_for_a_walk_between_steps(x64):
    def exact(sigma):
        covariance = sigma**2 * np.minimum.outer(TIMES, TIMES) + 0.3**2 * np.eye(7)
        return stats.multivariate_normal.logpdf(VALUES, 0.4 * TIMES, covariance)

    data, observe = pd.DataFrame({"y": VALUES}, TIMES), {"y": "normal(x, 0.3)"}
    function = jd.likelihood_function(WALK, data, observe, ["sigma"], particles=20_000)
    both = jax.jit(jax.value_and_grad(function))
    runs = [both({"sigma": 1.5}, jax.random.key(seed)) for seed in range(16)]
    values = [float(value) for value, _ in runs]
    slopes = [float(slope["sigma"]) for _, slope in runs]
    assert stats.sem(values) < 0.02
    assert_within(logsumexp(values) - np.log(16), stats.sem(values), exact(1.5))
    score = (exact(1.5 + 1e-6) - exact(1.5 - 1e-6)) / 2e-6
    assert_within(np.mean(slopes), stats.sem(slopes), score)
    tuned = jd.log_likelihood(WALK, data, observe, particles=20_000, seed=3)
    assert tuned == pytest.approx(values[3], abs=1e-9)


def test_a_positive_state_stays_positive_between_steps():
    wild = model({"x": 1}, dx="3*x*dW", run={"dt": 1, "scheme": "positive"})
    data = pd.DataFrame({"y": [1.0]}, [0.5])
    value = jd.log_likelihood(wild, data, {"y": "normal(x >= 0, 1)"}, particles=1000)
    assert value == pytest.approx(stats.norm.logpdf(0))


def test_exact_rows_between_steps_follow_eulers_recurrence():
    delayed = model(
        {"x": 1},
        {"sigma": 0.5},
        dx="(sin(t) - 0.7*x - x(t - 2.45))*dt + sigma*dW",
        run={"dt": 0.4},
    )
    times, x = np.append(0, TIMES), np.append(1, VALUES)
    expected = 0
    for row in range(len(TIMES)):
        t, mean, variance = times[row], x[row], 0
        while t < times[row + 1] - 1e-9:
            h = min(0.4, times[row + 1] - t)
            # The delay lies an eighth of the way from six steps back to seven.
            old = np.interp([t - 2.4, t - 2.8], times, x) @ [7 / 8, 1 / 8]
            mean += (np.sin(t) - 0.7 * mean - old) * h
            variance = (1 - 0.7 * h) ** 2 * variance + 0.5**2 * h
            t += h
        expected += stats.norm.logpdf(x[row + 1], mean, variance**0.5)
    value = jd.log_likelihood(delayed, pd.DataFrame({"y": x}, times), {"y": "x"})
    assert value == pytest.approx(expected, abs=1e-9)


def test_rows_on_the_grid_keep_their_seeded_likelihood():
    """Seeds are a promise: the number is the first release's."""
    data = pd.DataFrame({"cases": [2, 3, np.nan, 8, 12]}, [1.0, 2, 3, 4, 5])
    growth = ROOT / "tests/inputs/growth.toml"
    observe = {"cases": "negbin(change(C), 20)"}
    value = jd.log_likelihood(growth, data, observe, particles=64, seed=7)
    assert value == pytest.approx(-8.293681724820962, abs=1e-9)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [("where(t >= 20, cut, 1)", "x"), ("1", "x - (t > 20)*(t - 20)*(1 - cut)")],
)
def test_a_note_says_what_t_means(rate, mean):
    switched = model({"x": 0}, {"cut": 0.7}, dx=f"{rate}*dt", run={"dt": 1})
    days = np.arange(11.0, 50)
    since_start = days - 10
    x = since_start - 0.5 * np.maximum(since_start - 20, 0)
    data, observe = pd.DataFrame({"y": x}, days), {"y": f"normal({mean}, 1)"}
    result = jd.fit(switched, data, observe, ["cut"], t0=10, starts=1)
    assert result.estimates["cut"] == pytest.approx(0.5, abs=1e-3)
    (note,) = result.notes
    assert "time since its start at t0 = 10" in note and "write (t + 10)" in note


def test_the_advice_on_t_puts_a_switch_on_the_datas_clock():
    switched = model({"x": 0}, dx="where((t + 10) >= 20, 0, 1)*dt", run={"dt": 1})
    days = np.arange(11.0, 30)
    data = pd.DataFrame({"y": np.minimum(days, 20) - 10}, days)
    value = jd.log_likelihood(switched, data, {"y": "normal(x, 1)"}, t0=10)
    assert value == pytest.approx(len(days) * stats.norm.logpdf(0))
