import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_within, model
from scipy import optimize, stats

import jaxdelay as jd

SCHOOL = jd.load_model(ROOT / "experiments/models/boarding-school.toml")
IN_BED = jd.read_data(ROOT / "experiments/models/boarding-school.csv")


@pytest.mark.parametrize(
    ("law", "start", "expected", "value"),
    [
        ("negbin(I, k)", {"k": 3}, {"beta": 1.727, "gamma": 0.541, "k": 12.0}, -60.83),
        ("poisson(I)", {}, {"beta": 1.690, "gamma": 0.476}, -76.25),
    ],
)
def test_boarding_school_without_noise(law, start, expected, value):
    result = jd.fit(
        SCHOOL,
        IN_BED,
        {"in_bed": law},
        list(expected),
        params={"sigma": 0, **start},
        dt=0.0005,
    )
    assert result.estimates == pytest.approx(expected, rel=4e-3)
    assert result.log_likelihood == pytest.approx(value, abs=0.015)
    assert (result.method, result.particles, result.converged) == (
        "noise-free likelihood",
        None,
        True,
    )
    assert result.aic == pytest.approx(2 * len(expected) - 2 * value, abs=0.03)


def test_boarding_school_likelihood():
    params = {"beta": 1.8, "gamma": 0.48, "sigma": 0.4}
    values = [
        jd.log_likelihood(
            SCHOOL, IN_BED, {"in_bed": "poisson(I)"}, params=params, seed=seed
        )
        for seed in range(12)
    ]
    assert_within(np.mean(values), stats.sem(values), -70.07, 0.02)


@pytest.mark.slow
def test_boarding_school_from_a_poor_start():
    observe = {"in_bed": "poisson(I)"}
    result = jd.fit(SCHOOL, IN_BED, observe, ["beta", "gamma", "sigma"])
    assert (
        result.method == "particle filter"
        and result.converged
        and result.effective_sample_size > 10
    )
    again = np.mean(
        [
            jd.log_likelihood(
                SCHOOL, IN_BED, observe, params=result.estimates, seed=seed
            )
            for seed in range(5)
        ]
    )
    assert again > -70 and abs(again - result.log_likelihood) < 4 * np.hypot(
        result.log_likelihood_se, 0.05
    )
    for name, value in {"beta": 1.88, "gamma": 0.487, "sigma": 0.41}.items():
        assert result.intervals[name][0] < value < result.intervals[name][1]
    band = np.array(result.predictions["in_bed"]["quantiles"])
    assert np.mean((band[0] <= IN_BED["in_bed"]) & (IN_BED["in_bed"] <= band[4])) > 0.7
    jd.save_result(result, "fit.json")
    assert jd.load_result("fit.json") == result


def test_profile_intervals_match_the_closed_form():
    """A walk's drift has the profile -n/2 log of the mean squared residual."""
    own = model({"x": 0}, {"a": 1, "sigma": 1}, dx="a*dt + sigma*dW", run={"dt": 1})
    steps = np.random.default_rng(0).normal(-0.5, 2, 30)
    data = pd.DataFrame({"x": np.r_[0, steps.cumsum()]}, np.arange(31.0))
    result = jd.fit(own, data, {"x": "x"}, ["a", "sigma"], bounds={"a": (None, None)})
    mean, sd, cutoff = steps.mean(), steps.std(), stats.chi2.ppf(0.95, 1) / 2
    assert result.estimates == pytest.approx({"a": mean, "sigma": sd}, abs=2e-3)
    assert result.intervals["a"] == pytest.approx(
        mean + np.array([-1, 1]) * sd * np.expm1(cutoff / 15) ** 0.5, abs=5e-3
    )
    ends = [
        optimize.brentq(lambda r: 30 * np.log(r) + 15 / r**2 - 15 - cutoff, *side)
        for side in ((0.1, 1), (1, 9))
    ]
    assert result.intervals["sigma"] == pytest.approx(sd * np.array(ends), rel=2e-3)


def test_a_delay_and_an_initial_value_are_recovered():
    own = model({"x": 2}, {"tau": 1.33}, dx="-x(t - tau)*dt", run={"dt": 0.05})
    path = jd.simulate(own, t_end=8, save_every=0.05, paths=1)["x"][0]
    truth = path.interp(time=np.arange(0.01, 8, 0.25)).to_series()
    data = pd.DataFrame(
        {"y": truth + np.random.default_rng(0).normal(0, 0.02, len(truth))}
    )
    start = {"params": {"tau": 0.7}, "history": {"x": 1}}
    result = jd.fit(
        own,
        data,
        {"y": "normal(x, 0.02)"},
        ["tau", "x"],
        bounds={"tau": (0.5, 2)},
        **start,
    )
    assert result.estimates == pytest.approx({"tau": 1.33, "x": 2}, abs=0.02)
    assert result.largest_shift == pytest.approx(0.01)
    fitted = jd.load_model(result)
    assert fitted.parameters["tau"] == result.estimates["tau"]
    again = jd.log_likelihood(fitted, data, {"y": "normal(x, 0.02)"})
    assert again == pytest.approx(result.log_likelihood)
    with pytest.raises(jd.JaxdelayError, match="takes no preset"):
        jd.load_model(result, "mild")


def test_parameters_that_the_data_cannot_tell_apart_draw_a_warning():
    own = model({"x": 1}, {"a": 1, "b": 1}, dx="-a*b*x*dt", run={"dt": 0.1})
    data = pd.DataFrame({"y": np.exp(-np.arange(5) / 2)}, np.arange(5.0))
    with pytest.warns(jd.JaxdelayWarning, match="cannot identify [ab]"):
        result = jd.fit(own, data, {"y": "normal(x, 0.05)"}, ["a", "b"])
    assert result.intervals == dict.fromkeys("ab", (0, np.inf))
    jd.save_result(result, "fit.json")
    assert dataclasses.asdict(jd.load_result("fit.json")) == dataclasses.asdict(result)


def test_the_interval_of_a_noise_that_is_absent_starts_at_zero():
    own = model({"x": 1}, {"sigma": 0.3}, dx="(1 - x)*dt + sigma*dW", run={"dt": 0.25})
    data = pd.DataFrame({"y": 1 + 0.08 * (-1) ** np.arange(20)}, np.arange(1.0, 21))
    result = jd.fit(own, data, {"y": "normal(x, 0.1)"}, ["sigma"])
    assert (
        result.intervals["sigma"][0] == 0 and 0.02 < result.intervals["sigma"][1] < 0.15
    )


@pytest.mark.parametrize(
    ("name", "preset", "noise", "dt"),
    [("hiv-delay", "persistence", "lam", 0.1), ("svir", "persistence", "sigma3", 0.02)],
)
def test_intervals_cover_the_truth(name, preset, noise, dt):
    """A small version of experiments/recovery.py.

    True 95% intervals miss 5 of 20 once in 400 trials.
    """
    own = jd.load_model(name, preset)
    run = jd.simulate(own, dt=dt, t_end=500 * dt, save_every=5 * dt, paths=20)[
        list(own.states)
    ]
    observe, truth, hits = (
        {state: state for state in own.states},
        own.parameters[noise],
        0,
    )
    for path in range(20):
        data = run.isel(path=path).to_dataframe()
        low, high = jd.fit(
            own, data, observe, [noise], params={noise: 2 * truth}, dt=dt, starts=1
        ).intervals[noise]
        hits += low < truth < high < 1.4 * low
    assert hits >= 16


@pytest.mark.parametrize(
    ("free", "options", "message"),
    [
        (["tau1"], {}, "needs bounds"),
        (["beta1"], {"bounds": {"beta1": (1, 2)}}, "outside its bounds"),
        (["beta1"], {"bounds": {"beta2": (1, 2)}}, "unknown free parameter"),
        (["sigma3"], {"params": {"sigma3": 0}}, "starts at 0"),
        ([], {}, "at least one"),
    ],
)
def test_bad_free_parameters_are_refused(free, options, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.fit("svir", IN_BED, {"in_bed": "poisson(I)"}, free, **options)
