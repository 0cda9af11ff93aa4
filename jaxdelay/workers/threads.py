"""Running units of work on this machine's cores or devices."""

import collections
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax

from jaxdelay.arrays.devices import devices
from jaxdelay.arrays.settings import job_rules
from jaxdelay.ensemble.measure import Control
from jaxdelay.errors import JaxdelayError
from jaxdelay.progress import Advance
from jaxdelay.run.machine import usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_PER_THREAD = 2  # in flight: enough to keep it busy, and few enough for memory


@dataclass(frozen=True)
class Threads(Generic[Task, Result]):
    submit: Callable[[Task], Future[Result]]
    count: int
    control: Control

    def map(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Result]]:
        """Each task with its result, in the order given."""
        flying: collections.deque[tuple[Task, Future[Result]]] = collections.deque()
        for task in tasks:
            flying.append((task, self.submit(task)))
            if len(flying) > _TASKS_PER_THREAD * self.count:
                oldest, future = flying.popleft()
                yield oldest, future.result()
        while flying:
            oldest, future = flying.popleft()
            yield oldest, future.result()


def cores() -> int:
    """The cores that this process may use, or JAXDELAY_THREADS."""
    chosen = os.environ.get("JAXDELAY_THREADS")
    if not chosen:
        return usable_cores()
    if not chosen.isdecimal() or int(chosen) < 1:
        raise JaxdelayError(
            f"JAXDELAY_THREADS must be a positive whole number, not '{chosen}'"
        )
    return int(chosen)


@contextlib.contextmanager
def local_workers(
    work: Callable[[Task, Control], Result], advance: Advance = lambda amount: None
) -> Iterator[Threads[Task, Result]]:
    """A thread for each core, or for each accelerator. Each keeps to one device."""
    found = devices()
    count = max(cores(), len(found)) if found[0].platform == "cpu" else len(found)
    control = Control(advance)
    turns = itertools.cycle(found)
    this_thread = threading.local()

    def take_a_device() -> None:
        this_thread.device = next(turns)

    def call(task: Task) -> Result:
        with jax.default_device(this_thread.device), job_rules():
            return work(task, control)

    pool = ThreadPoolExecutor(count, "jaxdelay", take_a_device)
    try:
        yield Threads(lambda task: pool.submit(call, task), count, control)
    finally:
        control.stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
