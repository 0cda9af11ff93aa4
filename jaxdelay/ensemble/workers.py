"""Running units of work in order, with a bounded number in flight, on this machine's cores or devices."""

import collections
import contextlib
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from jaxdelay.core import compiler
from jaxdelay.ensemble.passes import Control
from jaxdelay.errors import JaxdelayError
from jaxdelay.progress import Advance


class Workers(NamedTuple):
    submit: Callable[[Any], Any]  # from a unit to a future
    threads: Callable[[], int]
    control: Control

    def map(self, units: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Each unit with its result, in the order given."""
        flying: collections.deque[tuple[Any, Any]] = collections.deque()
        for unit in units:
            flying.append((unit, self.submit(unit)))
            while len(flying) > 2 * self.threads():
                yield flying[0][0], flying.popleft()[1].result()
        while flying:
            yield flying[0][0], flying.popleft()[1].result()


def cores() -> int:
    """The cores that this process may use, or JAXDELAY_THREADS."""
    if chosen := os.environ.get("JAXDELAY_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise JaxdelayError(
                f"JAXDELAY_THREADS must be a positive whole number, not '{chosen}'"
            )
        return int(chosen)
    count = (
        len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count() or 1
    )
    with (
        contextlib.suppress(OSError, ValueError),
        open("/sys/fs/cgroup/cpu.max") as limit,
    ):
        quota, period = map(int, limit.read().split())
        count = min(count, math.ceil(quota / period))
    return count


@contextlib.contextmanager
def local_workers(
    work: Callable[[Any, Control], Any], advance: Advance = lambda amount: None
) -> Iterator[Workers]:
    """A thread for each core, or for each accelerator. Each thread keeps to one device."""
    devices = compiler.devices()
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    control, turns, mine = Control(advance), itertools.cycle(devices), threading.local()

    def call(unit: Any) -> Any:
        with jax.default_device(mine.device):
            return work(unit, control)

    pool = ThreadPoolExecutor(
        count, "jaxdelay", lambda: setattr(mine, "device", next(turns))
    )
    try:
        yield Workers(lambda unit: pool.submit(call, unit), lambda: count, control)
    finally:
        control.stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
