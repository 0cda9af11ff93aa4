"""Marks that point to a footnote, as in 12* or 2020 [note 1]."""

import re
from collections.abc import Collection

from jaxdelay.data import cells
from jaxdelay.data.grid import Row

_REMARKS = (
    r"(?:foot)?note ?\w{1,2}|[a-fpr]|prov\.?|provisional|prelim\.?|preliminary"
    r"|revised|est\.?|estimated?|partial|incomplete|vorläufig|provisoire|provisorio"
)
# A number in brackets may be a count or an error, unless it is attached, as in 12[1].
_MARK = re.compile(
    rf"(?: ?(?:[*†‡§¶]|\[(?:{_REMARKS})\]|\((?:{_REMARKS})\))"
    r"|(?<! )\[[0-9]{1,2}\]| ?[ᵃᵇᶜᵈᵉᶠᵖʳ])+$",
    re.IGNORECASE,
)
_RAISED = re.compile(r" ?⁽?[⁰¹²³⁴-⁹]{1,2}[⁾)]?$")
_BASES = ("2", "10")  # 10⁵ and 2⁸ are powers
# Elsewhere than in Eurostat's tables, the letter in "12 d" may be a unit.
_FLAG = re.compile(r" [bcdefnprsuz]{1,3}$")
_LONGEST_CELL = 80  # characters


def bare(cell: str, flags: bool = True) -> str:
    """The number or time before a footnote's mark, or else the cell as it is."""
    if not cell or cell[-1] in "0123456789" or len(cell) > _LONGEST_CELL:
        return cell
    text = _MARK.sub("", cell)
    if flags:
        text = _FLAG.sub("", text)
    if (base := _RAISED.sub("", text)) not in _BASES:
        text = base
    if text != cell and (text == ":" or cells.is_time(text)):
        return text
    return cell


def has_flags(names: list[str]) -> bool:
    """Whether the header is Eurostat's, which has a name such as geo\\time."""
    return any(re.search(r"\\(time|geo)", name.lower()) for name in names)


def remove(
    rows: list[Row], position: int, flags: bool, spared: Collection[str]
) -> list[tuple[int, str]]:
    """Take the marks off one column of numbers or times. Give each line and cell."""
    written = {row.cell(position) for row in rows}
    changes = {
        cell: bare(cell, flags) for cell in written if cell.lower() not in spared
    }
    changes = {cell: text for cell, text in changes.items() if text != cell}
    if not changes:
        return []
    column = [changes.get(row.cell(position), row.cell(position)) for row in rows]
    present = [cell for cell in column if not cells.is_missing(cell)]
    if present and not cells.mostly(cells.is_time, present):
        return []
    found = []
    for row in rows:
        if (cell := row.cell(position)) in changes:
            row.cells[position] = changes[cell]
            found.append((row.line, cell))
    return found
