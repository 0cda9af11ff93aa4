"""What one cell holds, and a column's numbers under either decimal mark."""

import functools
import math
import re
import unicodedata
from collections.abc import Collection, Sequence

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "…",
        "-",
        "--",
        "–",
        "—",
        "?",
        "*",
        "x",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "none",
    }
    | {
        "missing",
        "<na>",
        "#n/a",
        "#nv",
        "#div/0!",
        "#value!",
        "#ref!",
        "#num!",
        "#name?",
        "#null!",
    }
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{4}[-/]\d\d|\d{1,2}/\d{4}"
    r"|\d{4}[- ]?w\d\d?|\d{4}年.{2,7}"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th)?[-. /]{{0,2}})?{_MONTH}[-. /]{{0,2}}\d{{1,4}}(?:(?:st|nd|rd|th)?,?[- /]\d{{2,4}})?)"
    r"(?:,?[t ]\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+][\d:]+)?)?",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{2}})*(?:[{group} '’][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}

_PLAIN = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][-+]?[0-9]{1,2})?")
_TO_FLOAT = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


class Exact(str):
    """A spreadsheet's own number, whose decimal mark is not in doubt."""


def clean(text: str) -> str:
    if not text.isascii():
        wide = re.sub(
            "[\uff01-\uff5e]",
            lambda match: chr(ord(match[0]) - 0xFEE0),
            unicodedata.normalize("NFC", text),
        )
        text = re.sub("[\u200b\ufeff]", "", wide).replace("−", "-")
    return " ".join(text.split())


@functools.lru_cache(maxsize=2**16)
def _readings(text: str) -> dict[str, float]:
    text, found = text.removesuffix("%").rstrip(), {}
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(text):
            found[mark] = float(text.translate(_TO_FLOAT[mark]))
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it."""
    if isinstance(cell, Exact):
        return dict.fromkeys(".,", float(cell))
    return _readings(cell) if len(cell) < 100 else {}


def are_plain(cells: Sequence[str]) -> bool:
    """Whether `float` gives every cell's value under a decimal point. Most columns pass, and are read quickly."""
    return all(map(_PLAIN.fullmatch, cells))


def is_date(cell: str) -> bool:
    return len(cell) < 60 and bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or readings(cell)) or is_date(cell)


def is_missing(cell: str, more: Collection[str] = ()) -> bool:
    return (lower := cell.lower()) in MISSING or lower in more


def marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    if are_plain(cells):
        return (
            {"."}
            if any("." in cell and "," not in readings(cell) for cell in cells)
            else set()
        )
    proven = set[str]()
    for cell in set(cells):
        if (
            len(found := readings(cell)) == 1
            and not proven.issuperset(found)
            and not is_date(cell)
        ):
            proven.update(found)
    return proven
