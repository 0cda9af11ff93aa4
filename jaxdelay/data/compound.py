"""A time spread over columns, such as year+week, and what each column counts."""

import itertools
import math

import numpy as np

from jaxdelay.data import cells, dates, periods, weeks, words, yearless
from jaxdelay.data.advice import answer, question
from jaxdelay.data.clock import (
    CALENDARS,
    Clock,
    Hints,
    Part,
    Times,
    fits,
    holds_seasons,
    lacks_year,
    named_calendar,
    named_unit,
    part_number,
    time_flag,
    title,
    written,
)
from jaxdelay.data.date_column import read_dates
from jaxdelay.data.period_column import read_periods, unit_from_new_year
from jaxdelay.data.table import Table
from jaxdelay.data.weeks import Numbered
from jaxdelay.errors import JaxdelayError

Roles = tuple[str, ...]

_SHAPES = {
    frozenset(roles) for roles in (*CALENDARS, ("year", "date"), ("date", "hour"))
}


def read_compound(table: Table, clock: Clock, hints: Hints) -> Times:
    roles = _roles(table, clock, hints)
    names = {role: part.name for role, part in zip(roles, clock, strict=True)}
    table.note(f"{title(clock)} is read as {'+'.join(roles)}")
    if "date" in names:
        return _read_with_date(table, names, hints)
    numbers = {role: _numbers(table, name, role) for role, name in names.items()}
    if "year" in names and holds_seasons(table, names["year"]):
        numbers["year"] = _years_of_seasons(table, numbers)
    if "month" in names and "day" in names:
        return _read_days(table, numbers, hints)
    (unit,) = set(roles) - {"year"}
    pairs = _pairs(numbers["year"], numbers[unit])
    return read_periods(table, names[unit], pairs, unit, hints)


def _numbers(table: Table, name: str, role: str) -> list[int | None]:
    column = written(table, name)
    distinct = {cell: part_number(cell) for cell in set(column)}
    found = {number for number in distinct.values() if number is not None}
    has_two_digits = all(len(cell) == 2 for cell in distinct if cell)
    if role == "year" and has_two_digits:
        # Years on both sides of the usual cut between centuries stay together.
        spans_cut = {68, 69} <= found
        full = {n: 1900 + n if spans_cut else dates.full_year(n) for n in found}
        distinct = {c: None if n is None else full[n] for c, n in distinct.items()}
    return [distinct[cell] for cell in column]


def _years_of_seasons(
    table: Table, numbers: dict[str, list[int | None]]
) -> list[int | None]:
    """In the season 2019/20, week 40 is in 2019, and week 10 in 2020."""
    unit = next((unit for unit in ("week", "month") if unit in numbers), None)
    if "quarter" in numbers:
        raise JaxdelayError(periods.FISCAL_QUARTERS)
    if unit is None:
        raise JaxdelayError("beside a season, the time needs a week or a month")
    pairs = _pairs(numbers["year"], numbers[unit])
    known = [pair for pair in pairs if pair]
    forward = known[:: weeks.direction(known)]
    openings = dict(reversed(forward)).values()  # the first number of each season
    midyear = periods.HIGHEST[unit] // 2 + 1
    first = min((number for number in openings if number >= midyear), default=midyear)
    table.note(f"{unit}s before {unit} {first} are in the second year of their season")
    return [pair.year + (pair.number < first) if pair else None for pair in pairs]


def _pairs(years: list[int | None], numbers: list[int | None]) -> list[Numbered | None]:
    return [
        None if year is None or number is None else Numbered(year, number)
        for year, number in zip(years, numbers, strict=True)
    ]


def _read_days(
    table: Table, numbers: dict[str, list[int | None]], hints: Hints
) -> Times:
    years = numbers.get("year") or [yearless.LEAP_YEAR] * len(table.rows)
    days = [
        dates.days(year or 0, month or 0, day or 0)
        for year, month, day in zip(
            years, numbers["month"], numbers["day"], strict=True
        )
    ]
    times = Times(np.array(days, float), "date")
    if "year" not in numbers:
        yearless.give_year(table, times, hints)
    return times


def _read_with_date(table: Table, names: dict[str, str], hints: Hints) -> Times:
    """A column of dates, completed by one of years or of times of day."""
    part = Part(names["date"], "date")
    column = written(table, part.name)
    if "hour" in names:
        times = read_dates(table, part, column, hints)
        times.values += [dates.duration(cell) for cell in written(table, names["hour"])]
        times.zones = None
        return times
    if not cells.mostly(lacks_year, table.present(part.name)):
        raise question(
            f"{part.name} holds whole dates, so the time needs no other column.",
            answer("To read them alone", time_flag([Part(part.name)])),
        )
    years = _numbers(table, names["year"], "year")
    joined = [
        f"{cell.removesuffix('.')}/{year}" if cell and year else ""
        for cell, year in zip(column, years, strict=True)
    ]
    return read_dates(table, part, joined, hints)


def _roles(table: Table, clock: Clock, hints: Hints) -> Roles:
    """What each column counts: from the user, its cells, its name or New Year."""
    known = [part.role or _evident_role(table, part.name) for part in clock]
    choices = [
        [role] if role else _possible_roles(table, part.name)
        for part, role in zip(clock, known, strict=True)
    ]
    options = [
        roles
        for roles in itertools.product(*choices)
        if len(set(roles)) == len(roles) and frozenset(roles) in _SHAPES
    ]
    if "year" in known and len(clock) == 2 and None in known:
        year, other = clock[known.index("year")], clock[known.index(None)]
        pairs = _pairs(
            _numbers(table, year.name, "year"), _numbers(table, other.name, "")
        )
        unit = "week" if hints.weeks else unit_from_new_year(pairs)
        if unit:
            return tuple(role or unit for role in known)
    elif len(options) == 1:
        return options[0]
    if not options:
        raise _no_calendar(table, clock, known)
    raise _which_roles(clock, known, options)


def _evident_role(table: Table, name: str) -> str | None:
    present = table.present(name)
    if holds_seasons(table, name):
        return "year"
    if cells.mostly(lambda cell: dates.is_date(cell) or lacks_year(cell), present):
        return "date"
    if cells.mostly(lambda cell: not math.isnan(dates.duration(cell)), present):
        return "hour"
    if cells.mostly(periods.split_period, present):
        label = next(filter(None, map(periods.split_period, present)))
        return label.unit if label.year is None else "year and period"
    if cells.mostly(lambda cell: 1000 <= (part_number(cell) or 0) < 3000, present):
        return "year"
    return named_unit(table, name, strict=False)


def _possible_roles(table: Table, name: str) -> list[str]:
    highest = periods.HIGHEST | {"year": 999}
    return [unit for unit, most in highest.items() if fits(table, name, most)]


def _no_calendar(table: Table, clock: Clock, known: list[str | None]) -> JaxdelayError:
    found = "+".join(role or "something unknown" for role in known)
    calendars = ", ".join("+".join(calendar) for calendar in CALENDARS)
    problem = f"{title(clock)} holds {found}, but the time must be one of {calendars}."
    alone = [[part] for part in clock if _is_whole_time(table, part.name)]
    others = alone or [named_calendar(table, strict=False)]
    return question(
        problem,
        *(answer(f"To read {title(o)}", time_flag(o)) for o in others if o),
    )


def _is_whole_time(table: Table, name: str) -> bool:
    present = table.present(name)
    return cells.mostly(lambda c: cells.is_dated(c) or periods.split_code(c), present)


def _which_roles(
    clock: Clock, known: list[str | None], options: list[Roles]
) -> JaxdelayError:
    unknown = [index for index, role in enumerate(known) if role is None]
    answers = []
    for roles in options:
        declared = list(clock)
        for index in unknown:
            declared[index] = Part(clock[index].name, roles[index])
        units = " and ".join(periods.PLURALS[roles[index]] for index in unknown)
        answers.append(answer(f"For {units}", time_flag(declared)))
    names = " and ".join(clock[index].name for index in unknown)
    return question(f"nothing shows what is counted in {names}.", *answers)


def require_whole_calendar(table: Table, clock: Clock) -> None:
    """Ask before reading days without their months, or weeks without their years."""
    if any(part.role for part in clock):
        return
    if not any(words.unit_of(part.name) for part in clock):
        return
    calendar = named_calendar(table) or named_calendar(table, strict=False)
    if not set(clock) < set(calendar):
        return
    # Leaving out the shorter units only makes rows share a time.
    calendar_to_clock = calendar[: max(map(calendar.index, clock)) + 1]
    left_out = [part for part in calendar_to_clock if part not in clock]
    columns = {part: _numbers(table, part.name, "") for part in calendar_to_clock}
    rows = sorted(
        {row for row in zip(*columns.values(), strict=True) if None not in row}
    )
    kept = [calendar.index(part) for part in calendar if part in clock]
    partial = [tuple(row[index] for index in kept) for row in rows]
    if not left_out or partial == sorted(set(partial)):
        return
    raise question(
        f"{title(clock)} starts again as {title(left_out)} changes, so it is only a "
        "part of the time.",
        answer("To read the whole time", time_flag(calendar)),
    )
