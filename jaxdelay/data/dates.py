"""One date, in its common spellings. A date is a float: days since 1970."""

import datetime
import functools
import math
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxdelay.data import words

# Which comes first in 01/02/03.
Order = Literal["day", "month", "year"]

SECONDS_PER_DAY = 86_400
LONGEST_DATE = 60  # characters
_EPOCH = datetime.date(1970, 1, 1)
_FIRST_SHORT_YEAR = 69  # POSIX reads two digits as 1969 to 2068

_TIME_OF_DAY = re.compile(r",?[t ](\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+][\d:]+)?)$")
_ZONE = re.compile(r" ?(?:z|utc|[-+][\d:]+)$")
_WEEK_OF = re.compile(
    r"(?:week (?:ending|ended|beginning|commencing|starting|of)(?: on)?"
    r"|w/[ecb]):? (.+)",
    re.IGNORECASE,
)
_RANGE = re.compile(r" (?:-|to|bis|au|al) | ?[–—] ?")
_WEEKDAY = re.compile(r"(?:[^\W\d_]|-){2,13}\.?,? (.*)")
_NUMERIC = re.compile(r"([0-9]{1,4})[-/.] ?([0-9]{1,2})(?:[-/.] ?([0-9]{1,4}))?\.?")
_ASIAN = re.compile(
    words.fold(r"(?:([0-9]{4}) ?(?:年|년) ?)?([0-9]{1,2}) ?(?:月|월) ?([0-9]{1,2})")
    + words.fold(r" ?(?:日|일)?")
)
_ISO_WEEK_DATE = re.compile(r"([0-9]{4})-w([0-9]{2})-([1-7])")
_WORDS_AND_NUMBERS = re.compile(r"(?:[^\W_]|[-/., '])+")
# Endings of ordinals, and the small words of "1st of May" and "1 de mayo de 2020".
_SMALL_WORDS = frozenset({"st", "nd", "rd", "th", "er", "o", "of", "de", "del", "г"})
_DURATION = re.compile(
    r"(?:([0-9]{1,6}) days?,? )?([0-9]{1,6}):([0-5][0-9])(?::([0-5][0-9](?:\.\d+)?))?"
)


class WrittenDate(NamedTuple):
    numbers: tuple[str, ...]  # in the order written
    month: int | None = None  # if it is named
    time_of_day: float = 0.0  # in UTC, if a zone is named
    local_time: float | None = None  # as written, if a zone is named

    @property
    def has_year(self) -> bool:
        return len(self.numbers) + (self.month is not None) == 3

    def without_zone(self) -> "WrittenDate":
        if self.local_time is None:
            return self
        return WrittenDate(self.numbers, self.month, self.local_time)


def days(year: int, month: int, day: int) -> float:
    """NaN if there is no such date."""
    try:
        return float((datetime.date(year, month, day) - _EPOCH).days)
    except (ValueError, OverflowError):
        return math.nan


def year_of(date: float) -> int:
    return int(np.datetime64(math.floor(date), "D").astype("M8[Y]").astype(int)) + 1970


def full_year(short: int) -> int:
    return short + (2000 if short < _FIRST_SHORT_YEAR else 1900)


def show(date: float) -> str:
    # A time zone can take a date outside the years that datetime holds.
    moment = np.datetime64(round(date * SECONDS_PER_DAY), "s")
    return str(moment).replace("T", " ").removesuffix(" 00:00:00")


def duration(text: str) -> float:
    """The days in "36:00:00" or "1 day, 12:00:00", or NaN."""
    match = _DURATION.fullmatch(text)
    if not match:
        return math.nan
    whole_days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return whole_days + (3600 * hours + 60 * minutes + seconds) / SECONDS_PER_DAY


@functools.lru_cache(maxsize=2**16)
def split_date(text: str) -> WrittenDate | None:
    """The parts of what is spelled as a date, be it a valid one or not."""
    if len(text) > LONGEST_DATE:
        return None
    text = words.fold(text)
    time_of_day = 0.0
    local_time = None
    if clock := _TIME_OF_DAY.search(text):
        text, time_of_day = text[: clock.start()], _time_of_day(clock[1])
        if zone := _ZONE.search(clock[1]):
            local_time = _time_of_day(clock[1][: zone.start()])
    date = _split_day(text)
    if date is None and (weekday := _WEEKDAY.fullmatch(text)):
        date = _split_day(weekday[1])
        if date and not date.has_year and date.month is None:
            return None  # such as "age 5-14"
    if date is None:
        return None
    return WrittenDate(date.numbers, date.month, time_of_day, local_time)


def date_of_span(text: str) -> str | None:
    """The date in "Week ending 6 March 2020", or the first of a range of two."""
    if len(text) > LONGEST_DATE:
        return None
    if week := _WEEK_OF.fullmatch(text):
        return week[1] if is_date(week[1]) else None
    ends = _RANGE.split(text)
    return ends[0] if len(ends) == 2 and all(map(is_date, ends)) else None


@functools.lru_cache(maxsize=2**12)
def _time_of_day(text: str) -> float:
    """A time with a zone is taken to UTC."""
    try:
        seconds: float = pd.Timestamp(f"1970-01-01 {text.upper()}").timestamp()
    except ValueError:
        return math.nan
    return seconds / SECONDS_PER_DAY


@functools.lru_cache(maxsize=2**12)
def _split_day(text: str) -> WrittenDate | None:
    if match := _NUMERIC.fullmatch(text):
        if match[3]:
            return WrittenDate(match.groups())
        return WrittenDate((match[1], match[2])) if len(match[1]) <= 2 else None
    if match := _ASIAN.fullmatch(text):
        numbers = (match[1], match[3]) if match[1] else (match[3],)
        return WrittenDate(numbers, int(match[2]))
    if match := _ISO_WEEK_DATE.fullmatch(text):
        try:
            date = datetime.date.fromisocalendar(*map(int, match.groups()))
        except ValueError:
            return None
        return WrittenDate(tuple(date.isoformat().split("-")))
    return _split_named(text) if _WORDS_AND_NUMBERS.fullmatch(text) else None


def _split_named(text: str) -> WrittenDate | None:
    """A date whose month is a word."""
    numbers = tuple(re.findall(r"[0-9]+", text))
    names = [
        word for word in re.findall(r"[^\W0-9]+", text) if word not in _SMALL_WORDS
    ]
    if len(names) != 1 or len(numbers) not in (1, 2):
        return None
    if min(map(len, numbers)) > 2 or max(map(len, numbers)) > 4:
        return None
    month = words.month_number(names[0], misspelt=len(numbers) == 2)
    return WrittenDate(numbers, month) if month else None


def is_date(cell: str) -> bool:
    """Whether the cell is a date beyond doubt, which "5-14" and "set 2" are not."""
    date = split_date(cell)
    if date is None or date.has_year:
        return date is not None
    if date.month is None:
        return "/" in cell or cell.count(".") == 2
    first, *rest = words.name_words(cell)
    is_short_word = len(rest) == 1 and first.isalpha() and len(first) <= 3
    return not is_short_word or first in words.ENGLISH_MONTHS


def month_and_day(date: WrittenDate, order: Order) -> tuple[int, int]:
    """Of a date without a year."""
    if date.month is not None:
        return date.month, int(date.numbers[0])
    first, second = map(int, date.numbers)
    return (second, first) if order == "day" else (first, second)


def to_days(date: WrittenDate | None, order: Order) -> float:
    """NaN unless it is a valid date with a year."""
    if date is None or not date.has_year:
        return math.nan
    return _midnight(date.numbers, date.month, order) + date.time_of_day


@functools.lru_cache(maxsize=2**16)
def _midnight(numbers: tuple[str, ...], named_month: int | None, order: Order) -> float:
    if len(numbers[0]) == 4 or order == "year":
        year, rest, order = numbers[0], numbers[1:], "month"
    else:
        year, rest = numbers[-1], numbers[:-1]
    if len(year) not in (2, 4):
        return math.nan
    month, day = month_and_day(WrittenDate(rest, named_month), order)
    number = int(year) if len(year) == 4 else full_year(int(year))
    return days(number, month, day)
