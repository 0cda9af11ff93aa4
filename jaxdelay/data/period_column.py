"""Weeks, months or quarters of given years, and which of these a number counts."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxdelay.data import cells, codes, dates, periods, weeks, words
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.clock import Hints, Part, Times, time_flag
from jaxdelay.data.periods import Period
from jaxdelay.data.table import Table
from jaxdelay.data.weeks import Numbered
from jaxdelay.errors import JaxdelayError

_UNIT_BY_LAST_NUMBER = {12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}
_WEEK_ZERO = (
    " in ISO or MMWR numbering. A calendar with a week 0 cuts its weeks at New Year, "
    "and starts them on a day that the file does not show: write the date of each"
)


def periods_in(
    table: Table, part: Part, column: list[str], hints: Hints
) -> list[Period | None] | None:
    """Each row's period, if the column holds years with a number."""
    present = [cell for cell in column if cell]
    if part.role in ("date", "yearfirst"):
        return None
    is_said = part.role or hints.weeks or words.unit_of(part.name) == "week"
    if not is_said and periods.are_seasons(present):
        return None
    if cells.mostly(periods.is_dated_period, present):
        return [periods.split_period(cell) for cell in column]
    if part.role == "month" and cells.mostly(_month_of_short_year, present):
        return [_month_of_short_year(cell) for cell in column]
    found = codes.read_codes(part, column, hints)
    if found is not None:
        table.coded.add(part.name)
    return found


def _month_of_short_year(cell: str) -> Period | None:
    date = dates.split_date(cell)
    if date is None or date.month is None or date.has_year:
        return None
    return Period(dates.full_year(int(date.numbers[0])), date.month, "month")


def unit_from_new_year(pairs: Iterable[Numbered | None]) -> str | None:
    """The unit whose last number runs straight into a 1 of the next year."""
    ordered = sorted({pair for pair in pairs if pair})
    highest = max((pair.number for pair in ordered), default=0)
    for before, after in itertools.pairwise(ordered):
        unit = _UNIT_BY_LAST_NUMBER.get(before.number)
        is_next = after == Numbered(before.year + 1, 1)
        if unit and is_next and highest <= periods.HIGHEST[unit]:
            return unit
    return None


def read_period_column(
    table: Table, part: Part, found: list[Period | None], hints: Hints
) -> Times:
    label = next((period.unit for period in found if period and period.unit), None)
    pairs = [
        Numbered(period.year, period.number)
        if period and period.year and period.unit in (None, label)
        else None
        for period in found
    ]
    unit = part.role or label or _unit_of_bare(table, part.name, pairs, hints)
    if unit not in periods.HIGHEST:
        raise _which_unit(table, part.name, pairs)
    table.note(f"{part.name} holds years and {periods.PLURALS[unit]}")
    times = read_periods(table, part.name, pairs, unit, hints)
    times.is_bare = label is None
    if part.name in table.coded:
        times.codes = dict(zip(table.column(part.name), found, strict=True))
    return times


def _unit_of_bare(
    table: Table, name: str, pairs: list[Numbered | None], hints: Hints
) -> str | None:
    """What the 03 of 2020-03 or 202003 counts, if anything shows it."""
    named = words.unit_of(name)
    if named in periods.HIGHEST and named != "day":
        return named
    if hints.weeks:
        return "week"
    if unit := unit_from_new_year(pairs):
        return unit
    # ISO 8601 writes a month as 2020-03, but weekly reports borrow the form.
    numbers = {pair.number for pair in pairs if pair}
    has_dash = cells.mostly(periods.is_dated_period, table.present(name))
    mentions_weeks = any("weekly" in other.lower() for other in table.names)
    if not has_dash or max(numbers) > 12 or mentions_weeks:
        return None
    is_dates = named == "date" or {"time", "t"} & set(words.name_words(name))
    return "month" if is_dates or len(numbers) == 12 else None


def _which_unit(table: Table, name: str, pairs: list[Numbered | None]) -> JaxdelayError:
    index = next(index for index, pair in enumerate(pairs) if pair)
    cell = table.column(name)[index]
    highest = max(pair.number for pair in pairs if pair)
    answers = [
        answer(f"If it counts {periods.PLURALS[unit]}", time_flag([Part(name, unit)]))
        for unit, most in periods.HIGHEST.items()
        if highest <= most
    ]
    if cells.readings(cell):
        year_first = dates.split_date(f"{cell[:2]}-{cell[2:4]}-{cell[4:]}")
        if not math.isnan(dates.to_days(year_first, "year")):
            as_date = time_flag([Part(name, "yearfirst")])
            answers.append(answer("If the cell is a date, as YYMMDD", as_date))
        as_number = time_flag([Part(name, "number")])
        answers.append(answer("If the cell is a plain number", as_number))
    return question(
        f"{table.place(index, name)}: '{cell}' is a year and a number, and nothing "
        "shows what the number counts.",
        *answers,
    )


def read_periods(
    table: Table, name: str, pairs: list[Numbered | None], unit: str, hints: Hints
) -> Times:
    """The first day of each period. `name` is the column of their numbers."""
    pairs = weeks.true_years(table, pairs, unit)
    if unit in ("week", "biweek"):
        times = _read_weeks(table, name, pairs, unit, hints)
    else:
        times = Times(weeks.first_days(pairs, unit, "iso"), "date", unit)
        if unit != "day":
            table.note(f"each {unit} is at its first day")
    for index in np.flatnonzero(np.isnan(times.values)).tolist():
        if pair := pairs[index]:
            times.faults[index] = f"{pair.year} has no {unit} {pair.number}"
            if unit == "week" and pair.number == 0:
                times.faults[index] += _WEEK_ZERO
    return times


def _read_weeks(
    table: Table, name: str, pairs: list[Numbered | None], unit: str, hints: Hints
) -> Times:
    starts = {system: weeks.first_days(pairs, unit, system) for system in weeks.SYSTEMS}
    system = hints.weeks or weeks.choose_system(name, starts, unit)
    if unit == "biweek":
        table.note("biweek 1 is weeks 1 and 2")
    table.note(f"weeks are {system.upper()} weeks, each at its first day")
    remedies = [
        answer(f"If they are {other.upper()} weeks", flag("weeks", other))
        for other in weeks.SYSTEMS
        if not np.isnan(starts[other]).any()
    ]
    return Times(starts[system], "date", unit, weeks=system, remedies=remedies)
