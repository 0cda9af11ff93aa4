"""Sharing units among workers that may be slow, freeze, join or die at any time.

A worker is sent a new unit only when it returns an old one, so a frozen worker soon
gets no more. The units that it holds fall overdue, and copies go to other workers. A
unit has the same result wherever it runs, so the first to arrive is used. Results are
handed on in the order of the units, which keeps every sum independent of all this.
"""

import collections
import contextlib
import queue
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Unit = TypeVar("Unit")
Result = TypeVar("Result")

ANYWHERE = ""  # in place of a worker's address, while there are no workers

_UNITS_PER_THREAD = 2  # one running and one at hand, which hides the trip to the client
_RESULTS_PER_THREAD = 16  # that may wait for an earlier one; this bounds the memory
_LOOK_EVERY = 0.25  # seconds between looks at the workers, if no result comes

# A unit is overdue after several times as long as recent ones took, and a few seconds.
_OVERDUE_FACTOR = 3
_OVERDUE_AT_LEAST = 3.0  # seconds

_MAX_LOSSES = 3  # workers that may die holding a unit, before the unit is blamed


class UnitKillsWorkersError(Exception):
    """Every worker that was given a certain unit has died."""


@dataclass(eq=False)
class _Task(Generic[Unit, Result]):
    """A unit whose result has not been handed on yet."""

    unit: Unit
    holders: set[str] = field(default_factory=set)  # the workers that have a copy
    sent_at: float = 0.0  # when the latest copy went out
    losses: int = 0
    answer: Future[Result] | None = None


@dataclass(frozen=True)
class _Copy(Generic[Unit, Result]):
    """A task, as sent to one worker."""

    task: _Task[Unit, Result]
    worker: str
    sent_at: float


class Dispatcher(Generic[Unit, Result]):
    """`send` starts a unit on a worker. `workers` gives their threads, by address."""

    def __init__(
        self,
        send: Callable[[str, Unit], Future[Result]],
        workers: Callable[[], Mapping[str, int]],
    ) -> None:
        self._send = send
        self._workers = workers
        self._tasks: collections.deque[_Task[Unit, Result]] = collections.deque()
        self._out: dict[Future[Result], _Copy[Unit, Result]] = {}
        self._load: collections.Counter[str] = collections.Counter()
        self._returned: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
        self._durations: collections.deque[float] = collections.deque(maxlen=16)

    def map(self, units: Iterable[Unit]) -> Iterator[tuple[Unit, Result]]:
        """Each unit with its result, in the order given."""
        fresh = (_Task[Unit, Result](unit) for unit in units)
        while True:
            threads = self._workers() or {ANYWHERE: 1}
            self._write_off_lost_workers(threads)
            self._send_again(threads)
            self._send_fresh(fresh, threads)
            if not self._tasks and not self._take(fresh):
                return
            first = self._tasks[0]
            self._collect(wait=first.answer is None)
            if first.answer is not None:
                self._tasks.popleft()
                yield first.unit, first.answer.result()

    def cancel(self) -> None:
        """Call off all that is still out."""
        for future in self._out:
            future.cancel()

    def _take(self, fresh: Iterator[_Task[Unit, Result]]) -> bool:
        """Add the next unit to the tasks, if there is one."""
        task = next(fresh, None)
        if task is not None:
            self._tasks.append(task)
        return task is not None

    def _send_fresh(
        self, fresh: Iterator[_Task[Unit, Result]], threads: Mapping[str, int]
    ) -> None:
        while len(self._tasks) < _RESULTS_PER_THREAD * sum(threads.values()):
            worker = self._least_loaded(threads)
            if worker is None or not self._take(fresh):
                return
            self._start(self._tasks[-1], worker)

    def _send_again(self, threads: Mapping[str, int]) -> None:
        """Send out the tasks that no worker holds, and copies of the overdue ones."""
        usual = statistics.median_low(self._durations or [0.0])
        patience = max(_OVERDUE_FACTOR * usual, _OVERDUE_AT_LEAST)
        now = time.monotonic()
        for task in self._tasks:
            if task.answer is not None:
                continue
            # The wait doubles with each copy, in case the unit is simply a long one.
            due = task.sent_at + patience * 2 ** (len(task.holders) - 1)
            if task.holders and now < due:
                continue
            if self._least_loaded(threads) is None:
                return
            others = {
                name: n for name, n in threads.items() if name not in task.holders
            }
            worker = self._least_loaded(others)
            if worker is not None:
                self._start(task, worker)

    def _least_loaded(self, threads: Mapping[str, int]) -> str | None:
        """The worker with the fewest units for each thread, if it has room."""

        def load(worker: str) -> float:
            return self._load[worker] / threads[worker]

        worker = min(threads, key=load, default=None)
        return (
            worker if worker is not None and load(worker) < _UNITS_PER_THREAD else None
        )

    def _start(self, task: _Task[Unit, Result], worker: str) -> None:
        future = self._send(worker, task.unit)
        task.holders.add(worker)
        task.sent_at = time.monotonic()
        self._out[future] = _Copy(task, worker, task.sent_at)
        self._load[worker] += 1
        future.add_done_callback(self._returned.put)

    def _collect(self, wait: bool) -> None:
        """Take in the results that have come, and raise any error among them."""
        with contextlib.suppress(queue.Empty):
            self._accept(self._returned.get(block=wait, timeout=_LOOK_EVERY))
            while True:
                self._accept(self._returned.get_nowait())

    def _accept(self, future: Future[Result]) -> None:
        copy = self._out.pop(future, None)
        if copy is None:  # it was written off
            return
        future.result()
        self._load[copy.worker] -= 1
        if copy.task.answer is None:
            copy.task.answer = future
            self._durations.append(time.monotonic() - copy.sent_at)

    def _write_off_lost_workers(self, threads: Mapping[str, int]) -> None:
        lost = self._load.keys() - threads.keys() - {ANYWHERE}
        if not lost:
            return
        for future, copy in list(self._out.items()):
            if copy.worker not in lost:
                continue
            del self._out[future]
            future.cancel()
            copy.task.holders.discard(copy.worker)
            copy.task.losses += 1
            if copy.task.answer is None and copy.task.losses > _MAX_LOSSES:
                raise UnitKillsWorkersError
        for worker in lost:
            del self._load[worker]
