import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within, model
from recurrences import kalman
from scipy import stats
from scipy.special import logsumexp

import jaxdelay as jd

POINT = {"k": 1.0, "tau": 0.47, "sigma": 0.5, "error": 0.3}
LINEAR = model({"x": 1}, POINT, dx="-k*x(t - tau)*dt + sigma*dW", run={"dt": 0.1})
STEPS = np.array([3, 5, 10, 11, 17, 20, 26, 30, 33, 40])
VALUES = np.array([0.9, 0.3, -0.2, np.nan, 0.4, 0.8, 0.1, -0.5, -0.2, 0.3])
DATA = pd.DataFrame({"y": VALUES}, STEPS / 10)


def test_the_filter_and_its_gradient_match_a_kalman_filter(x64):
    def exact(**change):
        return kalman(**POINT | change, dt=0.1, steps=STEPS, values=VALUES)

    function = jd.likelihood_function(
        LINEAR,
        DATA,
        {"y": "normal(x, error)"},
        list(POINT),
        max_delay=0.6,
        particles=20_000,
    )
    both = jax.jit(jax.value_and_grad(function))
    values, slopes = zip(
        *jax.device_get([both(POINT, jax.random.key(seed)) for seed in range(16)]),
        strict=True,
    )
    assert_within(logsumexp(values) - np.log(16), stats.sem(values), exact())
    for name, value in POINT.items():
        own = [slope[name] for slope in slopes]
        assert stats.sem(own) < 0.05
        assert_within(
            np.mean(own),
            stats.sem(own),
            (exact(**{name: value + 1e-6}) - exact(**{name: value - 1e-6})) / 2e-6,
        )
    tuned = jd.log_likelihood(
        LINEAR, DATA, {"y": "normal(x, error)"}, particles=20_000, max_delay=0.6, seed=3
    )
    assert tuned == pytest.approx(values[3], abs=1e-9)


def test_the_laws_change_and_missing_values_without_noise():
    own = model({"C": 1}, dC="4*dt", run={"dt": 0.5})
    data = pd.DataFrame(
        {"a": [4.5, 9], "b": [6, np.nan], "c": [0, 7], "d": [3, 11], "e": [3, 11]},
        [1, 3.1],
    )
    observe = {
        "a": "normal(C, 2)",
        "b": "lognormal(C, 0.5)",
        "c": "poisson(change(C))",
        "d": "negbin(C(t - 1), size)",
        "e": "negbin(C, 1e15)",
    }
    expected = [
        stats.norm.logpdf([4.5, 9], [5, 13.4], 2),
        stats.lognorm.logpdf([6], 0.5, scale=5),
        stats.poisson.logpmf([0, 7], [4, 8.4]),
        stats.nbinom.logpmf([3, 11], 2, 2 / (2 + np.array([1, 9.4]))),
        stats.poisson.logpmf([3, 11], [5, 13.4]),
    ]
    assert jd.log_likelihood(own, data, observe, params={"size": 2}) == pytest.approx(
        np.concatenate(expected).sum(), abs=1e-9
    )


def test_transitions_of_a_linear_delay_equation_are_exact(x64):
    """With delayed values from the data, each transition is Gaussian."""
    own = model(
        {"x": 1},
        {"a": 0.7, "k": 1.0, "sigma": 0.5},
        dx="(sin(t) - a*x - k*x(t - 0.85))*dt + sigma*dW",
        run={"dt": 0.1},
    )
    steps, x = np.r_[0, STEPS], np.r_[1, np.nan_to_num(VALUES)]

    def exact(sigma):
        total = 0
        for start, end, mean, y in zip(steps, steps[1:], x, x[1:], strict=False):
            variance = 0
            for n in range(start, end):
                mean += (
                    np.sin(n / 10) - 0.7 * mean - np.interp(n - 8.5, steps, x)
                ) * 0.1
                variance = 0.93**2 * variance + sigma**2 * 0.1
            total += stats.norm.logpdf(y, mean, variance**0.5)
        return total

    data = pd.DataFrame({"y": x}, steps / 10 + 1990)
    assert jd.log_likelihood(own, data, {"y": "x"}, t0=1990) == pytest.approx(
        exact(0.5), abs=1e-9
    )
    slope = jax.grad(jd.likelihood_function(own, data, {"y": "x"}, ["sigma"], t0=1990))(
        {"sigma": 0.5}
    )["sigma"]
    assert slope == pytest.approx(
        (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6, rel=1e-6
    )


def test_a_history_from_data_is_constant_before_its_first_row():
    own = model({"x": 0}, dx="x(t - 3)*dt", run={"dt": 1})
    data = pd.DataFrame({"y": [1, 3, 4, 5, 7.0]}, [10, 12, 13, 14, 15])
    value = jd.log_likelihood(
        own, data, {"y": "normal(x, 1)"}, history={"x": "y"}, t0=12
    )
    assert value == pytest.approx(3 * stats.norm.logpdf(0))


def test_a_collapse_is_reported():
    with pytest.warns(jd.JaxdelayWarning, match="collapsed.*first at time"):
        jd.log_likelihood(
            LINEAR,
            DATA,
            {"y": "normal(x, error)"},
            params={"error": 1e-5},
            particles=100,
        )
    with pytest.warns(jd.JaxdelayWarning, match="no particle explains"):
        assert (
            jd.log_likelihood(
                LINEAR, DATA * 0 + 1, {"y": "poisson(-1 - x^2)"}, particles=100
            )
            == -np.inf
        )


@pytest.mark.parametrize(
    ("data", "observe", "options", "message"),
    [
        (DATA, {"y": "poisson(x)"}, {}, "y is 0.9 at time 0.3"),
        (DATA, {"y": "poison(x)"}, {}, "Did you mean 'poisson'"),
        (DATA, {"y": "normal(x)"}, {}, r"normal\(mean, sd\)"),
        (DATA, {"yy": "x"}, {}, "Did you mean 'y'"),
        (DATA.set_axis(STEPS + 1980), {"y": "x"}, {}, "Give t0"),
        (DATA, {"y": "x"}, {"t0": 1}, "before the model's start"),
        (DATA, {"y": "x"}, {"params": {"sigma": 0}}, "need noise"),
        (DATA.assign(z=1), {"y": "x", "z": "normal(x, 1)"}, {}, "cannot be mixed"),
        (DATA.rename_axis("day").reset_index(), {"y": "x"}, {}, "set_index"),
    ],
)
def test_bad_observations_are_refused(data, observe, options, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.log_likelihood(LINEAR, data, observe, **options)


def test_an_exact_state_that_depends_on_a_hidden_one_is_refused():
    with pytest.raises(jd.JaxdelayError, match=r"normal\(I, 0.01\)"):
        jd.log_likelihood("svir", DATA, {"y": "I"})
