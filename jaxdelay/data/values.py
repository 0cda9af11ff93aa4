"""The numeric columns of the chosen rows, and their sums or counts at each time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import cells, dates, grid, periods, repeats
from jaxdelay.data.advice import answer, counted, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import Clock, Times, title
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten

COUNT = "count"  # the name of the column that counting makes
_CENSORED = answer("To keep them as limits, which a fit scores", flag("censored"))
_MAX_MARKS = 30  # more are not marks but text


def read_values(
    table: Table,
    clock: Clock,
    others: list[str],
    wanted: Sequence[str],
    may_censor: bool = False,
) -> pd.DataFrame:
    """The `wanted` columns, or the numeric `others`, with a row for each row.

    `may_censor` says whether an error about limits may offer to keep them.
    """
    names = _find(table, wanted) or _numeric(table, clock, others, may_censor)
    columns = {name: table.numbers(name) for name in names}
    unreadable = {
        name: rows for name in names if (rows := table.unreadable(name, columns[name]))
    }
    if unreadable:
        limits = [] if wanted else [n for n in others if _holds_limits(table, n)]
        raise _not_numbers(table, names, unreadable, limits, may_censor)
    frame = pd.DataFrame(columns)
    if gaps := int(frame.isna().sum().sum()):
        written = {cell for name in names for cell in table.column(name)}
        marks = sorted(filter(table.is_missing, written))
        shown = ", ".join(mark or "empty" for mark in marks)
        table.note(f"{gaps:,} values are missing, written as {shown}")
    return frame


def _find(table: Table, wanted: Sequence[str]) -> list[str]:
    """Each item is a name, which may hold commas, or names joined by commas."""
    names = []
    for item in wanted:
        parts = [item] if table.lookup(item) else item.split(",")
        names += [table.find(part) for part in parts if part.strip()]
    return names


def _numeric(
    table: Table, clock: Clock, others: list[str], may_censor: bool
) -> list[str]:
    names = [name for name in others if table.is_numeric(name)]
    texts = [name for name in others if name not in names]
    if not names:
        raise _no_numbers(table, clock, texts, may_censor)
    if texts:
        shown = [_with_example(table, name) for name in texts]
        table.note(f"columns of text are left out: {', '.join(shown)}")
    return names


def _first_text(table: Table, name: str) -> str:
    return next(cell for cell in table.present(name) if not cells.readings(cell))


def _with_example(table: Table, name: str) -> str:
    """Show a cell of a column that the user may have taken for numbers."""
    cell = _first_text(table, name)
    is_like_number = cell[0].isdigit() or cell[0] in "<>≤≥="
    if is_like_number and not cells.is_dated(cell):
        return f"{name} (such as '{shorten(cell, 40)}')"
    return name


def _holds_limits(table: Table, name: str) -> bool:
    present = set(table.present(name))
    is_all = all(cells.is_limit(cell) or cells.readings(cell) for cell in present)
    return is_all and any(map(cells.is_limit, present))


def _no_numbers(
    table: Table, clock: Clock, texts: list[str], may_censor: bool
) -> JaxdelayError:
    problem = f"it has no numeric column beside the time, {title(clock)}."
    like_numbers = [name for name in texts if _with_example(table, name) != name]
    if texts:
        name = (like_numbers or texts)[0]
        index = table.column(name).index(_first_text(table, name))
        problem += f" In {table.describe_unreadable(name, index)}."
    if not like_numbers:
        return question(problem, repeats.COUNT)
    limits = [name for name in texts if _holds_limits(table, name)]
    written = [cell for name in limits for cell in table.present(name)]
    if not any(map(cells.readings, written)):
        return question(problem)
    answers = _as_missing(list(filter(cells.is_limit, written)))
    return question(problem, *answers, *[_CENSORED] * may_censor)


def _as_missing(written: list[str]) -> list[str]:
    marks = list(dict.fromkeys(written))
    if len(marks) > _MAX_MARKS:
        return []
    flags = [flag("missing", mark) for mark in marks]
    return [answer("To read all such cells as missing", *flags)]


def _not_numbers(
    table: Table,
    names: list[str],
    unreadable: dict[str, list[int]],
    limits: list[str],
    may_censor: bool,
) -> JaxdelayError:
    written = []
    for name, rows in unreadable.items():
        column = table.column(name)
        written += [column[index] for index in rows]
    answers = []
    name, rows = next(iter(unreadable.items()))
    if table.decimal and all(map(cells.readings, written)):
        other = "," if table.decimal == "." else "."
        answers.append(answer("For the other decimal mark", flag("decimal", other)))
    elif len(rows) < len(table.present(name)):
        more = [cell for n in limits for cell in table.present(n)]
        answers += _as_missing([*written, *filter(cells.is_limit, more)])
    if may_censor and all(map(cells.is_limit, written)):
        answers.append(_CENSORED)
    if sound := [name for name in names if name not in unreadable]:
        listing = sound if any("," in n for n in sound) else [",".join(sound)]
        flags = [flag("columns", item) for item in listing]
        answers.append(answer("To read only the other columns", *flags))
    problem = table.describe_unreadable(name, rows[0])
    if len(written) > 1:
        problem += f" ({len(written):,} cells cannot be read)"
    return question(f"{problem}.", *answers)


def add_up(table: Table, frame: pd.DataFrame, values: Floats) -> pd.DataFrame:
    """The sums, indexed by time. A sum with a missing part is missing."""
    has_gap = frame.isna().groupby(values).any()
    sums = frame.groupby(values).sum().mask(has_gap)
    table.note(f"added up {counted(len(frame), 'row')} at {counted(len(sums), 'time')}")
    partial = has_gap & frame.notna().groupby(values).any()
    if count := int(partial.sum().sum()):
        table.note(f"a missing part leaves {counted(count, 'sum')} missing")
    if count := sum(repeats.copies(table)):
        table.note(f"the sums include {counted(count, 'exact duplicate')}")
    return sums


def count_rows(table: Table, times: Times, wanted: Sequence[str]) -> pd.DataFrame:
    """The number of rows at each time, with 0 for the days or periods between."""
    if any(name.casefold() != COUNT for name in wanted):
        raise JaxdelayError(
            f"counting makes the single column '{COUNT}', so leave out columns"
        )
    values = _counted_times(times)
    counts = pd.Series(values).value_counts().sort_index()
    every = _every_time(values, times)
    if every is None:
        table.note("counted the rows at each time that occurs")
    else:
        counts = counts.reindex(every, fill_value=0)
        step = times.period if times.kind == "date" else "whole time"
        if times.days_apart > 1:
            step = "week"
        table.note(f"counted the rows of each {step}, and one with no row is 0")
    return pd.DataFrame({COUNT: counts.astype(float)})


def count_at(every: pd.Index, times: Times) -> pd.DataFrame:
    """The number of some of the rows, at `every` time that `count_rows` has found."""
    counts = pd.Series(_counted_times(times)).value_counts()
    return pd.DataFrame({COUNT: counts.reindex(every, fill_value=0).astype(float)})


def _counted_times(times: Times) -> Floats:
    return np.floor(times.values) if times.kind == "date" else times.values


def _every_time(values: Floats, times: Times) -> Floats | None:
    """Each day, period or whole number in the range of `values`, if they are such."""
    first, last = float(values.min()), float(values.max())
    if (values % 1).any():
        return None
    if last - first > grid.MAX_ROWS:
        raise JaxdelayError(
            f"the times from {times.show(first)} to {times.show(last)} are past the "
            f"limit of {grid.MAX_ROWS:,} to count"
        )
    if times.period == "day":
        return first + np.arange(0, last - first + 1, times.days_apart)
    starts = np.array(
        [
            periods.first_day(year, number, times.period, times.weeks or "iso")
            for year in range(dates.year_of(first) - 1, dates.year_of(last) + 2)
            for number in range(1, periods.HIGHEST[times.period] + 1)
        ]
    )
    return starts[(starts >= first) & (starts <= last)]
