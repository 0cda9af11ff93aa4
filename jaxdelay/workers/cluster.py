"""Running a job's units on Dask distributed."""

import concurrent.futures
import contextlib
import functools
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxdelay.arrays.types import Value
from jaxdelay.engines import Offer
from jaxdelay.ensemble.measure import Control
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.workers import remote
from jaxdelay.workers.dispatch import ANYWHERE, Dispatcher, UnitKillsWorkersError

if TYPE_CHECKING:
    from distributed import Client

Unit = TypeVar("Unit")
Result = TypeVar("Result")

_CONNECT_TIMEOUT = 10  # seconds
_ASK_EVERY = 0.5  # seconds between questions to the scheduler about its workers
_GRACE = 2.0  # seconds for the other workers to answer, once the first has

_RESUME = (
    "If the job has a store, what was finished is in it; "
    "run the same command again to resume"
)


def _run_unit(work: Callable[[Unit, Control], Result], unit: Unit) -> Result:
    return work(unit, Control())


class Cluster(Generic[Unit, Result]):
    """The workers of a Dask client, set to one job.

    A unit is one single-threaded task, so a worker uses a core for each thread.
    Each task carries the job, a few kilobytes, so a worker can join at any time.
    """

    def __init__(
        self, client: "Client", work: Callable[[Unit, Control], Result]
    ) -> None:
        import cloudpickle

        try:
            self._work: bytes = cloudpickle.dumps(functools.partial(_run_unit, work))
        except Exception as error:
            raise JaxdelayError(
                f"the model cannot be sent to the cluster: {error}"
            ) from None
        self._client = client
        self._software = remote.software()
        self._threads: dict[str, int] = self._client.nthreads()
        self._asked_at = time.monotonic()
        self._dispatcher = Dispatcher(self._send_unit, self._workers)
        if not self._threads:
            warn("the cluster has no workers yet; the job starts when one joins")

    @functools.cached_property
    def offer(self) -> Offer:
        """The engines of the workers, for which the units are sized.

        Every worker is asked, so that one with the wrong software is found at once.
        """

        # A local function travels as code. So a worker without jaxdelay can read this
        # task, and answers with an ImportError where it would otherwise fall silent.
        def call(*arguments: Value) -> object:
            import jaxdelay.workers.remote

            return jaxdelay.workers.remote.call(*arguments)

        question = pickle.dumps(Offer.here)
        asked: list[Future[Offer]] = [
            self._send(worker, call, question) for worker in self._workers()
        ]
        asked.append(self._send(ANYWHERE, call, question))
        try:
            first = concurrent.futures.FIRST_COMPLETED
            while not concurrent.futures.wait(asked, _ASK_EVERY, first).done:
                self._workers()  # raises if the scheduler is lost
            answered = concurrent.futures.wait(asked, _GRACE).done
            # Units that suit the smallest worker fit on all.
            answers = [future.result() for future in answered]
            xla = min((each.xla for each in answers), key=lambda xla: xla.memory)
            obstacles = (f"on a worker, {a.obstacle}" for a in answers if a.obstacle)
            return Offer(xla, next(obstacles, None))
        finally:
            for future in asked:
                future.cancel()

    def map(self, units: Iterable[Unit]) -> Iterator[tuple[Unit, Result]]:
        """Each unit with its result, in the order given."""
        return self._dispatcher.map(units)

    def cancel(self) -> None:
        self._dispatcher.cancel()

    def _workers(self) -> dict[str, int]:
        if time.monotonic() - self._asked_at > _ASK_EVERY:
            self._threads = self._client.nthreads()
            self._asked_at = time.monotonic()
        return self._threads

    def _send_unit(self, worker: str, unit: Unit) -> Future[Result]:
        _ = self.offer  # checks the workers, if a resumed store has not needed to
        return self._send(worker, remote.call, self._work, unit)

    def _send(
        self,
        worker: str,
        call: Callable[..., object],
        function: bytes,
        *arguments: object,
    ) -> Future[Value]:
        allowed = None if worker == ANYWHERE else [worker]
        executor = self._client.get_executor(workers=allowed, pure=False)
        future: Future[Value] = executor.submit(
            call, self._software, function, pickle.dumps(arguments)
        )
        return future


@contextlib.contextmanager
def _connect(cluster: object) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise JaxdelayError(
            'cluster needs Dask: in the project folder, run pip install ".[cluster]"'
        ) from None
    if isinstance(cluster, Client):
        yield cluster
        return
    is_address = isinstance(cluster, str) and cluster != ""
    if not is_address and not hasattr(cluster, "scheduler_address"):
        raise JaxdelayError(
            "cluster must be a Dask client, a Dask cluster or a scheduler address, "
            f"not {cluster!r}"
        )
    try:
        client = Client(cluster, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxdelayError(
            f"cannot reach a Dask scheduler at {cluster}: {error}"
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def cluster_workers(
    cluster: object, work: Callable[[Unit, Control], Result]
) -> Iterator[Cluster[Unit, Result]]:
    """Connect for the block, and put Dask's failures inside it into plain words."""
    with _connect(cluster) as client:
        workers = Cluster(client, work)
        try:
            yield workers
        except JaxdelayError:
            raise
        except Exception as error:
            explanation = _explain(error, connected=client.status == "running")
            if explanation is None:
                raise
            raise JaxdelayError(explanation) from error
        finally:
            workers.cancel()


def _explain(error: Exception, connected: bool) -> str | None:
    """What went wrong with the cluster, or None if the error is not the cluster's."""
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    if isinstance(error, KilledWorker | UnitKillsWorkersError):
        return (
            "one task ended several workers, which may be short of memory. " + _RESUME
        )
    if not connected or isinstance(error, CancelledError | CommClosedError):
        return (
            "the connection to the Dask scheduler was lost, or the tasks were "
            f"cancelled. {_RESUME}"
        )
    if isinstance(error, RuntimeError) and "deserialization" in str(error):
        return (
            "the Dask scheduler cannot read the job's tasks. Install this version of "
            "jaxdelay where the scheduler runs, as on the workers, and restart it"
        )
    if isinstance(error, ImportError):
        return (
            f"a Dask worker cannot import what it needs: {error}. Install this version "
            "of jaxdelay on every worker, and restart them"
        )
    return None
