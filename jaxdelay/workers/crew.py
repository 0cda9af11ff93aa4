"""Running the tasks of a fit or a posterior: on threads or Dask, and each only once.

A task is a function and an item of numbers, and its result is an array. The search that
sets the tasks stays with the caller. Since it is deterministic, a search that is given
the results of a killed one retraces it at once, and then goes on.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Generic, Protocol, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxdelay.arrays.settings import job_rules
from jaxdelay.arrays.types import Floats, Tree, Value
from jaxdelay.engines import FUSED, refusal
from jaxdelay.ensemble.measure import Control
from jaxdelay.errors import JaxdelayError
from jaxdelay.workers.cluster import Cluster, cluster_workers
from jaxdelay.workers.threads import Threads, local_workers

Item = TypeVar("Item")
Held = TypeVar("Held")
Task = Callable[[], Value]


class Results(Protocol):
    """Those of finished tasks, by key."""

    def get(self, key: str) -> Floats | None: ...

    def put(self, key: str, result: Floats) -> None: ...


class Crew:
    """With no arguments it works in turn, and that is how it arrives on a worker."""

    def __init__(
        self,
        threads: Threads[Task, Value] | None = None,
        cluster: Cluster[bytes, Floats] | None = None,
        results: Results | None = None,
    ) -> None:
        self._threads, self._cluster, self._results = threads, cluster, results

    def __reduce__(self) -> tuple[type["Crew"], tuple[()]]:
        return Crew, ()

    def check(self) -> None:
        """End a long task, once its job has been stopped."""
        if self._threads and self._threads.control.stopped.is_set():
            raise CancelledError

    def here(
        self, function: Callable[[Item], Held], items: Iterable[Item]
    ) -> list[Held]:
        """On this machine, with results of any kind, which are not kept."""
        if self._threads is None:
            return list(map(function, items))
        tasks = [functools.partial(function, item) for item in items]
        return [future.result() for future in list(map(self._threads.submit, tasks))]

    def map(
        self, tag: str, function: Callable[[Item], ArrayLike], items: Iterable[Item]
    ) -> Iterator[Floats]:
        """The results in order. The tag and the item must decide each."""
        items = list(items)
        keys = [_key(tag, item) if self._results else "" for item in items]
        known = [self._results.get(key) if self._results else None for key in keys]
        fresh = self._run(
            [
                (key, functools.partial(_as_array, function, item))
                for key, item, result in zip(keys, items, known, strict=True)
                if result is None
            ]
        )
        for result in known:
            yield next(fresh) if result is None else result

    def _run(self, tasks: list[tuple[str, Task]]) -> Iterator[Floats]:
        def kept(key: str, result: Floats) -> Floats:
            if self._results:
                self._results.put(key, result)
            return result

        def finish(key: str, task: Task) -> Floats:
            return kept(key, task())

        if self._cluster:
            results = self._cluster.map(_dumps(task) for _, task in tasks)
            for (key, _), (_, result) in zip(tasks, results, strict=True):
                yield kept(key, result)
        elif self._threads:
            submit = self._threads.submit
            for future in [submit(functools.partial(finish, *pair)) for pair in tasks]:
                yield future.result()
        else:
            yield from (finish(*pair) for pair in tasks)


@contextlib.contextmanager
def assembled(
    engine: str, cluster: object = None, results: Results | None = None
) -> Iterator[Crew]:
    """A crew whose kernels are for this engine."""
    with contextlib.ExitStack() as stack:
        threads = stack.enter_context(local_workers(_carry_out))
        remote = None
        if cluster is not None:
            remote = stack.enter_context(cluster_workers(cluster, _open_and_carry_out))
            if remote.offer.obstacle and engine == FUSED:
                raise refusal(remote.offer.obstacle, remedy="xla")
        yield Crew(threads, remote, results)


class Shipped(Generic[Held]):
    """A large value that many tasks hold. A worker opens and compiles it once."""

    def __init__(self, value: Held) -> None:
        self.value = value

    @functools.cached_property
    def _packed(self) -> bytes:
        return _dumps(self.value)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return _opened, (self._packed,)


@functools.lru_cache(maxsize=8)
def _opened(packed: bytes) -> Shipped[object]:
    return Shipped(pickle.loads(packed))


def _dumps(value: object) -> bytes:
    import cloudpickle

    try:
        packed: bytes = cloudpickle.dumps(value)
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        raise JaxdelayError(
            f"the model cannot be sent to the cluster: {error}"
        ) from None
    return packed


def _key(tag: str, item: Tree) -> str:
    digest = hashlib.sha256(tag.encode())
    for leaf in jax.tree.leaves(item):
        digest.update(np.asarray(leaf, "<f8").tobytes() + b"|")
    return digest.hexdigest()[:32]


def _as_array(function: Callable[[Item], ArrayLike], item: Item) -> Floats:
    return np.asarray(function(item), float)


def _carry_out(task: Task, control: Control) -> Value:
    return task()


def _open_and_carry_out(task: bytes, control: Control) -> Floats:
    with job_rules():
        result: Floats = pickle.loads(task)()
    return result
