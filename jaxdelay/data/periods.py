"""One numbered part of a year: 2020-W11, 2020Q1, Mar 2020, 2020-03 or Week 11."""

import functools
import math
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxdelay.data import dates, words

WeekSystem = Literal["iso", "mmwr"]

# The highest number of each unit within a year.
HIGHEST = {"week": 53, "month": 12, "quarter": 4, "biweek": 27, "half": 2, "day": 366}
# The number after which a unit starts again, in most years.
USUAL_LAST = {"week": 52, "month": 12, "quarter": 4, "biweek": 26, "half": 2}
ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
FISCAL_QUARTERS = (
    "the quarters of a year such as 2019/20 may start in any month, and the file "
    "does not say which. Write the first day of each, or its calendar year and quarter"
)
PLURALS = {
    "day": "days",
    "week": "weeks",
    "biweek": "biweeks",
    "month": "months",
    "quarter": "quarters",
    "half": "half years",
    "year": "years",
}
_LONGEST_BREAK = 1 / 6  # of a year: reports pause no longer over New Year
_ROMAN_WORD = re.compile(r"\b(?:IV|I{1,3})\b")
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_WEEKS_IN = {"week": 1, "biweek": 2}
# 1 January 1970 was a Thursday: three days after a Monday, and four after a Sunday.
_DAYS_INTO_WEEK = {"iso": 3, "mmwr": 4}
# Letters that name a unit only beside a year. S is a semaine or a semester.
_LETTERS = {"t": "quarter", "k": "quarter", "h": "half", "v": "week", "s": None}
_ORDINAL = re.compile(r"(?<=[0-9])(?:st|nd|rd|th|e|er|ème|[ªº°.]) (?=[^\W\d])")
_YEAR = re.compile(r"[1-9][0-9]{3}")
_SPELLING = re.compile(r"(?:\w|[-/+ ]|(?<=[^\W\d])\.|\.(?= ?[^\W\d]))+")


class Period(NamedTuple):
    year: int | None
    number: int
    unit: str | None  # None if the cell does not say


@functools.lru_cache(maxsize=2**16)
def split_period(text: str) -> Period | None:
    if len(text) > dates.LONGEST_DATE:
        return None
    if numeral := _ROMAN_WORD.search(text):
        period = split_period(_ROMAN_WORD.sub(str(ROMAN[numeral[0]]), text, count=1))
        return period if period and period.unit in ("quarter", "half") else None
    text = _ORDINAL.sub(" ", text)
    if not _SPELLING.fullmatch(text):
        return None
    numbers = re.findall(r"[0-9]+", text)
    label = " ".join(re.findall(r"[^\W0-9_]+", text))
    years = [int(number) for number in numbers if _YEAR.fullmatch(number)]
    others = [int(number) for number in numbers if len(number) < 4]
    if len(numbers) == 2 and years and others:
        return _beside_year(years[0], others[0], label)
    if len(numbers) > 1 or not label:
        return None
    if month := words.month_number(label, misspelt=bool(years)):
        if years:
            return Period(years[0], month, "month")
        return None if numbers else Period(None, month, "month")
    unit = words.unit_of_label(label)
    if numbers and unit in words.UNITS:
        return Period(None, int(numbers[0]), unit)
    return None


def _beside_year(year: int, number: int, label: str) -> Period | None:
    if not label:
        return Period(year, number, None)
    if label.lower() in _LETTERS:
        return Period(year, number, _LETTERS[label.lower()])
    unit = words.unit_of_label(label)
    return Period(year, number, unit) if unit in HIGHEST else None


def is_dated_period(cell: str) -> bool:
    period = split_period(cell)
    return period is not None and period.year is not None


def split_code(text: str) -> Period | None:
    """A period in digits alone: 202011, or 2020.11."""
    match = re.fullmatch(r"((?:1[6-9]|20)\d\d)(?:(\d{1,3})(?:\.0)?|\.(\d\d))", text)
    return Period(int(match[1]), int(match[2] or match[3]), None) if match else None


def passes_new_year(last: int, following: int, unit: str) -> bool:
    """Whether the numbers lie close on either side of New Year, as weeks 51 and 2."""
    step = following + USUAL_LAST[unit] - last
    return following < last and step <= max(1, _LONGEST_BREAK * USUAL_LAST[unit])


def is_fiscal_quarter(text: str) -> bool:
    """Whether the cell is such as 2019/20 Q3."""
    years = re.search(r"[0-9]{4}[-/–][0-9]{2,4}", text)
    if not years or not season(years[0]):
        return False
    period = split_period(text.replace(years[0], "").removeprefix("FY").strip())
    return period is not None and period.unit == "quarter"


def season(text: str) -> int | None:
    """The first year of 2019/20 or 2019-2020."""
    match = re.fullmatch(r"([0-9]{4})[-/–]([0-9]{2}|[0-9]{4})", text)
    if match and str(int(match[1]) + 1).endswith(match[2]):
        return int(match[1])
    return None


def are_seasons(cells: Sequence[str]) -> bool:
    """2010-11 alone is a month, but 2019-20 is a season, as are 2010-11, 2011-12."""
    if not cells or not all(map(season, cells)):
        return False
    return len(set(cells)) > 1 or int(cells[0][5:]) > 12


@functools.lru_cache(maxsize=2**16)
def first_day(year: int, number: int, unit: str, system: WeekSystem = "iso") -> float:
    """NaN if the year has no such period. Biweek b begins with week 2b - 1."""
    if number < 1:
        return math.nan
    if unit in _MONTHS_IN:
        return dates.days(year, _MONTHS_IN[unit] * (number - 1) + 1, 1)
    if unit == "day":
        start = dates.days(year, 1, 1) + number - 1
        return start if start <= dates.days(year, 12, 31) else math.nan
    start = _week_one(year, system) + 7 * _WEEKS_IN[unit] * (number - 1)
    return start if start < _week_one(year + 1, system) else math.nan


def _week_one(year: int, system: WeekSystem) -> float:
    """In both systems week 1 holds 4 January. MMWR weeks start on Sunday."""
    fourth = dates.days(year, 1, 4)
    return fourth - (fourth + _DAYS_INTO_WEEK[system]) % 7


def day_after(year: int, number: int, unit: str, system: WeekSystem = "iso") -> float:
    following = first_day(year, number + 1, unit, system)
    return first_day(year + 1, 1, unit, system) if math.isnan(following) else following
