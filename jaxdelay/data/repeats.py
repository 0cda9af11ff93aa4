"""Rows that share a time: copies, several series, or a row for each case."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import cells, dates, periods, rows, words
from jaxdelay.data.advice import answer, counted, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import (
    Clock,
    Part,
    Times,
    fits,
    named_calendar,
    other_columns,
    part_number,
    time_flag,
    title,
)
from jaxdelay.data.table import Table

COUNT = answer("If each row is one case, to count them", flag("combine", "count"))
SUM = answer("If the rows are parts of one total", flag("combine", "sum"))

_SERIAL_WORDS = frozenset({"id", "no", "nr", "patient", "record", "column"})
_MAX_KEYS = 30  # columns that are tried as keys


def drop_copies(table: Table, times: Times) -> None:
    """Keep the first of the rows that are the same in every cell."""
    if pd.Index(times.values).is_unique:
        return
    is_copy = copies(table)
    if not any(is_copy):
        return
    line = table.rows[is_copy.index(True)].line
    table.note(
        f"left out {counted(sum(is_copy), 'row')}, from line {line}, as an exact "
        "duplicate of an earlier row (combine would add or count each)"
    )
    table.keep(not copy for copy in is_copy)
    times.values = times.values[~np.array(is_copy)]


def copies(table: Table) -> list[bool]:
    """Whether each row equals an earlier one."""
    seen = set()
    is_copy = []
    for row in table.rows:
        content = tuple(map(row.cell, range(len(table.names))))
        is_copy.append(content in seen)
        seen.add(content)
    return is_copy


def require_distinct(table: Table, clock: Clock, times: Times, may_split: bool) -> None:
    """`may_split` says whether the error may offer the option `by`."""
    repeated = pd.Index(times.values).duplicated()
    if not repeated.any():
        return
    when = times.values[repeated][0]
    first, second = np.flatnonzero(times.values == when)[:2].tolist()
    raise question(
        f"the time {times.show(when)} repeats, on lines {table.rows[first].line} "
        f"and {table.rows[second].line}.",
        *_answers(table, clock, times.values, first, may_split),
    )


def _answers(
    table: Table, clock: Clock, values: Floats, example: int, may_split: bool
) -> list[str]:
    if finer := _finer_clock(table, clock):
        added = title([part for part in finer if part not in clock])
        return [answer(f"If {added} is part of the time", time_flag(finer))]
    others = other_columns(table, clock)
    numeric = list(filter(table.is_numeric, others))
    labels = _text_labels(table, [n for n in others if n not in numeric], values)
    keys = find_keys(table, labels + _numeric_labels(table, numeric), values)
    measures = set(numeric) - set(keys) - set(_serials(table, numeric))
    if not measures:
        return [COUNT]
    within_year = _unknown_units(table, clock, numeric, values)
    if keys:
        series = choose_series(table, keys, example)
        if lists_cases(table, clock):
            return [series, COUNT]
        split = answer("For a column of each", flag("by", keys[0]))
        return [series, *within_year, *[split] * (may_split and len(keys) == 1)]
    if within_year and not lists_cases(table, clock):
        return within_year
    if lists_cases(table, clock):
        return [COUNT, _add_up(table, labels, example)]
    return [_add_up(table, labels, example), COUNT]


def _add_up(table: Table, labels: Sequence[str], example: int) -> str:
    """A sum within one series, since one across series could add cases to deaths."""
    if not labels:
        return SUM
    flags = [*_where(table, labels, example), flag("combine", "sum")]
    return answer(f"{_series_purpose(labels)}, and add up its rows", *flags)


def _bare(clock: Clock) -> Clock:
    return [Part(part.name) for part in clock]


def _series_purpose(keys: Sequence[str]) -> str:
    return f"The rows differ in {' and '.join(keys)}. To choose one series"


def _where(table: Table, keys: Sequence[str], example: int) -> list[str]:
    return [flag("where", f"{key}={table.column(key)[example]}") for key in keys]


def choose_series(table: Table, keys: Sequence[str], example: int) -> str:
    """The advice to keep the series that the row `example` is in."""
    return answer(_series_purpose(keys), *_where(table, keys, example))


def _finer_clock(table: Table, clock: Clock) -> Clock:
    """The clock with further columns of the calendar, if the table has them."""
    for strict in (True, False):
        calendar = named_calendar(table, strict)
        added = [part for part in calendar if part not in _bare(clock)]
        varies = any(len(set(table.present(part.name))) > 1 for part in added)
        if set(_bare(clock)) < set(calendar) and varies:
            return calendar
    if len(clock) == 1 and cells.mostly(dates.is_date, table.present(clock[0].name)):
        for name in table.names:
            present = table.present(name)
            if len(set(present)) > 1 and cells.mostly(_is_time_of_day, present):
                return [*clock, Part(name)]
    return []


def _unknown_units(
    table: Table, clock: Clock, numeric: list[str], values: Floats
) -> list[str]:
    """Advice to add a column that may number the parts of each year."""
    is_year = len(clock) == 1 and words.unit_of(clock[0].name) == "year"
    if not is_year or len(numeric) < 2:
        return []
    for name in numeric[:_MAX_KEYS]:
        if not fits(table, name, periods.HIGHEST["day"]):
            continue
        numbers = np.unique([part_number(cell) or 0 for cell in table.column(name)])
        steps = np.diff(numbers)
        counts_up = 2 * (steps == 1).sum() >= max(len(steps), 1)
        if counts_up and find_keys(table, [name], values):
            finer = time_flag([*clock, Part(name)])
            return [answer(f"If {name} is part of the time", finer)]
    return []


def _is_time_of_day(cell: str) -> bool:
    return dates.duration(cell) < 1


def _few_values(table: Table, names: list[str], most: float) -> list[str]:
    """The columns with from two to `most` values, those with the fewest first."""
    sizes = {name: len(set(table.column(name))) for name in names}
    return sorted((n for n in names if 1 < sizes[n] <= most), key=sizes.__getitem__)


def _text_labels(table: Table, names: list[str], values: Floats) -> list[str]:
    """The columns that could name series: not those that name each row."""
    most_at_once = max(collections.Counter(values.tolist()).values())
    return _few_values(table, names, max(len(values) - 1, most_at_once))


def _numeric_labels(table: Table, names: list[str]) -> list[str]:
    """The columns that could number series, each of two rows or more."""
    return _few_values(table, names, len(table.rows) / 2)


def find_keys(table: Table, candidates: list[str], values: Floats) -> list[str]:
    """The fewest of the earliest candidates that tell the rows of each time apart."""
    varied = [name for name in candidates if len(set(table.column(name))) > 1]
    columns = {
        name: [rows.key(table, cell) for cell in table.column(name)]
        for name in varied[:_MAX_KEYS]
    }

    def separate(names: list[str]) -> bool:
        labels = zip(values.tolist(), *(columns[name] for name in names), strict=True)
        return len(set(labels)) == len(values)

    keys: list[str] = []
    for name in columns:
        keys.append(name)
        if separate(keys):
            break
    else:
        return []
    for name in keys[:-1]:
        fewer = [key for key in keys if key != name]
        if separate(fewer):
            keys = fewer
    return sorted(keys, key=table.names.index)


def _serials(table: Table, names: list[str]) -> list[str]:
    """The columns that number the rows, such as "case_id"."""
    return [
        name
        for name in names
        if not _SERIAL_WORDS.isdisjoint(words.name_words(name))
        and len(set(table.column(name))) == len(table.rows)
    ]


def lists_cases(table: Table, clock: Clock) -> bool:
    """Whether the table looks like a line list: numbered rows, or no numbers at all."""
    others = other_columns(table, clock)
    named = [name for name in _serials(table, others) if not name.startswith("column")]
    return bool(named) or not any(map(table.is_numeric, others))
