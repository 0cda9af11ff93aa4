"""Running a sweep's units on Dask distributed."""

import contextlib
import functools
import pickle
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from jaxdelay.ensemble.passes import Control
from jaxdelay.ensemble.workers import Workers
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.version import __version__

_lock = threading.Lock()
_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def _work(version: str, payload: bytes, unit: Any) -> Any:
    """On a worker. The job is unpickled once, so that its functions keep their compiled kernels."""
    if version != __version__:
        raise JaxdelayError(
            f"a worker has jaxdelay {__version__} and the client {version}; install the same one"
        )
    with _lock:
        work = _unpickled(payload)
    return work(unit, Control())


@contextlib.contextmanager
def _connect(cluster: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise JaxdelayError(
            'cluster needs Dask: in the project folder, run pip install ".[cluster]"'
        ) from None
    if isinstance(cluster, Client):
        yield cluster
        return
    if not (isinstance(cluster, str) and cluster) and not hasattr(
        cluster, "scheduler_address"
    ):
        raise JaxdelayError(
            f"cluster must be a Dask client, a Dask cluster or a scheduler address, not {cluster!r}"
        )
    try:
        client = Client(cluster, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxdelayError(
            f"cannot reach a Dask scheduler at {cluster}: {error}"
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def cluster_workers(cluster: Any, work: Any) -> Iterator[Workers]:
    """A unit is one single-threaded task, so a worker's thread count is its share of the cores.

    Each task carries the job, a few kilobytes, so a worker can die or join at any time.
    """
    with _connect(cluster) as client:
        import cloudpickle
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            payload = cloudpickle.dumps(work)
        except Exception as error:
            raise JaxdelayError(
                f"the model cannot be sent to the cluster: {error}"
            ) from None
        if not client.nthreads():
            warn("the cluster has no workers yet; the sweep starts when one joins")

        @functools.lru_cache(maxsize=1)
        def threads(second: int) -> int:
            return max(sum(client.nthreads().values()), 2)

        def submit(unit: Any) -> Any:
            return client.submit(_work, __version__, payload, unit, pure=False)

        resume = "If the sweep has a store, what was finished is in it; run the same command again to resume"
        try:
            yield Workers(submit, lambda: threads(int(time.monotonic())), Control())
        except KilledWorker:
            raise JaxdelayError(
                f"one task ended several workers, which may be short of memory. {resume}"
            ) from None
        except Exception as error:
            lost = client.status != "running" or isinstance(
                error, CancelledError | CommClosedError
            )
            if isinstance(error, JaxdelayError) or not lost:
                raise
            raise JaxdelayError(
                f"the connection to the Dask scheduler was lost, or the tasks were cancelled. {resume}"
            ) from error
