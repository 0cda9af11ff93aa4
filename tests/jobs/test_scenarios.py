"""Varied runs, varied starts, and thresholds as statistics."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import model

import jaxdelay as jd
from jaxdelay.cli import run as run_command

RUN = {"t_end": 1, "dt": 0.1}
DELAYED = model(
    {"x": 1},
    {"k": 1, "s": 0.2, "tau": 0.3},
    dx="-k*x(t - tau)*dt + s*dW",
    thresholds={"R": "k^2/tau"},
    run=RUN,
)


def recurrence(start, history, lag, dW):
    """Euler's steps of DELAYED."""
    x = [history] * lag + [start]
    for step in dW:
        x.append(x[-1] - 0.1 * x[-1 - lag] + 0.2 * step)
    return x[lag:]


@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_scenarios_of_delays_and_starts_share_their_noise(engine):
    dW = np.random.default_rng(0).normal(0, 0.1**0.5, (3, 10))
    vary = {"tau": [0.1, 0.5], "x": [2, -1]}
    run = jd.simulate(DELAYED, vary, increments={"dW": dW}, engine=engine)
    assert run["x"].dims == ("tau", "x(0)", "path", "time")
    for lag, start in [(1, 2), (5, 2), (5, -1)]:
        found = run["x"].sel({"tau": lag / 10, "x(0)": start, "path": 2})
        np.testing.assert_allclose(found, recurrence(start, start, lag, dW[2]))


def test_a_scenario_is_the_run_with_its_values_and_survives_a_file():
    points = pd.DataFrame({"k": [0.5, 2], "s": [0.1, 0.3]})
    jd.save_result(jd.simulate(DELAYED, points, paths=2, seed=4), "run.nc")
    alone = jd.simulate(DELAYED, params={"k": 2, "s": 0.3}, paths=2, seed=4)
    np.testing.assert_allclose(jd.load_result("run.nc")["x"][1], alone["x"], 1e-12)


def test_a_start_with_an_initial_value_leaves_the_history_and_resumes():
    options = {"history": {"x": 3}, "initial": {"x": 0}, "params": {"s": 0}}
    for _ in range(2):
        grid = jd.sweep(DELAYED, {"x": [1, 5]}, "final(x)", store="s.zarr", **options)
        expected = recurrence(5, 3, 3, np.zeros(10))[-1]
        assert grid["final_x"].sel(x=5) == pytest.approx(expected)


def test_the_starts_of_single_elements_vary():
    groups = model(
        {"I[g]": [1, 2, 3]}, dimensions={"g": 3}, run=RUN, **{"dI[a]": "0*dt"}
    )
    grid = jd.sweep(groups, {"I[1]": [7], "I[3]": [8, 9]}, {"last": "final(I)"})
    assert grid["last"].values.tolist() == [[[7, 2, 8], [7, 2, 9]]]
    with pytest.raises(jd.JaxdelayError, match=r"name one element, as in I\[1\]"):
        jd.sweep(groups, {"I": [1, 2]})


def test_a_negative_start_of_a_nonnegative_state_is_refused():
    with pytest.raises(jd.JaxdelayError, match="negative"):
        jd.simulate("sis-noise", {"I": [0.1, -0.1]})


def test_a_threshold_needs_no_run_and_has_exact_derivatives():
    no_run = model(
        {"x": 1}, {"k": 3, "c": 2}, dx="-x(t - x)*dt", thresholds={"R": "k^2/c"}
    )
    grid = jd.sweep(no_run, {"k": [1, 2]}, "R")
    assert grid["R"].values.tolist() == [0.5, 2] and not grid["R_se"].any()
    slopes = jd.sensitivity(no_run, "R")
    np.testing.assert_allclose(slopes["gradient"], [3, -9 / 4])
    np.testing.assert_allclose(slopes["elasticity"], [2, -1])
    ranks = jd.global_sensitivity(
        no_run, {"k": (1, 2), "c": (1, 2)}, "R", method="prcc"
    )
    assert ranks["prcc"][0] > 0.9 and ranks["prcc"][1] < -0.9


def test_a_threshold_goes_beside_statistics_of_paths():
    grid = jd.sweep(DELAYED, {"k": [1, 3]}, {"r": "R", "level": "mean(x)"}, paths=4)
    np.testing.assert_allclose(grid["r"], [1 / 0.3, 30])
    assert grid["level_se"].all() and not grid["r_se"].any()
    with pytest.raises(jd.JaxdelayError, match=r"unknown threshold 'x'.*mean\(x\)"):
        jd.sweep(DELAYED, stats="x")


def test_the_commands(capsys):
    flags = ["--vary", "I=0.05,0.5", "--paths", "1", "--json"]
    assert run_command(["simulate", "backward", *flags]) == 0
    low, high = json.loads(capsys.readouterr().out)["scenarios"]
    assert low["values"] == {"I(0)": 0.05} and low["final"]["I"]["mean"] < 1e-6
    # The upper root of 0.4 (1 - I) = 0.1 + 0.5/(1 + 10 I).
    assert high["final"]["I"]["mean"] == pytest.approx(max(np.roots([4, -2.6, 0.2])))
    assert (
        run_command(["sweep", "backward", "--vary", "beta=0.3,0.9", "--stat", "R0"])
        == 0
    )
    assert capsys.readouterr().out.split()[-4:] == ["0.3", "0.5", "0.9", "1.5"]


def test_one_scenario_is_a_model_with_its_own_values():
    run = jd.simulate(DELAYED, {"k": [2, 3], "x": [4]}, paths=2)
    again = jd.simulate(jd.load_model(run.sel(k=3)), paths=2)
    np.testing.assert_allclose(again["x"], run["x"][1, 0], 1e-12)
    with pytest.warns(jd.JaxdelayWarning, match="several values of k"):
        assert jd.load_model(run).parameters["k"] == 1


@pytest.mark.parametrize("start", [0, 1.5, 3])
def test_a_regime_starts_at_one_of_its_positions(start):
    with pytest.raises(jd.JaxdelayError, match="whole number from 1 to 2"):
        jd.sweep("switching", {"weather": [1, start]})
