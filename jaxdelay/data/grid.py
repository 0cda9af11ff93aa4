"""From a file to rows of cells, under each separator that might be the right one."""

import csv
import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdelay.data.cells import Exact, clean, is_missing
from jaxdelay.errors import JaxdelayError, unknown
from jaxdelay.files import PathLike, decode, read_bytes

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 5_000
MAX_ROWS = 1_100_000  # more than a spreadsheet holds
MAX_LINE = 1_000_000
SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    ",": "commas",
    "|": "bars",
    " ": "spaces",
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def load(
    path: PathLike, encoding: str | None, sheet: str | None
) -> tuple[str | list[Row], str]:
    """A workbook's rows or a text file's text, and a note on how it was opened."""
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith(b"PK\3\4"):
        return _workbook(raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise JaxdelayError(
            "it is an old .xls workbook, or has a password; save it as .xlsx or CSV"
        )
    if sheet is not None:
        raise JaxdelayError("sheet was given, but this is not a workbook")
    text, used = decode(raw, "it", encoding)
    guessed = not encoding and not used.startswith("utf")
    return text, f"text in {used}" + (
        " (a guess: set encoding if the names look wrong)" if guessed else ""
    )


def _workbook(raw: bytes, sheet: str | None) -> tuple[list[Row], str]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            > 4 * MAX_BYTES
        ):
            raise JaxdelayError(
                f"the workbook unpacks past the limit of {4 * MAX_BYTES:,} bytes"
            )
        with warnings.catch_warnings(
            action="ignore"
        ):  # of styles and extensions, which are not read
            books = [
                openpyxl.load_workbook(io.BytesIO(raw), True, data_only=flag)
                for flag in (True, False)
            ]
            names = [
                page.title
                for page in books[0].worksheets
                if sheet is not None or page.sheet_state == "visible"
            ]
            if sheet is not None and sheet not in names:
                raise unknown("sheet", sheet, names)
            pages, room = dict[str, list[Row]](), MAX_CELLS
            for name in [sheet] if sheet else names:
                pages[name], room = _sheet(books[0][name], books[1][name], room)
    except JaxdelayError:
        raise
    except (
        Exception
    ) as error:  # a damaged workbook fails in zipfile, XML or openpyxl, with any type
        raise JaxdelayError(
            f"it is not a readable .xlsx workbook ({type(error).__name__}: {error})"
        ) from None
    tables = [
        name
        for name, rows in pages.items()
        if any(isinstance(c, Exact) for r in rows for c in r.cells)
    ]
    if len(tables) > 1:
        raise JaxdelayError(
            f"several sheets hold numbers ({', '.join(tables)}); choose one with sheet (--sheet)"
        )
    name = (
        tables[0]
        if tables
        else max(pages, key=lambda name: len(pages[name]), default="")
    )
    return pages.get(name, []), f"the sheet '{name}' of a workbook"


def _sheet(values: Any, formulas: Any, room: int) -> tuple[list[Row], int]:
    """The rows, and how many more cells other sheets may have."""
    rows = []
    values.reset_dimensions(), formulas.reset_dimensions()
    for line, (row, written) in enumerate(
        zip(values.values, formulas.values, strict=True), 1
    ):
        if (room := room - len(row) - 1) < 0:
            raise JaxdelayError(
                f"row {line} of the sheet '{values.title}' is past the limit of {MAX_CELLS:,} cells in all sheets read"
            )
        # A formula that was never calculated stays as its text, and so is refused as a number.
        cells = [
            _cell(source if value is None else value)
            for value, source in zip(row, written, strict=True)
        ]
        rows.append(Row(line, cells, bool(cells) and _is_comment(cells[0])))
    return rows, room


def _cell(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if (
        isinstance(value, int | float)
        and not isinstance(value, bool)
        and math.isfinite(value)
    ):
        return Exact(repr(value))
    return "" if value is None else clean(str(value))


def _is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(("#", "//", "```")) and not is_missing(
        re.split(r"[,;\s|]", text, maxsplit=1)[0]
    )


def declared_separator(text: str) -> str | None:
    match = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    return match[1] if match else None


def split(text: str, separator: str) -> Iterator[Row]:
    if text.count("\n") > MAX_ROWS:
        raise JaxdelayError(f"it is past the limit of {MAX_ROWS:,} lines")
    comments: list[Row] = []

    def fields(line: str) -> list[str]:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])

    def lines() -> Iterator[str]:
        for number, line in enumerate(
            (match[0] for match in re.finditer(r".+\n?|\n", text)), 1
        ):
            if len(line) > MAX_LINE:
                raise JaxdelayError(
                    f"line {number} is past the limit of {MAX_LINE:,} characters"
                )
            line = line.replace("\t", " ").strip() + "\n" if separator == " " else line
            if _is_comment(line) or (number == 1 and declared_separator(line)):
                comments.append(
                    Row(
                        number,
                        [clean(c) for c in fields(line.lstrip("#/ ")[:50_000])],
                        True,
                    )
                )
                line = "\n"
            yield line

    reader, count, start = (
        csv.reader(lines(), delimiter=separator, skipinitialspace=True),
        0,
        1,
    )
    try:
        for cells in reader:
            row = (
                comments.pop()
                if comments and not cells
                else Row(start, list(map(clean, cells)))
            )
            if (count := count + len(row.cells) + 1) > MAX_CELLS or len(
                cells
            ) > MAX_COLUMNS:
                raise JaxdelayError(
                    f"line {start} is past the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns"
                )
            if (
                cells
                and cells[-1].endswith("\n")
                and cells[-1].count("\n") > 1
                and cells[-1].count(separator) > 1
            ):
                raise JaxdelayError(f"a quotation mark on line {start} is never closed")
            yield row
            start = reader.line_num + 1
    except csv.Error as error:
        raise JaxdelayError(
            f"line {start} cannot be read ({error}); is a quotation mark left open?"
        ) from None
