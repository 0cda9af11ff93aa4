"""From text to rows of cells, under a given separator."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxdelay.data.cells import clean, is_missing
from jaxdelay.errors import JaxdelayError

MAX_BYTES = 50_000_000
MAX_CELLS = 5_000_000
MAX_COLUMNS = 5_000
MAX_ROWS = 1_100_000  # more than a spreadsheet holds
MAX_LINE = 1_000_000
_LONGEST_COMMENT = 50_000  # characters that are kept, in case it is the header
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

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def is_comment(text: str) -> bool:
    text = text.lstrip()
    if not text.startswith(("#", "//", "```")):
        return False
    first_cell = re.split(r"[,;\s|]", text, maxsplit=1)[0]
    return not is_missing(first_cell)  # such as #N/A


def declared_separator(text: str) -> str | None:
    """The separator in a first line such as "sep=;", which Excel reads."""
    match = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    return match[1] if match else None


def split(text: str, separator: str) -> Iterator[Row]:
    if text.count("\n") > MAX_ROWS:
        raise JaxdelayError(f"it is past the limit of {MAX_ROWS:,} lines")
    comments: list[Row] = []
    lines = _lines(text, separator, comments)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    count = 0
    line = 1
    try:
        for cells in reader:
            row = Row(line, list(map(clean, cells)))
            if comments and not cells:
                row = comments.pop()
            count += len(row.cells) + 1
            if count > MAX_CELLS or len(cells) > MAX_COLUMNS:
                raise JaxdelayError(
                    f"line {line} is past the limit of {MAX_CELLS:,} cells "
                    f"or {MAX_COLUMNS:,} columns"
                )
            if cells and _swallowed_rows(cells[-1], separator):
                raise JaxdelayError(f"a quotation mark on line {line} is never closed")
            yield row
            line = reader.line_num + 1
    except csv.Error as error:
        raise JaxdelayError(
            f"line {line} cannot be read ({error}); is a quotation mark left open?"
        ) from None


def _lines(text: str, separator: str, comments: list[Row]) -> Iterator[str]:
    """Each line. A comment goes into `comments`, so that its quotes open no cell."""
    for number, match in enumerate(re.finditer(r".+\n?|\n", text), 1):
        line = match[0]
        if len(line) > MAX_LINE:
            raise JaxdelayError(
                f"line {number} is past the limit of {MAX_LINE:,} characters"
            )
        if separator == " ":
            line = line.replace("\t", " ").strip() + "\n"
        if is_comment(line) or (number == 1 and declared_separator(line)):
            remark = line.lstrip("#/ ")[:_LONGEST_COMMENT]
            reader = csv.reader([remark], delimiter=separator, skipinitialspace=True)
            comments.append(Row(number, list(map(clean, next(reader, []))), True))
            line = "\n"
        yield line


def _swallowed_rows(cell: str, separator: str) -> bool:
    return cell.endswith("\n") and cell.count("\n") > 1 and cell.count(separator) > 1
