"""The options `start`, `end`, `origin` and `unit`, which are on the file's clock."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdelay.data import cells, codes, dates, periods, yearless
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.cells import Floats, Mask
from jaxdelay.data.clock import Clock, Hints, Times, Zones, title
from jaxdelay.data.date_column import COMPACT
from jaxdelay.data.number_column import SERIAL_1970, SERIAL_DATES
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, finite, require_known

DAYS_IN = {
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
_LONGEST = {"week": 7, "biweek": 14, "month": 31, "quarter": 92, "half": 184}


class Span(NamedTuple):
    """The times from `first` up to, but without, `after`."""

    first: float
    after: float
    # A bound is on the clock that each row is written in, unless it names a zone.
    first_in_utc: bool = False
    after_in_utc: bool = False

    def holds(self, values: Floats, zones: Zones | None) -> Mask:
        local = zones.local if zones else values
        has_begun = (values if self.first_in_utc else local) >= self.first
        return has_begun & ((values if self.after_in_utc else local) < self.after)


def _instant(time: float) -> Span:
    return Span(time, math.nextafter(time, math.inf))


def read_range(times: Times, hints: Hints) -> Span:
    """What `start` and `end` keep. An end includes its whole day, week or month."""
    start = end = Span(-math.inf, math.inf)
    if hints.start is not None:
        start = read_option("start", hints.start, times, hints)
    if hints.end is not None:
        end = read_option("end", hints.end, times, hints)
    return Span(start.first, end.after, start.first_in_utc, end.after_in_utc)


def read_option(option: str, text: str, times: Times, hints: Hints) -> Span:
    """A time that the user gave, as the file writes it or as 2020-03-01."""
    if times.kind != "date":
        return _instant(_number(option, text, times))
    span = _period(text, times) or _date(option, text, times, hints)
    if math.isnan(span.first):
        raise JaxdelayError(
            f"{option} must be a date, written as in the file or as 2020-03-01, "
            f"not '{text}'"
        )
    return span


def _number(option: str, text: str, times: Times) -> float:
    readings = cells.readings(text)
    label = periods.split_period(text)
    if readings:
        number = readings.get(times.decimal, min(readings.values()))
    elif label and label.year is None:
        number = label.number
    elif times.kind == "duration":
        number = dates.duration(text)
    else:
        number = periods.season(text) or math.nan
    if math.isnan(number):
        raise JaxdelayError(
            f"{option} must be a number, as the file's times are, not '{text}'"
        )
    if times.cycle and number < times.cycle[0]:
        # This is a number from after the restart, if the file goes that far.
        later = number + times.cycle[1]
        return later if number >= 1 and later <= np.nanmax(times.values) else number
    return number


def _period(text: str, times: Times) -> Span | None:
    code = codes.read_like(text, times.codes)
    if code is None and re.fullmatch(r"[0-9]{4}", text):
        return Span(dates.days(int(text), 1, 1), dates.days(int(text), 12, 31) + 1)
    if code is None and not _is_serial(text, times):
        code = periods.split_code(text)
    period = code or periods.split_period(text)
    if period is None or period.year is None:
        return None
    # Unless the file itself writes weeks so, 2020-03 is March.
    is_files = times.is_bare or code or "+" in text or period.number > 12
    has_periods = times.period != "day" or times.is_bare
    unit = period.unit or (times.period if is_files and has_periods else "month")
    numbered = (period.year, period.number, unit, times.weeks or "iso")
    return Span(periods.first_day(*numbered), periods.day_after(*numbered))


def _is_serial(text: str, times: Times) -> bool:
    low, high = SERIAL_DATES
    return not times.is_bare and low < cells.readings(text).get(".", 0) < high


def _date(option: str, text: str, times: Times, hints: Hints) -> Span:
    text = dates.date_of_span(text) or text
    found = _date_readings(text, times, hints)
    if len(found) > 1:
        raise question(
            f"{option} = {text} is ambiguous, with either the day or the month first.",
            *(
                answer("To mean this date", flag(option, dates.show(date)))
                for date in sorted(found)
            ),
        )
    date = found.pop() if found else math.nan
    written = dates.split_date(text)
    if times.zones and written and written.local_time is not None:
        return _instant(date)._replace(first_in_utc=True, after_in_utc=True)
    return Span(date, date + 1) if date.is_integer() else _instant(date)


def _date_readings(text: str, times: Times, hints: Hints) -> set[float]:
    """The dates that the text may mean: one, if the file shows its order."""
    if _is_serial(text, times):
        return {cells.readings(text)["."] - SERIAL_1970}
    if compact := COMPACT.fullmatch(text):
        text = "-".join(compact.groups())
    order = times.order or hints.order
    if re.fullmatch(r"\d+(\+\d+){1,2}", text):  # as in month+day
        text, order = text.replace("+", "-"), "month"
    date = dates.split_date(text)
    if date is None:
        return set()
    if hints.counting:
        date = date.without_zone()
    orders: list[dates.Order] = [order] if order else ["day", "month"]
    if date.has_year:
        found = {dates.to_days(date, order) for order in orders}
    else:
        found = {_within_rows(yearless.in_leap_year(date, o), times) for o in orders}
    return {days for days in found if not math.isnan(days)}


def _within_rows(date: float, times: Times) -> float:
    """For a file without years, the nearest such date to its rows."""
    if times.first_without_year is None or math.isnan(date):
        return math.nan
    year = dates.year_of(times.first_without_year)
    middle = (times.first_without_year + float(np.nanmax(times.values))) / 2
    if np.nanmax(times.values) < dates.days(year + 1, 1, 1):
        return yearless.move(date, year)
    options = [yearless.move(date, year), yearless.move(date, year + 1)]
    return min(options, key=lambda day: np.nan_to_num(abs(day - middle), nan=math.inf))


def surely_outside(times: Times, span: Span) -> Mask:
    """The rows whose neighbours place them outside the span, in a file in order."""
    series = pd.Series(times.values, copy=True)
    if times.zones:
        series[series.notna()] = times.zones.local
        first, after = span.first, span.after
        span = Span(
            times.zones.to_local(first) if span.first_in_utc else first,
            times.zones.to_local(after) if span.after_in_utc else after,
        )
    known = series.dropna()
    above, below = series.ffill().to_numpy(), series.bfill().to_numpy()
    if len(known) < 2:
        return np.zeros(len(series), bool)
    if known.is_monotonic_increasing:
        earlier, later = above, below
    elif known.is_monotonic_decreasing:
        earlier, later = below, above
    else:
        return np.zeros(len(series), bool)
    outside: Mask = (earlier >= span.after) | (later < span.first)
    if known.is_unique:
        # Then a row is a whole step from its neighbours.
        is_whole_days = times.kind == "date" and (known % 1 == 0).all()
        step = _LONGEST.get(times.period, 1) if is_whole_days else 0
        earliest = np.nextafter(earlier + step, math.inf)
        outside |= (earliest >= span.after) | (later <= span.first)
    return outside


def model_time(
    table: Table,
    clock: Clock,
    times: Times,
    values: Floats,
    hints: Hints,
    unit: str | float | None,
) -> tuple[pd.Index, dict[str, str | float] | None]:
    """(time - origin)/unit, and for dates the calendar that leads back to them.

    Dates count from the earliest, and numbers from 0.
    """
    if hints.origin is not None:
        given = read_option("origin", hints.origin, times, hints)
        origin = given.first
        if times.zones and not given.first_in_utc:
            origin = times.zones.to_utc(origin)
    else:
        origin = float(values.min()) if times.kind == "date" else 0.0
    size, label = _unit(clock, times, unit)
    if times.kind == "date":
        scale = f"in {label} since {times.show(origin)}"
    elif times.kind == "duration":
        scale = f"in {label}" + (f" since {origin:g} days" if origin else "")
    elif (origin, size) == (0, 1):
        scale = "as written"
    else:
        scale = f"less {origin:g}, over {size:g}"
    table.note(f"time is {title(clock)}, {scale}")
    with np.errstate(over="ignore"):
        index = pd.Index((values - origin) / size, name="time")
    if not index.is_unique or not np.isfinite(index).all():
        raise JaxdelayError(
            f"with origin {origin:g} and unit {size:g}, "
            "the times overflow or run together"
        )
    if times.kind != "date":
        return index, None
    return index, {"origin": times.show(origin), "days": size}


def _unit(clock: Clock, times: Times, unit: str | float | None) -> tuple[float, str]:
    """The size of a unit of model time on the file's clock, and its name."""
    if isinstance(unit, str) and not cells.readings(unit):
        label = (unit or "days").lower().removesuffix("s") + "s"
        require_known("unit", [label], DAYS_IN)
        if times.kind == "number":
            raise JaxdelayError(
                f"{title(clock)} holds numbers, not dates, "
                "so give unit as a number, such as 7"
            )
        return DAYS_IN[label], label
    if isinstance(unit, str):
        readings = cells.readings(unit)
        size = readings.get(".", min(readings.values()))
    else:
        size = 1.0 if unit is None else finite("unit", unit)
    if size <= 0:
        raise JaxdelayError(f"unit must be positive, not {unit}")
    return size, "days" if size == 1 else f"units of {size:g} days"
