"""Clusters whose workers freeze, or whose software or devices are not the client's."""

import json
import os
import signal
import sys
from concurrent.futures import Future
from pathlib import Path
from unittest import mock

import jax
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import model
from hypothesis import given
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay import cli
from jaxdelay.engines.protocol import Tile
from jaxdelay.stores import store
from jaxdelay.workers import dispatch, remote, units

MODEL = model({"x": 1}, {"k": 1}, dx="-k*x*dt + x*dW", run={"t_end": 1, "dt": 0.01})
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def sweep(**options):
    return jd.sweep(MODEL, {"k": [1, 2]}, **{"paths": 4} | options)


def done(value):
    future = Future()
    future.set_result(value)
    return future


@given(
    threads=st.lists(st.integers(1, 3), min_size=1, max_size=4),
    frozen_after=st.lists(st.integers(0, 5), min_size=4, max_size=4),
    count=st.integers(0, 60),
)
def test_results_come_in_order_while_one_worker_is_healthy(
    threads, frozen_after, count
):
    workers = {f"worker {index}": size for index, size in enumerate(threads)}
    answers_left = dict(zip(workers, frozen_after, strict=False))

    def send(worker, unit):
        if worker != "healthy":
            answers_left[worker] -= 1
            if answers_left[worker] < 0:
                return Future()
        return done(-unit)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "_OVERDUE_AT_LEAST", 0)
        patch.setattr(dispatch, "_LOOK_EVERY", 0)
        dispatcher = dispatch.Dispatcher(send, lambda: workers | {"healthy": 1})
        results = list(dispatcher.map(range(count)))
    assert results == [(unit, -unit) for unit in range(count)]


def test_a_unit_that_kills_every_worker_is_given_up(monkeypatch):
    monkeypatch.setattr(dispatch, "_LOOK_EVERY", 0)
    deaths = []

    def send(worker, unit):
        deaths.append(worker)
        return Future()

    dispatcher = dispatch.Dispatcher(send, lambda: {f"worker {len(deaths)}": 1})
    with pytest.raises(dispatch.UnitKillsWorkersError):
        list(dispatcher.map([0]))
    assert len(deaths) == 4


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_sweep_ends_with_the_same_numbers_while_a_worker_is_frozen(
    client, monkeypatch
):
    victim = next(iter(client.run(os.getpid).values()))
    real, choose = store.Store.keep, units.choose_layout
    monkeypatch.setattr(
        units, "choose_layout", lambda *a: choose(*a)._replace(part=192)
    )

    def keep(self, box, moments):
        os.kill(victim, signal.SIGSTOP)
        real(self, box, moments)

    monkeypatch.setattr(store.Store, "keep", keep)
    monkeypatch.setattr(dispatch, "_OVERDUE_AT_LEAST", 0.5)
    try:
        result = sweep(paths=4096, store="s.zarr", cluster=client)
        assert len(client.nthreads()) == 2  # the scheduler has not given it up
    finally:
        os.kill(victim, signal.SIGCONT)
    xr.testing.assert_identical(result, sweep(paths=4096))


def test_one_worker_with_another_jax_is_refused(client):
    def set_version(version):
        import jax

        jax.__version__ = version

    last = [list(client.nthreads())[-1]]
    client.run(set_version, "0.0.1", workers=last)
    try:
        with pytest.raises(jd.JaxdelayError, match=r"a worker has jax 0\.0\.1"):
            sweep(cluster=client)
    finally:
        client.run(set_version, jax.__version__, workers=last)


def test_a_worker_without_jaxdelay_is_named(client):
    def hide(hidden):
        import sys

        name = "jaxdelay.workers.remote"
        if hidden:
            sys.modules[name] = None
        else:
            del sys.modules[name]

    client.run(hide, True)
    try:
        with pytest.raises(jd.JaxdelayError, match="jaxdelay on every worker"):
            sweep(cluster=client)
    finally:
        client.run(hide, False)


def test_workers_with_another_commit_are_refused(client, monkeypatch):
    monkeypatch.setattr(remote, "_source_digest", lambda: "another")
    with pytest.raises(jd.JaxdelayError, match=r"worker has jaxdelay .*source another"):
        sweep(cluster=client)


def test_a_scheduler_without_jaxdelay_is_named(client, monkeypatch):
    """The scheduler is in this process, so imports are hidden from its unpickling."""
    import distributed.protocol.pickle as dask_pickle

    real = dask_pickle.loads

    def loads(data, **options):
        if b"_run_unit" in bytes(data):
            raise ModuleNotFoundError("No module named 'jaxdelay'")
        return real(data, **options)

    monkeypatch.setattr(dask_pickle, "loads", loads)
    with pytest.raises(jd.JaxdelayError, match="jaxdelay where the scheduler runs"):
        sweep(cluster=client)


def test_units_are_sized_for_the_workers_devices_and_not_the_clients(client):
    def pretend_gpu(pretend):
        from jaxdelay import engines

        class Card:
            platform = "gpu"

            def memory_stats(self):
                return {"bytes_limit": 2**33}

        engines.devices = (lambda: [Card()]) if pretend else jax.local_devices
        engines.readiness.default_device = lambda: engines.devices()[0]

    client.run(pretend_gpu, True)
    try:
        result = sweep(paths=5000, store="s.zarr", cluster=client)
    finally:
        client.run(pretend_gpu, False)
    tile, _, _ = json.loads(json.loads(Path("s.zarr/.zattrs").read_text())["layout"])
    assert Tile(*tile).lanes == 2 * 5000  # an accelerator takes all at once
    xr.testing.assert_allclose(result, sweep(paths=5000), rtol=1e-12)


def test_a_command_with_a_cluster_keeps_off_accelerators(monkeypatch):
    environment = {"JAX_COMPILATION_CACHE_DIR": ""}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(sys, "argv", ["jaxdelay", "sweep", "--cluster=", "--help"])
    monkeypatch.setattr(cli, "gc", mock.Mock())
    with pytest.raises(SystemExit):
        cli.main()
    assert environment["JAX_PLATFORMS"] == "cpu"
