"""From an .xlsx workbook to the rows of one sheet."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Protocol

from jaxdelay.data import cells, grid
from jaxdelay.data.advice import answer, flag, question
from jaxdelay.data.grid import Row
from jaxdelay.errors import JaxdelayError, shorten, unknown

_MAX_UNPACKED = 4 * grid.MAX_BYTES
_DAY = datetime.timedelta(days=1)
# In a number format, quoted and escaped characters are shown as they are.
_LITERALS = re.compile(r'"[^"]*"|[\\_].')


class _Cell(Protocol):
    value: object
    data_type: str
    number_format: str | None


class _Sheet(Protocol):
    title: str
    rows: Iterator[Iterable[_Cell]]
    values: Iterator[Iterable[object]]

    def reset_dimensions(self) -> None: ...


def read_workbook(raw: bytes, sheet: str | None) -> tuple[str, list[Row]]:
    """The name and rows of the given sheet, or of the only one that holds numbers."""
    try:
        # openpyxl warns of styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            sheets = _read_sheets(raw, sheet)
    except JaxdelayError:
        raise
    except Exception as error:  # damage fails in zipfile, XML or openpyxl
        raise JaxdelayError(
            f"it is not a readable .xlsx workbook ({type(error).__name__}: {error})"
        ) from None
    tables = [name for name, rows in sheets.items() if _holds_numbers(rows)]
    if len(tables) > 1:
        raise question(
            f"several sheets hold numbers ({shorten(', '.join(tables), 300)}).",
            *(answer("To read this sheet", flag("sheet", name)) for name in tables),
        )
    if tables:
        return tables[0], sheets[tables[0]]
    name = max(sheets, key=lambda name: _count_values(sheets[name]), default="")
    return name, sheets.get(name, [])


def _holds_numbers(rows: list[Row]) -> bool:
    return any(isinstance(cell, cells.Exact) for row in rows for cell in row.cells)


def _count_values(rows: list[Row]) -> int:
    return sum(cells.is_value(cell) for row in rows for cell in row.cells)


def _read_sheets(raw: bytes, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    if sum(member.file_size for member in members) > _MAX_UNPACKED:
        raise JaxdelayError(
            f"the workbook unpacks past the limit of {_MAX_UNPACKED:,} bytes"
        )
    results = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
    every = {page.title: page.sheet_state for page in results.worksheets}
    if sheet is None:
        names = [name for name, state in every.items() if state == "visible"]
    elif sheet in every:
        names = [sheet]
    else:
        raise unknown("sheet", sheet, every)
    sheets = {}
    room = grid.MAX_CELLS
    for name in names:
        sheets[name] = _read_rows(results[name], formulas[name], room)
        room -= sum(len(row.cells) + 1 for row in sheets[name])
    return sheets


def _read_rows(results: _Sheet, formulas: _Sheet, room: int) -> list[Row]:
    # The size that a sheet declares is often wrong.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    pairs = zip(results.rows, formulas.values, strict=True)
    for line, (row, written) in enumerate(pairs, 1):
        texts = [_text(*pair) for pair in zip(row, written, strict=True)]
        room -= len(texts) + 1
        if room < 0:
            raise JaxdelayError(
                f"row {line} of the sheet '{results.title}' is past the limit of "
                f"{grid.MAX_CELLS:,} cells in all sheets read"
            )
        rows.append(Row(line, texts, bool(texts) and grid.is_comment(texts[0])))
    return rows


def _text(cell: _Cell, formula: object) -> str:
    value = cell.value
    if value is None:
        # The type "str" marks a formula that gave text, here empty. A formula that
        # was never calculated stays as it is written, and so is refused as a number.
        is_empty = formula is None or cell.data_type in ("str", "s")
        return "" if is_empty else cells.clean(str(formula))
    if isinstance(value, datetime.date):
        return value.isoformat()
    shown = _LITERALS.sub("", cell.number_format or "")
    if isinstance(value, datetime.time) and "h" not in shown.lower():
        midnight = datetime.datetime.min
        value = datetime.datetime.combine(midnight, value) - midnight
    if isinstance(value, datetime.timedelta):
        return cells.Duration(repr(value / _DAY))
    is_number = isinstance(value, int | float) and math.isfinite(value)
    if is_number and not isinstance(value, bool):
        return cells.Fraction(value) if "%" in shown else cells.Exact(value)
    return cells.clean(str(value))
