"""Filtered states, thresholds and forecasts, against the Kalman filter."""

import json
import pickle

import kalman
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_within, model
from kalman import OBSERVE, linear
from scipy import optimize

import jaxdelay as jd

DATA = kalman.simulated(30, seed=1)
DATA.iloc[11] = np.nan
PATHS = 8000


@pytest.fixture(scope="module")
def fit():
    return jd.fit(linear(), DATA, OBSERVE, ["sigma"], particles=1000, starts=1)


def assert_normal(samples, means, deviations, count=PATHS / 3):
    """`count` allows for the paths that share a start."""
    assert_within(samples.mean("path"), deviations / count**0.5, means)
    assert_within(samples.std("path"), deviations / (2 * count) ** 0.5, deviations)


def test_filtered_states_and_their_past_are_the_kalman_filters(fit):
    rows = kalman.filtered(DATA["y"], **fit.estimates)[1]
    assert fit.states["x"].dims == ("quantile", "time")
    np.testing.assert_array_equal(fit.states["time"], DATA.index)
    for name, place, noise in (("x", 0, 0), ("old", 3, 0), ("y", 0, 0.3)):
        means = np.array([mean[place] for mean, _ in rows])
        deviations = np.hypot([cov[place, place] ** 0.5 for _, cov in rows], noise)
        errors = fit.states[name] - kalman.normal_quantiles(means, deviations)
        # A 2.5% quantile of 2,000 effective draws has an error of 0.06 deviations.
        assert np.abs(errors / deviations).max() < 0.24
        assert np.abs(errors / deviations).mean() < 0.03


def test_residuals_are_the_kalman_filters_innovations(fit):
    found = np.array(fit.predictions["y"]["residuals"])
    expected = kalman.filtered(DATA["y"], **fit.estimates)[2]
    assert np.isnan(found[11])
    np.testing.assert_allclose(np.delete(found, 11), expected, atol=0.2)


@pytest.mark.parametrize("changes", [{}, {"k": 0.6, "r": 1.0}, {"tau": 1.2}])
def test_a_forecast_goes_on_from_the_filtered_ring(fit, changes):
    ahead = jd.forecast(fit, horizon=3, paths=PATHS, params=changes)
    np.testing.assert_allclose(ahead["time"], 15 + 0.5 * np.arange(1, 7))
    assert ahead["x"].dims == ahead["y"].dims == ("path", "time")
    means, deviations = kalman.ahead(DATA["y"], 6, fit.estimates, **changes)
    assert_normal(ahead["x"], means, deviations)
    assert_normal(ahead["y"], means, np.hypot(deviations, changes.get("r", 0.3)))


def test_a_saved_fit_keeps_its_states_and_forecasts_alike(fit):
    jd.save_result(fit, "fit.json")
    for again in (jd.load_result("fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.states.identical(fit.states)
        assert again.thresholds == fit.thresholds
        ours, theirs = (jd.forecast(f, 3, paths=PATHS) for f in (fit, again))
        np.testing.assert_array_equal(ours["y"], theirs["y"])
    jd.save_result(ours, "ahead.nc")
    assert jd.load_result("ahead.nc").identical(ours)


def test_thresholds_of_one_or_no_free_parameter(fit):
    sigma = np.array([fit.estimates["sigma"], *fit.intervals["sigma"]])
    np.testing.assert_allclose(fit.thresholds["variance"], sigma**2)
    assert fit.thresholds["one"] == (1, 1, 1)


def test_a_threshold_of_several_parameters_has_its_own_profile():
    line = model(
        {"x": "a"},
        {"a": 1, "b": 1},
        dx="b*dt",
        thresholds={"ratio": "b/a", "gap": "b - a"},
        run={"dt": 0.5},
    )
    t = np.arange(1.0, 9)
    y = 2 + 1.8 * t + np.random.default_rng(0).normal(0, 0.5, 8)
    data = pd.DataFrame({"y": y}, t)
    found = jd.fit(line, data, {"y": "normal(x, 0.5)"}, ["a", "b"]).thresholds
    design = np.column_stack([np.ones(8), t])
    best, cov = np.linalg.lstsq(design, y)[0], 0.25 * np.linalg.inv(design.T @ design)

    def score(weights):
        return weights @ best / np.sqrt(weights @ cov @ weights)

    half = 1.959964 * np.sqrt(np.array([-1, 1]) @ cov @ [-1, 1])
    np.testing.assert_allclose(
        found["gap"], np.diff(best) + np.array([0, -half, half]), atol=0.01
    )
    fieller = [
        optimize.brentq(lambda r, z=z: score(np.array([-r, 1])) - z, 0.1, 10)
        for z in (0, 1.959964, -1.959964)
    ]
    np.testing.assert_allclose(found["ratio"], fieller, rtol=0.01)


@pytest.mark.slow
def test_thresholds_with_kinks_poles_and_edges():
    texts = {
        "kink": "max(a, b)",
        "pole": "1/(a - b)",
        "edge": "sqrt(a - b)",
        "flat": "max(0, 1 - a/b)",
        "of_one": "1/(a - 3)",
    }
    means = model(
        {"x": 0}, {"a": 3, "b": 3}, dx="0*dt", thresholds=texts, run={"dt": 1}
    )
    data = pd.DataFrame({"y": [3, 4], "z": [2, 3]}, [1.0, 2.0])
    fit = jd.fit(
        means, data, {"y": "poisson(a)", "z": "poisson(b)"}, ["a", "b"], starts=1
    )
    a, b = np.meshgrid(*[np.arange(0.3, 8, 0.01)] * 2)
    logs = 7 * np.log(a) - 2 * a + 5 * np.log(b) - 2 * b
    a, b = (each[logs > logs.max() - 1.92073] for each in (a, b))
    expected = {
        "kink": (np.maximum(a, b).min(), a.max()),
        "pole": (1 / (a - b).max(), np.inf),
        "edge": (0, (a - b).max() ** 0.5),
        "flat": (0, (1 - a / b).max()),
        "of_one": (1 / (a.max() - 3), np.inf),
    }
    for name, ends in expected.items():
        np.testing.assert_allclose(
            fit.thresholds[name][1:], ends, 0.01, 0.01, err_msg=name
        )


def test_months_keep_to_the_calendar_and_a_missed_event_is_told(tmp_path):
    (tmp_path / "m.csv").write_text(
        "date,n\n2021-10-01,0\n2021-11-01,31\n2021-12-01,30\n"
    )
    events = {"cull": {"at": ["when"], "set": {"C": "C - 1"}}}
    steady = model(
        {"C": 0}, {"r": 2, "when": 900}, dC="r*dt", events=events, run={"dt": 1}
    )
    fit = jd.fit(steady, jd.read_data("m.csv"), {"n": "normal(change(C), 1e-3)"}, ["r"])
    with pytest.warns(jd.JaxdelayWarning, match="does not happen then.* t = 62"):
        ahead = jd.forecast(fit, 90, paths=1, params={"when": 61})
    assert ahead["date"].values.tolist() == ["2022-01-01", "2022-02-01", "2022-03-01"]
    np.testing.assert_allclose(ahead["n"][0], [31, 31, 28], atol=0.01)


def test_a_saved_fit_keeps_a_history_that_came_from_its_data():
    echo = model({"x": 0}, {"k": 2}, dx="k*x(t - 2)*dt", run={"dt": 1})
    data = pd.DataFrame({"Y": [1.0, 2, 3, 4, 6]}, np.arange(5.0))
    fit = jd.fit(echo, data, {"y": "normal(x, 1)"}, ["k"], t0=2, history={"x": "y"})
    jd.save_result(fit, "fit.json")
    run = jd.simulate(jd.load_model(jd.load_result("fit.json")), t_end=3, paths=1)
    np.testing.assert_allclose(run["x"][0], [3, 4, 6, 9], atol=0.01)


@pytest.mark.slow
def test_exact_observations_forecast_from_the_data_as_their_past():
    path = jd.simulate(linear(), paths=1, save_every=0.1)["x"][0].to_series()
    fit = jd.fit(linear(), path.to_frame(), {"x": "x"}, ["sigma"])
    np.testing.assert_allclose(fit.states["x"].sel(quantile=0.975), path)
    ahead = jd.forecast(fit, 1.2, paths=PATHS)
    mean, cov = path.to_numpy()[::-1][: kalman.RING], np.zeros((13, 13))
    mean, cov = kalman.advance(mean, cov, 12, **(kalman.TRUTH | fit.estimates))
    assert_normal(ahead["x"][:, -1], mean[0], cov[0, 0] ** 0.5, PATHS)
    np.testing.assert_array_equal(ahead["x_observed"], ahead["x"])


def test_an_intervention_leaves_what_is_under_way_and_counts_from_the_last_row():
    pipeline = model(
        {"C": 0, "u": 1},
        {"rate": 50, "rho": 1},
        du="0*dt",
        dC="(infection(t - 2) + integral(infection(t - s), s, 0, 1)/1e9)*dt",
        define={"infection": "rate*u"},
        run={"dt": 0.4},
    )
    data = pd.DataFrame({"cases": [100, 100, 100]}, [1.0, 2.0, 3.0])
    fit = jd.fit(pipeline, data, {"cases": "normal(change(rho*C), 1e-3)"}, ["rate"])
    ahead = jd.forecast(fit, 4, paths=3, params={"rate": 20, "rho": 0.5})
    # The change comes at 3.2, the first step after the last row, and arrives at 5.2.
    np.testing.assert_allclose(ahead["cases"][0], [50, 50, 18, 10], atol=0.01)


def test_weekly_totals_and_columns_that_laws_read_go_on_as_they_were():
    steady = model({"D": 0}, {"rate": 5}, dD="rate*dt", run={"dt": 0.5})
    days = np.arange(1.0, 18)
    data = pd.DataFrame({"deaths": np.where(days % 7, np.nan, 70), "share": 0.5}, days)
    fit = jd.fit(steady, data, {"deaths": "normal(share*change(D, 7), 1e-3)"}, ["rate"])
    with pytest.warns(jd.JaxdelayWarning, match="holds the column share at .* 0.5"):
        held = jd.forecast(fit, 12, paths=2)["deaths"][0].dropna("time")
    assert held["time"].values.tolist() == [21, 28]
    np.testing.assert_allclose(held, 70, atol=0.01)
    given = jd.forecast(fit, 12, paths=2, params={"share": np.arange(12) / 10})
    np.testing.assert_allclose(given["deaths"][0].dropna("time"), [42, 140], atol=0.01)


def test_a_fit_of_the_release_gets_what_it_lacks():
    old = jd.load_result(ROOT / "tests/formats/1/fit.json")
    (column,) = old.predictions
    assert old.states["time"].values.tolist() == old.predictions[column]["time"]
    model_at_estimates = jd.load_model(old)
    for name, value in model_at_estimates.thresholds().items():
        estimate, low, high = old.thresholds[name]
        assert low <= estimate <= high and estimate == pytest.approx(value)
    assert np.isfinite(jd.forecast(old, 5, paths=4)["diverged"]).all()
    assert jd.plots.residuals(old).axes[0].lines


def test_a_saved_fit_of_a_python_model_says_what_it_needs():
    built = jd.Model(
        parameters={"k": 1}, history={"x": 1}, drift=lambda t, x, past, p: {"x": p["k"]}
    )
    data = pd.DataFrame({"y": [3.0, 5.0]}, [1.0, 2.0])
    jd.save_result(jd.fit(built, data, {"y": "normal(x, 1)"}, ["k"], dt=1), "fit.json")
    fit = jd.load_result("fit.json")
    np.testing.assert_allclose(fit.states["x"][2], [3, 5], atol=1e-3)
    with pytest.raises(jd.JaxdelayError, match="model="):
        jd.forecast(fit, 1)
    ahead = jd.forecast(fit, 1, paths=2, model=built)
    np.testing.assert_allclose(ahead["x"], 7, atol=1e-3)
    assert json.loads(ahead.attrs["params"])["k"] == pytest.approx(2, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0.2}, "0.5 apart"),
        ({"horizon": -1}, "positive"),
        ({"horizon": 1, "params": {"sigam": 1}}, "Did you mean 'sigma'"),
        ({"horizon": 1, "keep": ["z"]}, "unknown state or definition"),
    ],
)
def test_bad_forecasts_are_refused(fit, arguments, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.forecast(fit, **arguments)
