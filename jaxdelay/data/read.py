"""`read_data`: a file's numeric columns, indexed by model time."""

import datetime
import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxdelay.data import (
    cells,
    dates,
    footnotes,
    limits,
    repeats,
    rows,
    series,
    span,
    totals,
    untimed,
    values,
    wide,
    words,
)
from jaxdelay.data.advice import counted, naming
from jaxdelay.data.clock import (
    Clock,
    Hints,
    Times,
    find_clock,
    mentioned_names,
    other_columns,
    parse_clock,
)
from jaxdelay.data.periods import WeekSystem
from jaxdelay.data.span import Span
from jaxdelay.data.table import Table, read_table
from jaxdelay.data.times import read_times
from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.files import PathLike

Moment = str | float | datetime.date | np.datetime64


def read_data(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    origin: Moment | None = None,
    unit: str | float | None = None,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    combine: str | None = None,
    by: str | None = None,
    cumulative: Sequence[str] | str = (),
    censored: bool = False,
) -> pd.DataFrame:
    """Read CSV, TSV, spaced text or xlsx.

    What is ambiguous is an error that lists the flags to settle it. Each flag is the
    argument of the same name.

    Args:
        path: The file.
        time: The time column, or several joined as in "year+week". A name may say
            what its column counts, as in "year+period:month".
        where: Keep the rows that have these values, by column.
        columns: The columns to read; by default all that are numeric.
        start, end: The first and last time to keep, as the file writes times, or
            as 2020-03-01 if they are dates.
        origin: The time that becomes 0. By default numbers stay as they are, and
            dates count from the earliest row.
        unit: One unit of model time: a number, or for dates one of hours, days,
            weeks, months and years.
        dayfirst: Whether 01/02/2020 is in February.
        weeks: "iso" or "mmwr". It also says that 2020-03 or 202003 is a week.
        decimal: "." or ",".
        missing: Further marks for a missing value, such as "-999".
        encoding: The text encoding, if the guess is wrong.
        sheet: The sheet of a workbook.
        combine: "sum" adds up the rows of one time. "count" counts them into a
            column of that name, where a day with no row is 0.
        by: A column whose values split the others, as into cases[child] and
            cases[adult].
        cumulative: Columns of running totals, to difference. Their first row is then
            missing.
        censored: Whether to keep cells such as <50 as limits. Those of `cases` go to
            the column `cases<`, or `cases<=`, `cases>` or `cases>=`.

    Returns:
        A DataFrame of floats in time order. Its `attrs["notes"]` says how the file
        was read. If the file has dates, `attrs["calendar"]` has the date of time 0 and
        the days in a unit.

    >>> text = "Date;Cases\\n14.03.2020;12\\n13.03.2020;7\\n"
    >>> _ = pathlib.Path("cases.csv").write_text(text)
    >>> jd.read_data("cases.csv")["Cases"].to_dict()
    {0.0: 7.0, 1.0: 12.0}
    """
    frame = read_in_file_order(
        path,
        time,
        where=where,
        columns=columns,
        start=start,
        end=end,
        origin=origin,
        unit=unit,
        dayfirst=dayfirst,
        weeks=weeks,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        sheet=sheet,
        combine=combine,
        by=by,
        censored=censored,
    )
    if not frame.index.is_monotonic_increasing:
        frame.attrs["notes"].append("the rows were put in time order")
    frame = frame.sort_index()
    if not cumulative:
        return frame
    with naming(path):
        return series.differenced(frame, list(map(str, _listed(cumulative))))


def read_in_file_order(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    origin: Moment | None = None,
    unit: str | float | None = None,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    combine: str | None = None,
    by: str | None = None,
    censored: bool = False,
) -> pd.DataFrame:
    """The same, with the rows as the file has them."""
    require_known("decimal mark", [decimal or "."], (".", ","))
    require_known("kind of weeks", [weeks or "iso"], ("iso", "mmwr"))
    require_known("way to combine rows", [combine or "sum"], ("sum", "count"))
    combine = combine or None
    hints = Hints(
        order=_order(dayfirst),
        weeks=cast(WeekSystem | None, weeks or None),
        origin=_as_text("origin", origin),
        start=_as_text("start", start),
        end=_as_text("end", end),
        counting=combine == "count",
    )
    wanted = [] if columns is None else list(map(str, _listed(columns)))
    with naming(path):
        table = _open(path, time, encoding, sheet)
        table.decimal = decimal
        table.missing = frozenset(
            cells.clean(str(mark)).lower() for mark in _listed(missing)
        )
        _note_unused_marks(table)
        _remove_footnotes(table, where or {})
        clock = _choose_rows(table, time, where or {}, combine, by)
        times = read_times(table, clock, hints)
        _note_unused_hints(table, times, hints)
        kept = span.read_range(times, hints)
        untimed.settle(table, clock, times, kept, combine)
        choice = _Choice(wanted, combine, _group_column(table, clock, by), censored)
        if combine == "count":
            frame = _count_rows(table, times, choice)
            frame = frame[_in_range(table, frame.index.to_numpy(), times, kept)]
        else:
            frame = _read_rows(table, clock, times, kept, choice)
        frame.index, calendar = span.model_time(
            table, clock, times, frame.index.to_numpy(), hints, unit
        )
    frame.attrs["notes"] = table.notes
    if calendar:
        frame.attrs["calendar"] = calendar
    return frame


class _Choice(NamedTuple):
    """What to make of the columns beside the time."""

    wanted: list[str]
    combine: str | None
    by: str | None
    censored: bool


def _group_column(table: Table, clock: Clock, by: str | None) -> str | None:
    if not by:
        return None
    if (name := table.find(by)) not in other_columns(table, clock):
        raise JaxdelayError(f"by cannot be {name}, which is the time")
    return name


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _order(dayfirst: bool | None) -> dates.Order | None:
    if dayfirst is None:
        return None
    return "day" if dayfirst else "month"


def _as_text(option: str, value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str | np.datetime64 | pd.Period):
        return cells.clean(str(value))
    number = finite(option, value)
    return cells.Exact(int(number) if isinstance(value, numbers.Integral) else number)


def _open(
    path: PathLike,
    time: str | Sequence[str] | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """The table, whose header is expected to name the time."""
    if not time:
        return read_table(path, words.is_time_name, encoding, sheet)
    # A column's name that is itself a date marks a wide table, not the time.
    names = {name for name in mentioned_names(time) if not cells.is_value(name)}
    return read_table(path, lambda name: name.casefold() in names, encoding, sheet)


def _remove_footnotes(table: Table, where: Mapping[str, object]) -> None:
    """Read 12* as 12, unless `missing` or `where` names the cell with its mark."""
    flags = footnotes.has_flags(table.names)
    chosen = [value for values in where.values() for value in _listed(values)]
    spared = table.missing | {cells.clean(str(value)).lower() for value in chosen}
    found = []
    for position in range(len(table.names)):
        found += footnotes.remove(table.rows, position, flags, spared)
    if found:
        line, cell = min(found)
        table.note(
            f"footnote marks are passed over in {counted(len(found), 'cell')}, "
            f"from line {line}: '{cell}' is read as {footnotes.bare(cell)}"
        )


def _choose_rows(
    table: Table,
    time: str | Sequence[str] | None,
    where: Mapping[str, object],
    combine: str | None,
    by: str | None,
) -> Clock:
    """Leave the table with the rows of data that match `where`, and give its clock."""
    if table.time_names:
        clock = wide.parse_clock(time)
        wide.keep_data(table)
    else:
        clock = find_clock(table) if time is None else parse_clock(table, time)
        rows.keep_data(table, clock, counting=combine == "count")
        if combine != "count":
            rows.fill_down(table, clock)
    for name, accepted in where.items():
        rows.select(table, table.find(name), _listed(accepted))
    if table.time_names:
        wide.turn(table, combine, table.find(by) if by else None)
    return clock


def _count_rows(table: Table, times: Times, choice: _Choice) -> pd.DataFrame:
    frame = values.count_rows(table, times, choice.wanted)
    if choice.by is None:
        return frame
    counts = {
        label: values.count_at(frame.index, replace(times, values=times.values[chosen]))
        for label, chosen in series.groups(table, choice.by).items()
    }
    return series.side_by_side(table, counts)


def _read_rows(
    table: Table, clock: Clock, times: Times, kept: Span, choice: _Choice
) -> pd.DataFrame:
    """The values of the rows in range, indexed by the file's own times."""
    inside = _in_range(table, times.values, times, kept)
    table.keep(inside)
    times.values = times.values[inside]
    if choice.combine is None:
        repeats.drop_copies(table, times)
    everything = {"": np.ones(len(table.rows), bool)}
    groups = series.groups(table, choice.by) if choice.by else everything

    def part(chosen: cells.Mask) -> tuple[Table, Times]:
        own_rows = list(itertools.compress(table.rows, chosen))
        return replace(table, rows=own_rows), replace(
            times, values=times.values[chosen]
        )

    for own_table, own_times in map(part, groups.values()):
        if choice.combine is None:
            repeats.require_distinct(own_table, clock, own_times, not choice.by)
    frame = _read_values(table, clock, choice)
    frames = {
        label: _at_each_time(*part(chosen), clock, frame[chosen], choice.combine)
        for label, chosen in groups.items()
    }
    return series.side_by_side(table, frames) if choice.by else frames[""]


def _read_values(table: Table, clock: Clock, choice: _Choice) -> pd.DataFrame:
    others = [name for name in other_columns(table, clock) if name != choice.by]
    if not choice.censored:
        may_censor = choice.combine is None
        return values.read_values(table, clock, others, choice.wanted, may_censor)
    if choice.combine:
        raise JaxdelayError(
            "limits cannot be added up, so censored does not go with combine. "
            "Keep the parts apart with by"
        )
    signs = limits.take_signs(table, others)
    frame = values.read_values(table, clock, others, choice.wanted)
    return limits.set_apart(table, frame, signs)


def _at_each_time(
    table: Table, times: Times, clock: Clock, frame: pd.DataFrame, combine: str | None
) -> pd.DataFrame:
    if combine is None:
        return frame.set_axis(times.values)
    added = totals.rows_to_add(table, other_columns(table, clock), frame, times.values)
    table.keep(added)
    return values.add_up(table, frame[added], times.values[added])


def _in_range(
    table: Table, moments: cells.Floats, times: Times, kept: Span
) -> cells.Mask:
    inside = kept.holds(moments, times.zones)

    def extent(chosen: cells.Floats) -> str:
        return f"from {times.show(chosen.min())} to {times.show(chosen.max())}"

    if not inside.any():
        raise JaxdelayError(
            f"no row lies between start and end: the times run {extent(moments)}"
        )
    if np.isfinite([kept.first, kept.after]).any():
        share = f"{inside.sum():,} of {len(inside):,} rows"
        table.note(f"{share} are in the range, {extent(moments[inside])}")
    return inside


def _note_unused_marks(table: Table) -> None:
    if not table.missing and not table.decimal:
        return
    written = {cell for row in table.rows for cell in row.cells}
    marked = {cell.lower() for cell in written if table.is_marked(cell)}
    marked_numbers = {value for c in marked for value in cells.readings(c).values()}
    for mark in sorted(table.missing - marked):
        if marked_numbers.isdisjoint(cells.readings(mark).values()):
            table.note(f"missing has no effect for '{mark}', which no cell holds")
    texts = (cell for cell in written if not isinstance(cell, cells.Exact))
    has_marks = any(set(cell) & set(".,") and cells.readings(cell) for cell in texts)
    if table.decimal and not has_marks:
        table.note("decimal has no effect, since no number is written with a mark")


def _note_unused_hints(table: Table, times: Times, hints: Hints) -> None:
    if hints.weeks and times.weeks is None:
        table.note("weeks has no effect, since the time is not a year and a week")
    if hints.order and times.order != hints.order:
        table.note("dayfirst has no effect on the rows, whose times have one reading")
