"""A progress bar on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Advance = Callable[[float], None]


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Advance]:
    """Yield a function that adds finished work. With `show` None, the bar needs a terminal or a notebook."""
    notebook = "ipykernel" in sys.modules
    if show is False or (
        show is None and not notebook and not (sys.stderr and sys.stderr.isatty())
    ):
        yield lambda amount: None
        return
    if notebook:
        yield from _plain_bar(label, total)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        "left",
    )
    console = Console(stderr=True)
    with progress.Progress(
        label, *columns, console=console, transient=not show, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


def _plain_bar(label: str, total: float) -> Iterator[Advance]:
    """A line rewritten in place, for notebooks, where rich would need ipywidgets."""
    done, start = 0.0, time.monotonic()
    shown, first = (
        start,
        list[float](),
    )  # the time and work at the first report, when compiling is over

    def advance(amount: float) -> None:
        nonlocal done, shown
        done, now = done + amount, time.monotonic()
        first.extend(() if first else (now, done))
        if now - max(shown, first[0]) > 1 and done > first[1]:
            shown, left = (
                now,
                (now - first[0]) * max(total - done, 0) / (done - first[1]),
            )
            print(
                f"\r{label} {done / total:4.0%}, {left:.0f} s left   ",
                end="",
                file=sys.stderr,
                flush=True,
            )

    yield advance
    if shown > start:
        print(
            f"\r{label} took {time.monotonic() - start:.0f} s".ljust(50),
            file=sys.stderr,
        )
