"""Running units of work on this machine's cores or devices."""

import collections
import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax

from jaxdelay.core import compiler
from jaxdelay.core.settings import job_rules
from jaxdelay.ensemble.passes import Control
from jaxdelay.errors import JaxdelayError
from jaxdelay.progress import Advance
from jaxdelay.run.machine import usable_cores

Unit = TypeVar("Unit")

_UNITS_PER_THREAD = 2  # in flight: enough to keep it busy, and few enough for memory


class Workers(NamedTuple):
    submit: Callable[[Any], Future[Any]]  # starts a unit
    threads: Callable[[], int]
    control: Control

    def map(self, units: Iterable[Unit]) -> Iterator[tuple[Unit, Any]]:
        """Each unit with its result, in the order given."""
        flying: collections.deque[tuple[Unit, Future[Any]]] = collections.deque()
        for unit in units:
            flying.append((unit, self.submit(unit)))
            if len(flying) > _UNITS_PER_THREAD * self.threads():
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
    work: Callable[[Any, Control], object], advance: Advance = lambda amount: None
) -> Iterator[Workers]:
    """A thread for each core, or for each accelerator. Each keeps to one device."""
    devices = compiler.devices()
    on_cpu = devices[0].platform == "cpu"
    count = max(cores(), len(devices)) if on_cpu else len(devices)
    control = Control(advance)
    turns = itertools.cycle(devices)
    this_thread = threading.local()

    def take_a_device() -> None:
        this_thread.device = next(turns)

    def call(unit: object) -> object:
        with jax.default_device(this_thread.device), job_rules():
            return work(unit, control)

    pool = ThreadPoolExecutor(count, "jaxdelay", take_a_device)
    try:
        yield Workers(lambda unit: pool.submit(call, unit), lambda: count, control)
    finally:
        control.stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
