"""What one cell holds, and the decimal marks that a column's cells prove."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxdelay.data import dates, periods

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_SIGNS = ("", ".", "..", "...", "…", "-", "--", "–", "—", "?", "*", "x", ":")
_WORDS = ("na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>")
_ERRORS = ("#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
MISSING = frozenset(_SIGNS + _WORDS + _ERRORS)

_LONGEST_NUMBER = 100  # characters
_SAMPLE = 200  # cells: enough to tell what a column holds
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TO_ASCII = _FULL_WIDTH | str.maketrans("−", "-", "\u200b\ufeff")
_PLAIN = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][-+]?[0-9]{1,2})?")
_TO_FLOAT = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    gap = f"[{thousands} '’]"
    # Groups of two are Indian: 12,34,567.
    grouped = rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{2}})*(?:{gap}[0-9]{{3}})+"
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Exact(str):
    """A spreadsheet's own number, whose decimal mark is not in doubt."""


class Fraction(Exact):
    """A number that the spreadsheet shows in percent: 0.05 for 5%."""


class Duration(Exact):
    """A spreadsheet's length of time, in days."""


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_TO_ASCII)
    return " ".join(text.split())


@functools.lru_cache(maxsize=2**16)
def _readings(text: str) -> dict[str, float]:
    text = text.removesuffix("%").rstrip()
    found = {
        mark: float(text.translate(_TO_FLOAT[mark]))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it."""
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell))
    return _readings(cell) if len(cell) < _LONGEST_NUMBER else {}


def whole_number(cell: str) -> int | None:
    match = re.fullmatch(r"([0-9]{1,9})(?:[.,]0{0,2})?", cell)
    return int(match[1]) if match else None


def are_plain(cells: Sequence[str]) -> bool:
    """Whether `float` reads every cell. Most columns pass, and are read quickly."""
    return all(map(_PLAIN.fullmatch, cells))


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether more than half of a column's first cells pass the test."""
    sample = cells[:_SAMPLE]
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def is_dated(cell: str) -> bool:
    """Whether the cell is a date, or a week, month or quarter of a given year."""
    if _PLAIN.fullmatch(cell):
        return False
    return dates.is_date(cell) or periods.is_dated_period(cell)


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date, and so unlikely to be a name."""
    return bool(_PLAIN.fullmatch(cell) or readings(cell)) or is_dated(cell)


def is_time(cell: str) -> bool:
    """Whether the cell can be read, in a column known to be the time."""
    return bool(
        is_value(cell)
        or dates.split_date(cell)
        or periods.split_period(cell)
        or periods.season(cell)
        or not math.isnan(dates.duration(cell))
    )


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_limit(cell: str) -> bool:
    """Whether the cell is a bound on a number, such as <5."""
    return cell.startswith(tuple("<>≤≥")) and bool(readings(cell.lstrip("<>≤≥= ")))


def marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    if are_plain(cells):
        has_point = any("." in cell and "," not in readings(cell) for cell in cells)
        return {"."} if has_point else set()
    proven = set[str]()
    for cell in set(cells):
        found = readings(cell)
        if len(found) == 1 and not proven.issuperset(found) and not is_dated(cell):
            proven.update(found)
    return proven
