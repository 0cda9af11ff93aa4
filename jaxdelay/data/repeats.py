"""Rows that share a time: copies, several series, or a row for each case."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import cells, dates, rows, words
from jaxdelay.data.advice import answer, counted, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import Clock, Part, Times, named_calendar, time_flag, title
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


def require_distinct(table: Table, clock: Clock, times: Times) -> None:
    repeated = pd.Index(times.values).duplicated()
    if not repeated.any():
        return
    when = times.values[repeated][0]
    first, second = np.flatnonzero(times.values == when)[:2].tolist()
    raise question(
        f"the time {times.show(when)} repeats, on lines {table.rows[first].line} "
        f"and {table.rows[second].line}.",
        *_answers(table, clock, times.values, first),
    )


def _answers(table: Table, clock: Clock, values: Floats, example: int) -> list[str]:
    if finer := _finer_clock(table, clock):
        added = title([part for part in finer if part not in clock])
        return [answer(f"If {added} is part of the time", time_flag(finer))]
    others = [name for name in table.names if Part(name) not in _bare(clock)]
    numeric = [name for name in others if table.is_numeric(name)]
    keys = find_keys(table, _key_candidates(table, others, numeric, values), values)
    is_list = lists_cases(table, clock)
    answers = []
    if keys and set(numeric) - set(keys) - set(_serials(table, numeric)):
        answers.append(choose_series(table, keys, example))
    # Adding across keys could add cases to deaths, so it is not offered.
    if not answers and set(numeric) - set(_serials(table, numeric)):
        answers.append(SUM)
    if is_list or not keys or not answers:
        answers.append(COUNT)
    return answers


def _bare(clock: Clock) -> Clock:
    return [Part(part.name) for part in clock]


def choose_series(table: Table, keys: Sequence[str], example: int) -> str:
    flags = [flag("where", f"{key}={table.column(key)[example]}") for key in keys]
    purpose = f"The rows differ in {' and '.join(keys)}. To choose one series"
    return answer(purpose, *flags)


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


def _is_time_of_day(cell: str) -> bool:
    return dates.duration(cell) < 1


def _key_candidates(
    table: Table, others: list[str], numeric: list[str], values: Floats
) -> list[str]:
    """Columns that could label series: text before numbers, few labels before many."""
    most_at_once = max(collections.Counter(values.tolist()).values())
    sizes = {name: len(set(table.column(name))) for name in others}
    half = len(values) / 2
    texts = [
        name
        for name in others
        if name not in numeric and sizes[name] <= max(half, most_at_once)
    ]
    numbers = [name for name in numeric if sizes[name] <= max(half, 2)]
    return [
        *sorted(texts, key=sizes.__getitem__),
        *sorted(numbers, key=sizes.__getitem__),
    ]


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
    others = [name for name in table.names if Part(name) not in _bare(clock)]
    named = [name for name in _serials(table, others) if not name.startswith("column")]
    return bool(named) or not any(map(table.is_numeric, others))
