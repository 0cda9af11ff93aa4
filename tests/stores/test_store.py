import errno
import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from helpers import toml

import jaxdelay as jd
from jaxdelay.stores import store

TEXT = toml(
    {"x": 1},
    {"k": 1, "tau": 0.35},
    dx="(1 - k*x(t - tau))*dt + 0.2*x*dW",
    thresholds={"R": "k"},
    run={"t_end": 40, "dt": 0.01},
)
VARY = {"k": np.linspace(0.5, 1.5, 720), "tau": [0.1, 0.35]}
STATS = {"level": "mean(x)", "course": "curve(x)"}
OPTIONS = {"paths": 96, "save_every": 20}


@pytest.fixture(autouse=True)
def model_file(scratch_folder):
    Path("m.toml").write_text(TEXT)


def sweep(**more):
    return jd.sweep(
        "m.toml", more.pop("vary", VARY), more.pop("stats", STATS), **OPTIONS | more
    )


@functools.cache
def undisturbed():
    return sweep()


def contents(folder):
    return {
        path: path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def killed(flags, when):
    """Start the command, and send SIGKILL once `when()` holds."""
    process = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "jaxdelay",
            "sweep",
            "m.toml",
            "--store",
            "s.zarr",
            *flags,
        ]
    )
    try:
        while not when():
            assert process.poll() is None, "the sweep ended before it could be killed"
            time.sleep(0.002)
    finally:
        process.kill()
        process.wait()


def test_killed_at_several_moments_and_resumed():
    flags = [
        "--vary",
        "k=0.5:1.5:720",
        "--vary",
        "tau=0.1,0.35",
        "--paths",
        "96",
        "--save-every",
        "20",
    ]
    flags += ["--stat", "level=mean(x)", "--stat", "course=curve(x)"]
    for name, count in (("diverged", 0), ("level", 2), ("diverged", 4)):
        killed(
            flags,
            lambda name=name, count=count: (
                Path("s.zarr").exists()
                and len(list(Path("s.zarr", name).glob("[0-9]*[0-9]"))) >= count
            ),
        )
        partial = xr.open_zarr("s.zarr").load()
        done = partial["diverged"].notnull()
        assert not done.all() and done.sum() >= count - 1
        xr.testing.assert_equal(partial.where(done), undisturbed().where(done))
    with pytest.warns(jd.JaxdelayWarning, match="unfinished"):
        jd.load_result("s.zarr")
    finished = {
        path: path.stat().st_mtime_ns
        for path in Path("s.zarr/diverged").glob("[0-9]*[0-9]")
    }
    xr.testing.assert_identical(sweep(store="s.zarr"), undisturbed())
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


def test_one_point_with_many_paths_resumes_part_way(monkeypatch):
    options = {"vary": {}, "stats": "mean(x)", "paths": 20_000}
    real, kept = store.Store.keep, []

    def failing(self, box, moments):
        real(self, box, moments)
        kept.append(moments.paths)
        if len(kept) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(store, "_KEEP_EVERY", 0)
    monkeypatch.setattr(store.Store, "keep", failing)
    with pytest.raises(KeyboardInterrupt):
        sweep(store="s.zarr", **options)
    xr.testing.assert_identical(sweep(store="s.zarr", **options), sweep(**options))
    assert kept == sorted(set(kept))


def test_a_failed_write_is_a_clear_error_and_the_store_resumes(monkeypatch):
    real, writes = zarr.Array.__setitem__, []

    def filling(self, box, values):
        writes.append(box)
        if len(writes) > 25:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(self, box, values)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", filling)
        with pytest.raises(jd.JaxdelayError, match=r"No space left on device.*resume"):
            sweep(store="s.zarr")
    xr.testing.assert_identical(sweep(store="s.zarr"), undisturbed())


def test_another_sweep_is_refused_and_the_store_untouched():
    sweep(store="s.zarr")
    before = contents("s.zarr")
    changes = [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"vary": VARY | {"tau": [0.1, 0.3]}}, "vary tau"),
        ({"stats": STATS | {"level": "max(x)"}}, "stats level"),
        ({"history": {"x": 2}}, "history x"),
        ({"precision": "float32"}, "precision"),
    ]
    for change, message in changes:
        with pytest.raises(jd.JaxdelayError, match=message):
            sweep(store="s.zarr", **change)
    Path("m.toml").write_text(TEXT.replace("0.2*x", "0.3*x"))
    with pytest.raises(jd.JaxdelayError, match=r"\[equations\] dx"):
        sweep(store="s.zarr")
    assert contents("s.zarr") == before
    Path("m.toml").write_text("# a new comment\n" + TEXT)
    xr.testing.assert_equal(sweep(store="s.zarr"), undisturbed())


def python_model(rate):
    return jd.Model(
        parameters={"k": 1.0},
        history={"x": 1.0},
        run={"t_end": 1, "dt": 0.1},
        drift=lambda t, x, past, p: {"x": -rate * p["k"] * x["x"]},
        diffusion=lambda t, x, past, p: {"dW": {"x": 1.0}},
    )


def test_a_python_model_is_known_by_its_values():
    table = jd.sample({"k": (1, 2)}, 5)
    first = jd.sweep(python_model(1), table, store="s.zarr")
    xr.testing.assert_identical(jd.sweep(python_model(1), table, store="s.zarr"), first)
    assert "k" in xr.open_zarr("s.zarr").coords
    with pytest.raises(jd.JaxdelayError, match="give other values"):
        jd.sweep(python_model(1.001), table, store="s.zarr")


def test_a_second_writer_is_refused(monkeypatch):
    def second(self, box, chunk):
        with pytest.raises(jd.JaxdelayError, match="in use"):
            sweep(store="s.zarr")
        raise KeyboardInterrupt

    monkeypatch.setattr(store.Store, "write", second)
    with pytest.raises(KeyboardInterrupt):
        sweep(store="s.zarr")


def test_what_is_not_a_store_is_never_overwritten():
    Path("thesis").mkdir()
    Path("thesis/draft.tex").write_text("mine")
    xr.Dataset({"a": ("x", [1])}).to_zarr("other.zarr", zarr_format=2)
    before = contents(".")
    for place in ("thesis", "other.zarr", "m.toml"):
        with pytest.raises(jd.JaxdelayError, match="not a jaxdelay store"):
            sweep(store=place)
    assert contents(".") == before


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_even_if_a_worker_dies(monkeypatch):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        victim, real, written = (
            next(iter(client.run(os.getpid).values())),
            store.Store.write,
            [],
        )

        def write(self, box, chunk):
            written.append(box)
            if len(written) == 2:
                os.kill(victim, 9)
            real(self, box, chunk)

        monkeypatch.setattr(store.Store, "write", write)
        xr.testing.assert_identical(
            sweep(store="s.zarr", cluster=cluster.scheduler_address), undisturbed()
        )
        assert len(written) > 4
        built = python_model(2)
        xr.testing.assert_identical(
            jd.sweep(built, paths=2 * 10**6, cluster=client),
            jd.sweep(built, paths=2 * 10**6),
        )


@pytest.mark.slow
def test_a_lost_scheduler_is_a_clear_error_and_the_store_resumes(monkeypatch):
    settings = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(host="127.0.0.1", protocol="tcp://", **settings) as cluster,
        monkeypatch.context() as patch,
    ):
        real = store.Store.write
        patch.setattr(
            store.Store, "write", lambda *args: (real(*args), cluster.close())
        )
        with pytest.raises(jd.JaxdelayError, match=r"scheduler was lost.*resume"):
            sweep(store="s.zarr", cluster=cluster.scheduler_address)
    xr.testing.assert_identical(sweep(store="s.zarr"), undisturbed())
