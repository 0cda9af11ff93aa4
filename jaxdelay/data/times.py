"""A table's clock: plain numbers, dates in common spellings, or dates spread over columns."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdelay.data import cells
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten

# Times are floats: the number itself, or days since 1970 for a date.
_EPOCH = datetime.datetime(1970, 1, 1)
_DATE_NAMES = ("date", "datum", "data", "fecha", "datetime", "timestamp")
_TIME_NAMES = ("time", "t", "day", "days", "week", "weeks", "month", "year", "years")
USUAL_NAMES = _DATE_NAMES + _TIME_NAMES
_MONTHS = (
    "jan",
    "feb",
    "mar",
    "apr",
    "may",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct",
    "nov",
    "dec",
)
_CLOCK = re.compile(r",?[t ](\d\d?:\d\d.*)$")
_WEEKS = ("week", "wk", "woche", "kw", "semaine", "semana", "settimana")


def time_columns(table: Table, time: str | Sequence[str] | None) -> list[str]:
    if isinstance(time, str) and not any(
        name.casefold() == time.strip().casefold() for name in table.names
    ):
        time = re.split(r"[+,]", time)
    if time is not None:
        names = [
            table.find(name) for name in ([time] if isinstance(time, str) else time)
        ]
        if not 1 <= len(names) <= 3:
            raise JaxdelayError(
                "time must name one column, or year+week, year+month or year+month+day"
            )
        return names
    named = {name.casefold(): name for name in table.names}
    dated = [name for name in table.names if _holds_dates(table, name)]
    options = [[name] for name in dated if not re.fullmatch(r"column\d+", name)]
    options = options or [[named[key]] for key in _DATE_NAMES if key in named]
    for keys in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        options = options or (
            [[named[key] for key in keys]] if named.keys() >= set(keys) else []
        )
    options = (
        options
        or [[named[key]] for key in _TIME_NAMES if key in named]
        or [[name] for name in dated]
    )
    if len(options) != 1:
        choices = shorten(
            ", ".join([option[0] for option in options] or table.names), 200
        )
        raise JaxdelayError(
            f"which column is the time? Give time (--time), from: {choices}"
        )
    return options[0]


def _holds_dates(table: Table, name: str) -> bool:
    first = table.present(name)[:200]
    return 2 * sum(map(cells.is_date, first)) > len(first)


def read_times(
    table: Table, names: list[str], dayfirst: bool | None, weeks: str | None
) -> tuple[np.ndarray, bool]:
    """The time of each row, and whether the times are dates."""
    columns = [table.cells(name) for name in names]
    for name, column in zip(names, columns, strict=True):
        for row, cell in zip(table.rows, column, strict=True):
            if not cells.is_value(cell) and not (
                len(names) > 1 and cell[:3].lower() in _MONTHS
            ):
                problem = (
                    f"'{shorten(cell, 40)}' is not a time"
                    if cell
                    else "the time is missing"
                )
                raise JaxdelayError(f"line {row.line}, column {name}: {problem}")
    if len(names) > 1:
        parts = [[_whole(cell) for cell in column] for column in columns]
        if len(names) == 2 and any(word in names[1].casefold() for word in _WEEKS):
            return _weeks(table, parts[0], parts[1], weeks), True
        return _checked(
            table,
            names,
            [_days(*part, *[1] * (3 - len(part))) for part in zip(*parts, strict=True)],
        ), True
    (column,) = columns
    if all(
        matches := list(map(re.compile(r"(\d{4})[- ]?[wW](\d\d?)").fullmatch, column))
    ):
        years, counts = (
            [int(match[group]) for match in matches if match] for group in (1, 2)
        )
        return _weeks(table, years, counts, weeks), True
    compact = all(re.fullmatch(r"(1[89]|20)\d\d[01]\d[0-3]\d", cell) for cell in column)
    if compact or (not cells.are_plain(column) and any(map(cells.is_date, column))):
        return _dates(table, names[0], column, dayfirst), True
    numbers = _checked(table, names, list(table.numbers(names[0])))
    if (
        names[0].casefold() in _DATE_NAMES
        and numbers.min() > 15_000
        and numbers.max() < 75_000
    ):
        table.notes.append(f"{names[0]} holds a spreadsheet's serial dates")
        return numbers - 25569, True
    return numbers, False


def _whole(cell: str) -> int:
    value = (
        _MONTHS.index(cell[:3].lower()) + 1
        if cell[:3].lower() in _MONTHS
        else cells.readings(cell).get(".", 0)
    )
    return int(value) if value == int(value) and 0 < value < 10_000 else 0


def _days(year: int, month: int, day: int) -> float:
    try:
        return float((datetime.datetime(year, month, day) - _EPOCH).days)
    except (ValueError, OverflowError):
        return np.nan


def _checked(table: Table, names: list[str], times: list[float]) -> np.ndarray:
    for bad in np.flatnonzero(np.isnan(times))[:1]:
        written = " ".join(table.cells(name)[bad] for name in names)
        raise JaxdelayError(
            f"line {table.rows[bad].line}, column {'+'.join(names)}: '{written}' is not a valid time"
        )
    return np.array(times, float)


def parse_date(text: str, dayfirst: bool) -> float:
    """NaN if the text is no date. A time with a zone is taken to UTC."""
    text = text.lower()
    if clock := _CLOCK.search(text):
        return _day(text[: clock.start()], dayfirst) + _time_of_day(clock[1])
    return _day(text, dayfirst)


@functools.lru_cache(maxsize=2**12)
def _time_of_day(text: str) -> float:
    try:
        return pd.Timestamp(f"1970-01-01 {text.upper()}").timestamp() / 86400
    except ValueError:
        return np.nan


@functools.lru_cache(maxsize=2**12)
def _day(text: str, dayfirst: bool) -> float:
    numbers = re.findall(r"[0-9]+", text)
    month = [index + 1 for index, name in enumerate(_MONTHS) if name in text]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if (
        not numbers
        or max(map(len, numbers)) > 4
        or len(numbers) + len(month) not in (2, 3)
    ):
        return np.nan
    year_first = len(numbers[0]) == 4
    year = numbers.pop(0 if year_first else -1)
    rest = [*month, *map(int, numbers)]
    if len(year) not in (2, 4) or (len(rest) == 1 and len(year) == 2):
        return np.nan
    if dayfirst and not month and not year_first:
        rest.reverse()
    century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
    return _days(century + int(year), *[*rest, 1][:2])


def _dates(
    table: Table, name: str, column: list[str], dayfirst: bool | None
) -> np.ndarray:
    by_day, by_month = (
        [parse_date(cell, first) for cell in column] for first in (True, False)
    )
    if np.array_equal(by_day, by_month, equal_nan=True):
        return _checked(table, [name], by_day)
    failures = np.isnan(by_day).sum(), np.isnan(by_month).sum()
    if dayfirst is None and failures == (0, 0):
        place = int(np.flatnonzero(np.not_equal(by_day, by_month))[0])
        raise JaxdelayError(
            f"line {table.rows[place].line}, column {name}: '{column[place]}' is ambiguous, with either the day or "
            "the month first. Give dayfirst=True or False (--dayfirst or --monthfirst)"
        )
    dayfirst = bool(failures[0] <= failures[1]) if dayfirst is None else dayfirst
    table.notes.append(f"dates have the {'day' if dayfirst else 'month'} first")
    return _checked(table, [name], by_day if dayfirst else by_month)


def _weeks(
    table: Table, years: list[int], weeks: list[int], system: str | None
) -> np.ndarray:
    """The first day of each week. In both systems week 1 holds 4 January; MMWR weeks start on Sunday."""

    def start(year: int, week: int, shift: int) -> float:
        first, following = (
            day - (day + shift) % 7
            for day in (_days(year, 1, 4), _days(year + 1, 1, 4))
        )
        return (
            first + 7 * (week - 1)
            if week > 0 and first + 7 * (week - 1) < following
            else np.nan
        )

    shifts = {
        name: shift
        for name, shift in (("iso", 3), ("mmwr", 4))
        if system in (None, name)
    }
    options = {
        name: np.array([start(*pair, s) for pair in zip(years, weeks, strict=True)])
        for name, s in shifts.items()
    }
    valid = {name: days for name, days in options.items() if not np.isnan(days).any()}
    if not valid:
        bad = max(int(np.argmax(np.isnan(days))) for days in options.values())
        raise JaxdelayError(
            f"line {table.rows[bad].line}: {years[bad]} has no week {weeks[bad]} in this calendar"
        )
    if len(valid) == 2 and np.ptp(valid["iso"] - valid["mmwr"]):
        valid = {
            name: days
            for name, days in valid.items()
            if (np.diff(np.unique(days)) == 7).all()
        }
        if len(valid) != 1:
            raise JaxdelayError(
                "ISO and MMWR weeks space these rows differently. Give weeks='iso' or 'mmwr' (--weeks)"
            )
    name = next(iter(valid))
    table.notes.append(f"weeks are {name.upper()} weeks, each at its first day")
    return valid[name]


def moment(option: str, value: Any) -> float:
    """A date that the caller gave, in days since 1970."""
    text = value.isoformat() if isinstance(value, datetime.date) else str(value)
    days = parse_date(text, True)
    if not cells.is_date(text) or np.isnan(days) or days != parse_date(text, False):
        raise JaxdelayError(
            f"{option} must be a date written as 2020-03-01, not {value!r}"
        )
    return days


def show(days: float) -> str:
    # A time zone can take a date outside the years that datetime holds.
    return (
        str(np.datetime64(round(days * 86400), "s"))
        .replace("T", " ")
        .removesuffix(" 00:00:00")
    )
