"""A column of dates, and whether the day, the month or the year comes first."""

import itertools
import math
import re

import numpy as np

from jaxdelay.data import cells, dates, words, yearless
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import Hints, Part, Times, Zones, lacks_year, time_flag
from jaxdelay.data.dates import Order, WrittenDate
from jaxdelay.data.table import Table

_ORDERS: tuple[Order, Order] = ("day", "month")
_ANSWERS = {
    "day": answer("If the day is first (dayfirst=True)", flag("dayfirst")),
    "month": answer("If the month is first (dayfirst=False)", flag("monthfirst")),
}
COMPACT = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:\.0)?")
# These are dates only in a column that is named or declared so.
_YEAR_LAST = re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)")
_SIX_DIGITS = re.compile(r"(\d\d)([0-3]\d)(\d\d)")
_DAY_AND_MONTH = re.compile(r"(0[1-9]|[12]\d|3[01])\.(0[1-9]|1[0-2])")


def spell_out(part: Part, column: list[str]) -> list[str]:
    """The column, with separators put into dates such as 20200315."""
    patterns = [COMPACT]
    if part.role in ("date", "yearfirst") or words.unit_of(part.name) == "date":
        patterns += [_YEAR_LAST, _SIX_DIGITS, _DAY_AND_MONTH]
    present = [cell for cell in column if cell]
    for pattern in patterns:
        if cells.mostly(pattern.fullmatch, present):
            matches = map(pattern.fullmatch, column)
            return ["/".join(match.groups()) if match else "" for match in matches]
    return column


def read_spans(table: Table, part: Part, column: list[str], hints: Hints) -> Times:
    """Weeks that are named by one of their days, or ranges of dates."""
    days = [dates.date_of_span(cell) or cell for cell in column]
    example = next(filter(dates.date_of_span, column))
    table.note(f"'{example}' is read as {dates.date_of_span(example)}, and so on")
    times = read_dates(table, part, days, hints)
    if not (np.diff(times.values[~np.isnan(times.values)]) % 7).any():
        times.days_apart = 7
    return times


def read_dates(table: Table, part: Part, column: list[str], hints: Hints) -> Times:
    found = [dates.split_date(cell) for cell in column]
    if hints.counting:
        found = [date and date.without_zone() for date in found]
    times = _read_instants(table, part, column, found, hints)
    if any(date and date.local_time is not None for date in found):
        known = np.flatnonzero(~np.isnan(times.values))
        written = [date for index in known if (date := found[index])]
        utc = times.values[known]
        midnights = np.round(utc - [date.time_of_day for date in written])
        local = midnights + [date.without_zone().time_of_day for date in written]
        times.zones = Zones(utc, local) if len(known) else None
        if len(np.unique(np.round((local - utc) * dates.SECONDS_PER_DAY))) > 1:
            table.note("the time zone varies, and times are the true time elapsed")
    return times


def _read_instants(
    table: Table,
    part: Part,
    column: list[str],
    found: list[WrittenDate | None],
    hints: Hints,
) -> Times:
    has_years = not cells.mostly(lacks_year, [cell for cell in column if cell])
    if not has_years and part.role is None:
        _require_days(table, part.name, column, found)
    if part.role == "yearfirst":
        table.note("dates have the year first")
        return Times(_convert(found, "year", True), "date", order="year")
    readings = {order: _convert(found, order, has_years) for order in _ORDERS}
    if has_years and hints.order is None:
        _require_year_last(table, part.name, found, readings)
    if np.array_equal(readings["day"], readings["month"], equal_nan=True):
        times = Times(readings["day"], "date")
    else:
        times = _in_best_order(table, part.name, readings, hints.order)
    if not has_years:
        yearless.give_year(table, times, hints)
    return times


def _convert(found: list[WrittenDate | None], order: Order, has_years: bool) -> Floats:
    convert = dates.to_days if has_years else yearless.in_leap_year
    return np.array([convert(date, order) for date in found], float)


def _in_best_order(
    table: Table, name: str, readings: dict[Order, Floats], given: Order | None
) -> Times:
    """The given order, or the one under which more of the dates exist."""
    failures = {order: int(np.isnan(readings[order]).sum()) for order in _ORDERS}
    best = min(_ORDERS, key=failures.__getitem__)
    if given is None and failures["day"] == failures["month"]:
        by_day, by_month = (np.nan_to_num(readings[order]) for order in _ORDERS)
        index = int(np.argmax(by_day != by_month))
        raise question(
            f"{table.place(index, name)}: '{table.column(name)[index]}' is ambiguous, "
            "with either the day or the month first.",
            *_ANSWERS.values(),
        )
    order = given or best
    table.note(f"dates have the {order} first")
    remedies = [_ANSWERS[best]] if failures[order] and not failures[best] else []
    return Times(readings[order], "date", order=order, remedies=remedies)


def _require_year_last(
    table: Table,
    name: str,
    found: list[WrittenDate | None],
    readings: dict[Order, Floats],
) -> None:
    """Ask about 20-03-15, 20-03-16, which with the year last lie a year apart."""
    short = [d for d in dict.fromkeys(found) if d and d.has_year and not d.month]
    if len(short) < 2 or any(len(date.numbers[0]) != 2 for date in short):
        return
    if any(math.isnan(dates.to_days(date, "year")) for date in short):
        return
    pairs = list(itertools.pairwise(date.numbers for date in short))
    new_years = sum(before[2] != after[2] for before, after in pairs)
    # Yearly data are dated at the start or the end of a month.
    is_yearly = {date.numbers[0] for date in short} <= {"01", "30", "31"}
    if 2 * new_years <= len(pairs) or is_yearly:
        return
    index = found.index(short[0])
    fewest = min(np.isnan(values).sum() for values in readings.values())
    raise question(
        f"{table.place(index, name)}: '{table.column(name)[index]}' is ambiguous, "
        "with the year either first or last.",
        answer("If the year is first", time_flag([Part(name, "yearfirst")])),
        *(_ANSWERS[o] for o in _ORDERS if np.isnan(readings[o]).sum() == fewest),
    )


def _require_days(
    table: Table, name: str, column: list[str], found: list[WrittenDate | None]
) -> None:
    """Ask about Jan-20, Feb-20, which is how spreadsheets show months of 2020."""
    named = [date for date in dict.fromkeys(found) if date and date.month]
    if len(named) < 2 or any(len(date.numbers[0]) != 2 for date in named):
        return
    pairs = list(itertools.pairwise(date.numbers for date in named))
    if 2 * sum(before == after for before, after in pairs) < len(pairs):
        return
    index = found.index(named[0])
    raise question(
        f"{table.place(index, name)}: the number in '{column[index]}' is ambiguous.",
        answer("If it is the year", time_flag([Part(name, "month")])),
        answer("If it is the day", time_flag([Part(name, "day")])),
    )
