"""A progress bar on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

Advance: TypeAlias = Callable[[float], None]  # takes an amount of finished work

_SECONDS_BETWEEN_LINES = 1  # a notebook stores every line that it is sent
_LINE_WIDTH = 50  # enough for the last line to cover those before it


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Advance]:
    """Yield a function that adds finished work.

    With `show` None, the bar needs a terminal or a notebook.
    """
    in_notebook = "ipykernel" in sys.modules
    if show is False or (show is None and not (in_notebook or _in_terminal())):
        yield lambda amount: None
    elif in_notebook:
        line = _PlainLine(label, total)
        yield line.advance
        line.finish()
    else:
        with _rich_bar(label, total, stays=bool(show)) as advance:
            yield advance


def _in_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def _rich_bar(label: str, total: float, stays: bool) -> Iterator[Advance]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        label,
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
        transient=not stays,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


class _Reading(NamedTuple):
    """How much work was done by some time."""

    time: float
    done: float


class _PlainLine:
    """A line rewritten in place, for notebooks, where rich would need ipywidgets."""

    def __init__(self, label: str, total: float) -> None:
        self._label = label
        self._total = total
        self._done = 0.0
        self._started_at = time.monotonic()
        self._shown_at = self._started_at
        # The pace is measured from the first report, when compiling is over.
        self._first: _Reading | None = None

    def advance(self, amount: float) -> None:
        now = time.monotonic()
        self._done += amount
        if self._first is None:
            self._first = _Reading(now, self._done)
        quiet_for = now - max(self._shown_at, self._first.time)
        if quiet_for > _SECONDS_BETWEEN_LINES and self._done > self._first.done:
            self._shown_at = now
            self._show(now - self._first.time, self._done - self._first.done)

    def _show(self, seconds: float, work: float) -> None:
        """The share done, and the time left at a pace of `work` in `seconds`."""
        share = self._done / self._total
        seconds_left = seconds * max(self._total - self._done, 0) / work
        line = f"\r{self._label} {share:4.0%}, {seconds_left:.0f} s left   "
        print(line, end="", file=sys.stderr, flush=True)

    def finish(self) -> None:
        """Replace the line, if one was shown, with the time taken."""
        if self._shown_at > self._started_at:
            seconds = time.monotonic() - self._started_at
            line = f"\r{self._label} took {seconds:.0f} s"
            print(line.ljust(_LINE_WIDTH), file=sys.stderr)
