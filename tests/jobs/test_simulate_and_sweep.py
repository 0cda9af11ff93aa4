import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import compilations, model

import jaxdelay as jd
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble import measure, schedule
from jaxdelay.workers import units
from jaxdelay.workers.units import Layout

SMALL = model(
    {"x": 1},
    {"k": 1, "tau": 0.35},
    dx="(1 - k*x(t - tau))*dt + 0.2*x*dW",
    thresholds={"R": "k*tau"},
    run={"t_end": 4, "dt": 0.1},
)
STATS = {
    kind: f"{kind}(x^2)"
    for kind in ("mean", "var", "min", "max", "final", "growth", "curve")
}


def test_statistics_equal_those_of_the_paths():
    grid = jd.sweep(
        SMALL, {"k": [0.5, 1], "tau": [0.1, 0.35, 0.38]}, STATS, burn_in=1.1, paths=300
    )
    x = jd.simulate(SMALL, paths=300)["x"].values ** 2
    after = x[:, 12:]
    each = {
        "mean": after.mean(1),
        "var": after.var(1),
        "min": after.min(1),
        "max": after.max(1),
        "final": x[:, -1],
    }
    for name, values in (
        each | {"growth": np.log(x[:, -1] / x[:, 11]) / 2.9, "curve": x}
    ).items():
        point, sd = grid.sel(k=1, tau=0.35), values.std(0, ddof=1)
        np.testing.assert_allclose(point[name], values.mean(0), rtol=1e-10)
        np.testing.assert_allclose(
            [point[f"{name}_sd"], point[f"{name}_se"]],
            [sd, sd / 300**0.5],
            rtol=1e-9,
            atol=1e-15,
        )
    assert grid["curve"].dims == ("k", "tau", "time")
    xr.testing.assert_allclose(grid["R"], grid["k"] * grid["tau"])


def test_path_k_does_not_depend_on_paths_or_threads(monkeypatch):
    few = jd.simulate(SMALL, paths=3)["x"]
    monkeypatch.setenv("JAXDELAY_THREADS", "3")
    np.testing.assert_array_equal(jd.simulate(SMALL, paths=1000)["x"][:3], few)
    np.testing.assert_allclose(
        jd.simulate(SMALL, paths=3, save_every=0.7)["x"],
        few[:, np.r_[0:40:7, 40]],
        rtol=1e-14,
    )
    assert not np.allclose(jd.simulate(SMALL, paths=3, seed=1)["x"], few)


def test_results_do_not_depend_on_tiles_chunks_or_calls(monkeypatch):
    arguments = (SMALL, {"tau": np.linspace(0.1, 0.38, 7)}, STATS)
    options = {"paths": 50, "t_end": 30, "burn_in": 1.1, "save_every": 10}
    usual = jd.sweep(*arguments, **options)
    monkeypatch.setattr(
        units, "choose_layout", lambda *_: Layout(Tile(2, 16, True), (3,), 32)
    )
    monkeypatch.setattr(schedule, "steps_per_call", lambda *_: 64)
    xr.testing.assert_allclose(jd.sweep(*arguments, **options), usual, rtol=1e-9)


def test_a_sweep_over_a_delay_compiles_once():
    with compilations() as seen:
        for taus in (np.linspace(0.1, 1.93, 40), np.linspace(1.93, 0.2, 40)):
            jd.sweep(SMALL, {"tau": taus}, "final(x)", params={"k": taus[0]})
    assert len(seen) == 1


def test_tables_and_samples_of_points(tmp_path):
    table = jd.sample({"k": (0.5, 1.5), "tau": (0.1, 0.4)}, 8, "lhs", seed=3)
    assert sorted((table["k"] - 0.5) // 0.125) == list(range(8))
    assert sorted(jd.sample({"k": (0, 8)}, 8, "sobol")["k"] // 1) == list(range(8))
    table.to_csv("points.csv", index=False, sep=";", decimal=",")
    result = jd.sweep(SMALL, "points.csv", "final(x)", paths=3)
    xr.testing.assert_identical(result, jd.sweep(SMALL, table, "final(x)", paths=3))
    row = table.iloc[int(np.argmin(abs(table["tau"] - 0.35)))]
    alone = jd.simulate(SMALL, params=dict(row), paths=3)["x"][:, -1].mean()
    assert result["final_x"][row.name] == pytest.approx(float(alone), rel=1e-12)


def test_a_diverged_point_is_flagged_and_leaves_the_others_alone():
    built = model(
        {"x": 1}, {"a": 1}, dx="a*x^2*dt + 0.1*x*dW", run={"t_end": 3, "dt": 0.01}
    )
    with pytest.warns(jd.JaxdelayWarning, match="33.3% of paths diverged") as caught:
        mixed = jd.sweep(built, {"a": [-1, 5, -2]}, ["min(x)", "final(x > 0)"])
    assert len(caught) == 1 and mixed["diverged"].values.tolist() == [0, 1, 0]
    assert mixed["min_x"][1].isnull() and mixed["final_x_0"][1].isnull()
    sound = jd.sweep(built, {"a": [-1, -3, -2]}, ["min(x)", "final(x > 0)"])
    xr.testing.assert_identical(mixed.isel(a=[0, 2]), sound.isel(a=[0, 2]))


def test_ten_million_steps_in_float32():
    built = model({"x": 0.1}, dx="0*dt")
    stats = {"level": "mean(x)", "clock": "final(t)", "wave": "var(100 + sin(t))"}
    result = jd.sweep(built, stats=stats, t_end=10_000, dt=0.001, precision="float32")
    np.testing.assert_allclose(
        [result[name] for name in stats], [0.1, 10_000, 0.5], rtol=1e-4
    )
    assert result["level"] == pytest.approx(0.1, rel=3e-6)


def test_a_step_too_small_for_float32_draws_a_warning():
    with pytest.warns(jd.JaxdelayWarning, match="too small to move x"):
        jd.sweep(model({"x": 1e5}, dx="dt"), t_end=100, dt=0.001, precision="float32")


def test_growth_after_an_underflow_is_nan_with_a_warning():
    with pytest.warns(jd.JaxdelayWarning, match="underflows"):
        result = jd.sweep(
            model({"I": 1}, dI="-I*dt"),
            stats={"g": "growth(I)"},
            t_end=200,
            dt=0.1,
            precision="float32",
        )
    assert result["g"].isnull()


def test_attributes_repeat_the_run():
    first = jd.simulate(
        SMALL,
        params={"k": 2},
        history={"x": "1 + k*t"},
        initial={"x": 3},
        paths=2,
        seed=2**40,
    )
    jd.save_result(first, "run.nc")
    loaded = jd.load_result("run.nc")
    options = {
        key: loaded.attrs[key]
        for key in ("t_end", "dt", "scheme", "paths", "seed", "precision", "save_every")
    }
    xr.testing.assert_identical(jd.simulate(jd.load_model(loaded), **options), first)


@pytest.mark.parametrize(
    ("job", "options", "message"),
    [
        (jd.simulate, {"t_end": 1.05}, "nearest valid values: 1 and 1.1"),
        (jd.simulate, {"save_every": 0.25}, "0.2 and 0.3"),
        (jd.simulate, {"dt": -1}, "dt must be positive"),
        (jd.simulate, {"dt": 1e-12}, "the limit is"),
        (jd.simulate, {"paths": 0}, "paths must be"),
        (jd.simulate, {"paths": 10**9}, "Use sweep"),
        (jd.simulate, {"params": {"tau": 1e12}}, "does not fit"),
        (jd.simulate, {"params": {"K": 1}}, "Did you mean 'k'"),
        (jd.simulate, {"params": {"k": np.nan}}, "finite"),
        (jd.simulate, {"tend": 1}, "Did you mean 't_end'"),
        (jd.simulate, {"burn_in": 1}, "does not apply"),
        (jd.simulate, {"scheme": "eulr"}, "Did you mean 'euler'"),
        (
            jd.simulate,
            {"scheme": "positive", "history": {"x": -1}},
            "needs values >= 0",
        ),
        (jd.simulate, {"increments": {"dW": np.zeros((2, 3))}}, r"\(2, 40\)"),
        (jd.sweep, {"burn_in": 4}, "less than t_end"),
        (jd.sweep, {"vary": {"k": [1, np.nan]}}, "value 2 of k"),
        (jd.sweep, {"vary": {"k": []}}, "at least one"),
        (jd.sweep, {"vary": {"k": [1]}, "params": {"k": 2}}, "both set and varied"),
        (jd.sweep, {"vary": pd.DataFrame({"kk": [1]})}, "Did you mean 'k'"),
        (jd.sweep, {"stats": {"a": "maen(x)"}}, "Did you mean 'mean'"),
        (jd.sweep, {"stats": {"a": "mean(x) + mean(x)"}}, "one call"),
        (jd.sweep, {"stats": {"a": "mean(x*dW)"}}, "dt or a noise"),
        (jd.sweep, {"stats": {"R": "mean(x)"}}, "clashes"),
        (jd.sweep, {"stats": "invasion_rate()"}, "no infected states"),
    ],
)
def test_bad_options_are_refused(job, options, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        job(SMALL, **options)


@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_an_interrupt_stops_the_threads(monkeypatch, engine):
    """Left alone, this sweep would run for hours."""
    real = measure._run_tile
    sent = []

    def interrupting(*args):
        """The signal comes when the tile's first call has returned."""
        *others, control, lanes = args

        def advance(amount):
            if not sent:
                sent.append(amount)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        control.advance = advance
        return real(*others, control, lanes)

    monkeypatch.setattr(measure, "_run_tile", interrupting)
    # A background job ignores the signal.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        jd.sweep(SMALL, t_end=1e8, paths=10**5, engine=engine)
    signal.signal(signal.SIGINT, usual)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxdelay"):
            thread.join(120)
            assert not thread.is_alive()


def test_importing_and_running_change_no_setting():
    code = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import jaxdelay as jd
from jaxdelay.workers import units
assert jd.simulate("hiv", t_end=0.1, paths=1)["S"].dtype == "float64"
assert before == (dict(os.environ), dict(jax.config.values))
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
