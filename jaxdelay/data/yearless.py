"""Dates without a year, which are taken to span less than one."""

import calendar
import math

import numpy as np

from jaxdelay.data import dates, periods
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import Hints, Times
from jaxdelay.data.table import Table

LEAP_YEAR = 2000
_COMMON_YEAR = 2001
_HALF_YEAR = 183
_LEAP_DAY = dates.days(LEAP_YEAR, 2, 29)


def in_leap_year(date: dates.WrittenDate | None, order: dates.Order) -> float:
    """The date in `LEAP_YEAR`, where every day of any year exists."""
    if date is None or date.has_year:
        return math.nan
    return dates.days(LEAP_YEAR, *dates.month_and_day(date, order)) + date.time_of_day


def move(date: float, year: int) -> float:
    """From `LEAP_YEAR` to the same day of another."""
    if math.isnan(date) or (
        math.floor(date) == _LEAP_DAY and not calendar.isleap(year)
    ):
        return math.nan
    month = 3 if date >= _LEAP_DAY + 1 else 1
    return date - dates.days(LEAP_YEAR, month, 1) + dates.days(year, month, 1)


def give_year(table: Table, times: Times, hints: Hints) -> None:
    """Move times from `LEAP_YEAR` to the year of an option, or any that fits."""
    known = times.values[~np.isnan(times.values)]
    if not len(known):
        return
    first = _first_day(known)
    last = float(known[known < first].max() if known.min() < first else known.max())
    year = _year_from_options(first, last, hints)
    source = "as the options imply"
    if year is None:
        year = _any_year(known, first, last)
        source = "which is assumed"
    times.values = np.array(
        [move(date, year + (date < first)) for date in times.values.tolist()]
    )
    times.first_without_year = move(first, year)
    note = f"the dates have no year, and begin in the year {year}, {source}"
    table.note(note + (", then pass New Year" if last < first else ""))


def _first_day(known: Floats) -> float:
    """The earliest date, given that the rows may pass New Year once."""
    in_order = np.array(list(dict.fromkeys(known.tolist())))
    if (np.diff(in_order) > 0).all():
        return float(in_order[0])
    for series in (in_order, in_order[::-1]):
        steps = np.diff(series)
        passes_once = (steps < 0).sum() == 1 and series[-1] < series[0]
        if passes_once and steps.min() < -_HALF_YEAR:
            return float(series[0])
    # Rows in no order begin after a gap of over half a year, or else in January.
    ordered = np.sort(in_order)
    gaps = np.diff(ordered)
    return float(ordered[gaps.argmax() + 1 if gaps.max() > _HALF_YEAR else 0])


def _year_from_options(first: float, last: float, hints: Hints) -> int | None:
    """The year of the first row, from a full date in `origin`, `start` or `end`."""
    for text in (hints.origin, hints.start, hints.end):
        date = _full_date(text or "")
        if math.isnan(date):
            continue
        year = dates.year_of(date)
        if last < first and date <= move(last, year) + 1:
            return year - 1
        ends_long_before = first <= last and move(last, year) < date - _HALF_YEAR
        return year + 1 if ends_long_before and text != hints.end else year
    return None


def _full_date(text: str) -> float:
    period = periods.split_period(text)
    if period and period.year:
        return periods.first_day(period.year, period.number, period.unit or "month")
    date = dates.split_date(text)
    by_day = dates.to_days(date, "day")
    return dates.to_days(date, "month") if math.isnan(by_day) else by_day


def _any_year(known: Floats, first: float, last: float) -> int:
    """A year for the first row. It matters only across the end of February."""
    starts_later = int(first >= _LEAP_DAY + 1 and last < first)
    if (np.floor(known) == _LEAP_DAY).any():
        return LEAP_YEAR - starts_later
    crosses = first < _LEAP_DAY < last
    if last < first:  # the rows pass New Year
        crosses = first < _LEAP_DAY or last > _LEAP_DAY
    if not crosses:
        return _COMMON_YEAR

    def origin(year: int) -> str:
        return flag("origin", dates.show(move(first, year - starts_later)))

    raise question(
        "the dates have no year and pass the end of February, so their spacing is "
        "unknown. Give the origin with its year, such as these.",
        answer("If that February has 28 days", origin(_COMMON_YEAR)),
        answer("If that February has 29 days", origin(LEAP_YEAR)),
    )
