"""A year and a period that look like one number: 202011, 2020.11, 11.2020 or 2011."""

import itertools
import re
from collections.abc import Sequence

from jaxdelay.data import cells, dates, periods, words
from jaxdelay.data.advice import answer, question
from jaxdelay.data.clock import Hints, Part, time_flag
from jaxdelay.data.periods import Period
from jaxdelay.errors import JaxdelayError

Codes = list[Period | None]  # by row

_YEAR = r"(?:19|20)\d\d"
_YEAR_FIRST = re.compile(rf"({_YEAR})\.(\d\d?)")
_YEAR_LAST = re.compile(rf"(\d\d?)\.?({_YEAR})")
# Stored as a number, 1.2020 is 1.202, and 1.2000 is 1.2.
_YEAR_LAST_CUT = re.compile(r"(\d\d?)\.(2|(?:19|20)\d{1,2})")
_SHORT_YEAR = re.compile(r"(\d\d?)(\d\d)")
_ROWS_PER_SLIP = 20  # one code in so many may be out of range


def read_codes(part: Part, column: list[str], hints: Hints) -> Codes | None:
    """Each row's period, if the column's numbers may be such codes."""
    present = [cell for cell in column if cell]
    unit = part.role or words.unit_of(part.name)
    if unit not in periods.HIGHEST or unit == "day":
        unit = "week" if hints.weeks else None
    if unit and cells.mostly(_YEAR_FIRST.fullmatch, present):
        found = _after_a_point(part.name, column, unit)
        return found if part.role or _fit(found, unit) else None
    if _has_year_last(present, unit):
        return list(map(_year_last, column))
    if _are_long_codes(part, present, hints):
        return list(map(periods.split_code, column))
    if unit in ("week", "month"):
        return _with_short_years(part, column, unit, hints)
    return None


def read_like(text: str, known: dict[str, Period | None]) -> Period | None:
    """An option's code, spelled as the `known` cells of the file are."""
    if text in known:
        return known[text]
    example = next((cell for cell in known if known[cell]), "")
    for spelling in (_year_last, _short_year):
        if example and spelling(example) == known[example]:
            return spelling(text)
    return None


def _fit(found: Sequence[Period | None], unit: str) -> bool:
    distinct = set(filter(None, found))
    misfits = sum(not 1 <= code.number <= periods.HIGHEST[unit] for code in distinct)
    return misfits <= len(distinct) // _ROWS_PER_SLIP


def _after_a_point(name: str, column: list[str], unit: str) -> Codes:
    """Stored as a number, 2020.10 is 2020.1. The other rows show which is meant."""
    runs = [(cell, len(list(run))) for cell, run in itertools.groupby(column)]
    matches = [_YEAR_FIRST.fullmatch(cell) for cell, _ in runs]
    digits = {match[2] for match in matches if match}
    is_padded = any(text.startswith("0") for text in digits)
    keeps_zeros = any(text.endswith("0") for text in digits)
    is_doubtful = not keeps_zeros and any(len(text) == 2 for text in digits)
    found: Codes = []
    for index, (match, (cell, count)) in enumerate(zip(matches, runs, strict=True)):
        if not match:
            found += [None] * count
            continue
        year, number = int(match[1]), int(match[2])
        may_be_tens = len(match[2]) == 1 and 10 * number <= periods.HIGHEST[unit]
        if may_be_tens and is_padded:
            number *= 10
        elif may_be_tens and is_doubtful:
            near = matches[max(index - 1, 0) : index + 2]
            beside = {int(m[2]) for m in near if m and m[1] == match[1]}
            # A 1 may also be known by the year that ends beside it.
            if any(m and int(m[1]) == year - 1 for m in near):
                beside.add(0)
            number = _by_neighbours(name, cell, number, beside)
        found += [Period(year, number, None)] * count
    return found


def _by_neighbours(name: str, cell: str, digit: int, beside: set[int]) -> int:
    fitting = [n for n in (digit, 10 * digit) if beside & {n - 1, n + 1}]
    if len(fitting) != 1:
        raise JaxdelayError(
            f"in {name}, '{cell}' could end in {digit} or in {10 * digit}, since a "
            "number loses its last zero. Write the column as text, such as 2020-01"
        )
    return fitting[0]


def _year_last(cell: str) -> Period | None:
    match = _YEAR_LAST.fullmatch(cell) or _YEAR_LAST_CUT.fullmatch(cell)
    return Period(int(match[2].ljust(4, "0")), int(match[1]), None) if match else None


def _has_year_last(present: list[str], unit: str | None) -> bool:
    if not cells.mostly(_year_last, present):
        return False
    found = list(map(_year_last, set(present)))
    # 1.2, 2.2 and 1.2000, 2.2000 are plain numbers.
    if all(code.year == 2000 for code in found if code):
        return unit is not None and cells.mostly(_YEAR_LAST.fullmatch, present)
    if unit:
        is_year_first = all(map(periods.split_code, present))  # 202019
        return not is_year_first and _fit(found, unit)
    has_points = all("." in cell for cell in present)
    is_whole = any(map(_YEAR_LAST.fullmatch, present))
    return has_points and is_whole and all(found) and _fit(found, "week")


def _with_short_years(
    part: Part, column: list[str], unit: str, hints: Hints
) -> Codes | None:
    """1952, 2001 are the last week of 2019 and the first of 2020, or a plain count."""
    present = [cell for cell in column if cell]
    if not cells.mostly(_SHORT_YEAR.fullmatch, present) or max(map(len, present)) < 4:
        return None
    found = list(map(_short_year, column))
    if not _fit(found, unit):
        return None
    ordered = sorted(set(filter(None, found)))
    new_years = [(a, b) for a, b in itertools.pairwise(ordered) if a.year != b.year]
    runs_on = any(
        periods.passes_new_year(a.number, b.number, unit) for a, b in new_years
    )
    names_year = re.search("year|yr|yy|jahr", part.name.lower())
    if part.role or hints.weeks or names_year or runs_on:
        return found
    if not new_years:
        return None
    raise question(
        f"in {part.name}, '{present[0]}' could be a year of two digits and a {unit}.",
        answer("If it is", time_flag([Part(part.name, unit)])),
        answer("If it is a plain number", time_flag([Part(part.name, "number")])),
    )


def _short_year(cell: str) -> Period | None:
    match = _SHORT_YEAR.fullmatch(cell)
    if not match:
        return None
    return Period(dates.full_year(int(match[1])), int(match[2]), None)


def _are_long_codes(part: Part, present: list[str], hints: Hints) -> bool:
    """Whether numbers such as 202011 may be a year and a period."""
    if not cells.mostly(periods.split_code, present):
        return False
    if part.role:
        return True
    unit = words.unit_of(part.name)
    is_decimal = all(cell[4:5] == "." for cell in present)
    if unit in periods.HIGHEST and unit != "day":
        highest = periods.HIGHEST[unit]
    elif is_decimal and not hints.weeks:
        return False
    else:
        highest = periods.HIGHEST["week"]
        if not cells.mostly(lambda cell: len(cell.removesuffix(".0")) >= 6, present):
            return False
    codes = [periods.split_code(cell) for cell in set(present)]
    if unit != "week" and not hints.weeks and any(c and c.number == 0 for c in codes):
        return False  # a count that passes 200000
    if not is_decimal and (hints.weeks or unit in ("week", "month")):
        return True
    misfits = sum(not code or not 1 <= code.number <= highest for code in codes)
    return misfits <= len(codes) // _ROWS_PER_SLIP
