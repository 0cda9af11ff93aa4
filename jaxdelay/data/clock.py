"""Which columns hold the time, and the record of what they turn out to say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jaxdelay.data import cells, dates, layout, periods, words
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten

# What the user may declare a column to hold, as in "year+period:month".
ROLES = (*words.UNITS, "date", "yearfirst", "number")
# The calendars that columns can make up, the most exact first.
CALENDARS = (
    ("year", "month", "day"),
    ("year", "week"),
    ("year", "biweek"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "half"),
    ("month", "day"),
    ("year", "day"),
)
_ENGLISH_CALENDARS = (("year", "month", "day"), ("year", "week"), ("year", "month"))
_ENGLISH_NAMES = ("time", "t", "day", "days", "week", "weeks", "month", "year", "years")
_DATE_NAMES = ("date", "datum", "fecha", "datetime", "timestamp")


class Part(NamedTuple):
    """A column of the time, with its role if the user declared one."""

    name: str
    role: str | None = None


Clock = list[Part]


class Hints(NamedTuple):
    """What the user's options say about the times."""

    order: dates.Order | None
    weeks: periods.WeekSystem | None
    origin: str | None
    start: str | None
    end: str | None
    counting: bool = False  # whether each row is a case


class Zones(NamedTuple):
    """For each row with a valid time: the time in UTC, and the time as written."""

    utc: Floats
    local: Floats

    def to_local(self, time: float) -> float:
        """In the zone of the nearest row."""
        nearest = np.abs(self.utc - time).argmin()
        return float(self.local[nearest] + (time - self.utc[nearest]))

    def to_utc(self, time: float) -> float:
        nearest = np.abs(self.local - time).argmin()
        return float(self.utc[nearest] + (time - self.local[nearest]))


@dataclass
class Times:
    """The time of each row, NaN where it is unreadable, and how it was written."""

    values: Floats
    kind: Literal["number", "duration", "date"]
    period: str = "day"  # what one row of dates stands for
    order: dates.Order | None = None  # if the dates depend on it
    weeks: periods.WeekSystem | None = None
    is_bare: bool = False  # whether 2020-03 is one of the file's periods
    codes: dict[str, periods.Period | None] = field(default_factory=dict)  # by cell
    days_apart: int = 1  # 7 if each date stands for a week
    zones: Zones | None = None  # if any date names its zone
    decimal: str = "."
    cycle: tuple[float, float] | None = None  # first number, and where it restarts
    first_without_year: float | None = None
    faults: dict[int, str] = field(default_factory=dict)  # by row
    remedies: list[str] = field(default_factory=list)  # for unreadable rows

    def show(self, value: float) -> str:
        if self.zones:
            value = self.zones.to_local(value)
        return dates.show(value) if self.kind == "date" else f"{value:.12g}"


def title(clock: Clock) -> str:
    return "+".join(part.name for part in clock)


def time_flag(clock: Clock) -> str:
    parts = [f"{name}:{role}" if role else name for name, role in clock]
    return flag("time", "+".join(parts))


def other_columns(table: Table, clock: Clock) -> list[str]:
    in_clock = {part.name for part in clock}
    return [name for name in table.names if name not in in_clock]


def written(table: Table, name: str) -> list[str]:
    """A column of time, with its missing cells empty."""
    present = set(table.present(name))
    return [cell if cell in present else "" for cell in table.column(name)]


def mentioned_names(time: str | Sequence[str]) -> set[str]:
    """The names, in lower case, that the option `time` may refer to."""
    texts = [time, *re.split(r"[+,]", time)] if isinstance(time, str) else time
    texts = [cells.clean(str(text)).casefold() for text in texts]
    return {*texts, *(text.rpartition(":")[0] for text in texts)} - {""}


def parse_clock(table: Table, time: str | Sequence[str]) -> Clock:
    """The columns that the user named. A name may itself hold a comma or a plus."""
    if not isinstance(time, str):
        texts = list(map(str, time))
    elif _part(table, time):
        texts = [time]
    elif all(_part(table, text) for text in time.split("+")):
        texts = time.split("+")
    else:
        texts = re.split(r"[+,]", time)
    if not 1 <= len(texts) <= 3:
        raise JaxdelayError(
            "time must name one column, or up to three, as in year+month+day"
        )
    clock = []
    for text in texts:
        name, _, role = text.rpartition(":")
        part = _part(table, text)
        if part is None and table.lookup(name):
            raise JaxdelayError(
                f"time cannot read {name} as '{role}'. Choose from: {', '.join(ROLES)}."
            )
        clock.append(part or Part(table.find(text)))
    return clock


def _part(table: Table, text: str) -> Part | None:
    if column := table.lookup(text):
        return Part(column)
    name, _, role = text.rpartition(":")
    column = table.lookup(name)
    role = role.strip().lower()
    return Part(column, role) if column and role in ROLES else None


def part_number(cell: str) -> int | None:
    """The number in 3, "March" or "Week 03", or the first year of 2019/20."""
    number = cells.whole_number(cell)
    if number is not None:
        return number
    if cell in periods.ROMAN:
        return periods.ROMAN[cell]
    period = periods.split_period(cell)
    if period and period.year is None:
        return period.number
    return periods.season(cell) or words.month_number(cell, misspelt=True)


def named_unit(table: Table, name: str, strict: bool) -> str | None:
    """The unit in a column's name. A "date" of small numbers is the day of a month."""
    unit = words.unit_of(name, strict)
    if unit == "date" and fits(table, name, 31):
        return "day"
    return "year" if unit is None and holds_seasons(table, name) else unit


def holds_seasons(table: Table, name: str) -> bool:
    position = table.names.index(name)
    if not any(periods.season(row.cell(position)) for row in table.rows[:1]):
        return False
    return periods.are_seasons(list(filter(cells.is_time, table.present(name))))


def fits(table: Table, name: str, highest: int) -> bool:
    """Whether the column counts from 1 to `highest`, apart from notes and slips."""
    present = table.present(name)
    if not cells.mostly(lambda cell: part_number(cell) is not None, present):
        return False
    numbers = [part_number(cell) for cell in set(present)]
    outside = [n for n in numbers if n is not None and not 1 <= n <= highest]
    unread = numbers.count(None)
    return 2 * unread < len(numbers) and len(outside) <= len(numbers) // 20


def named_calendar(table: Table, strict: bool = True) -> Clock:
    """The most exact calendar that the columns' names and ranges make up, if any."""
    columns: dict[str | None, list[str]] = {}
    for name in table.names:
        columns.setdefault(named_unit(table, name, strict), []).append(name)
    for calendar in CALENDARS:
        highest = periods.HIGHEST | {"year": 9999}
        if "month" in calendar:
            highest["day"] = 31
        fitting = [
            [name for name in columns.get(unit, []) if fits(table, name, highest[unit])]
            for unit in calendar
        ]
        if all(len(names) == 1 for names in fitting):
            return [Part(names[0]) for names in fitting]
    return []


def find_clock(table: Table) -> Clock:
    """The columns of time, when only one choice is plausible."""
    dated = [n for n in table.names if cells.mostly(cells.is_dated, table.present(n))]
    dated = [name for name in dated if not holds_seasons(table, name)]
    named_dates = [name for name in dated if not re.fullmatch(r"column\d+", name)]
    options = (
        [_with_year(table, name) for name in named_dates]
        or _by_name(table)
        or [[Part(name)] for name in dated]
        or [[Part(name)] for name in table.names if _holds_labels(table, name)]
    )
    if len(options) == 1:
        return options[0]
    numbered = [name for name in table.names if periods.split_period(name)]
    is_wide = not options and len(numbered) > 1
    if not options:
        names = _possible_times(table)
        options = [[Part(n)] for n in names if not is_wide or n not in numbered]
    answers = [answer(f"If it is {title(c)}", time_flag(c)) for c in options]
    if is_wide:
        purpose = f"If the names from {numbered[0]} on are the times"
        answers.insert(0, answer(purpose, flag("time", layout.HEADER)))
    raise question(
        f"which column is the time? It has: {shorten(', '.join(table.names), 200)}.",
        *answers,
    )


def _with_year(table: Table, name: str) -> Clock:
    """The column of dates, and a column of years if the dates lack theirs."""
    years = [n for n in table.names if words.unit_of(n, strict=True) == "year"]
    if len(years) == 1 and cells.mostly(lacks_year, table.present(name)):
        return [Part(years[0]), Part(name)]
    return [Part(name)]


def lacks_year(cell: str) -> bool:
    date = dates.split_date(cell)
    return date is not None and not date.has_year and not cells.readings(cell)


def _by_name(table: Table) -> list[Clock]:
    named = {name.casefold(): name for name in table.names}
    calendar = named_calendar(table)
    if date_names := [named[key] for key in _DATE_NAMES if key in named]:
        is_day_of_month = Part(date_names[0]) in calendar
        return [calendar] if is_day_of_month else [[Part(n)] for n in date_names]
    if "data" in named and cells.mostly(
        _is_date_in_digits, table.present(named["data"])
    ):
        return [[Part(named["data"])]]  # Italian and Portuguese
    if len(calendar) < 3:
        for keys in _ENGLISH_CALENDARS:
            if named.keys() >= set(keys):
                return [[Part(named[key]) for key in keys]]
    usual = [[Part(named[key])] for key in _ENGLISH_NAMES if key in named]
    if calendar and not _suffices(table, usual, calendar):
        return [calendar]
    # After the first column, "data" is more likely English.
    names = table.names[:1] + [n for n in table.names[1:] if n.casefold() != "data"]
    return usual or [[Part(name)] for name in names if words.is_time_name(name)]


def _is_date_in_digits(cell: str) -> bool:
    return bool(re.fullmatch(r"[2-6]\d{4}|(1[89]|20)\d{6}", cell))


def _suffices(table: Table, usual: list[Clock], calendar: Clock) -> bool:
    """Whether one column with a usual name tells the time without the calendar."""
    if len(usual) != 1:
        return False
    others = [part for part in calendar if part not in usual[0]]
    if len(others) == len(calendar):
        return usual[0][0].name.casefold() in ("time", "t")
    return all(len(set(table.present(part.name))) == 1 for part in others)


def _holds_labels(table: Table, name: str) -> bool:
    """Whether the cells are such as "Week 1", "March" or "2019/20"."""
    if holds_seasons(table, name):
        return True
    present = table.present(name)
    if cells.mostly(dates.date_of_span, present):
        return True
    return cells.mostly(
        lambda cell: len(cell) > 2 and periods.split_period(cell), present
    )


def _possible_times(table: Table) -> list[str]:
    """The columns that could be read as times, those without repeats first."""
    columns = {name: table.present(name) for name in table.names}
    names = [name for name in columns if cells.mostly(cells.is_time, columns[name])]
    return sorted(names, key=lambda name: -len(set(columns[name])))
