"""A file as a table of named columns, and the numbers in each."""

import collections
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxdelay.data import cells, grid, layout
from jaxdelay.data.advice import answer, counted, flag, naming, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.grid import Row
from jaxdelay.data.workbook import read_workbook
from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.files import PathLike, decode, read_bytes


@dataclass
class Table:
    names: list[str]
    rows: list[Row]
    separator: str  # empty for a workbook
    notes: list[str]
    header_line: int
    under_header: list[Row] = field(default_factory=list)
    time_names: list[str] = field(default_factory=list)  # only in a wide table
    decimal: str | None = None  # the mark that the user gave
    missing: frozenset[str] = frozenset()  # the user's marks, in lower case
    coded: set[str] = field(default_factory=set)  # columns where 11.2019 is no number

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def lookup(self, name: str) -> str | None:
        """The column of this name, in any letter case."""
        wanted = cells.clean(name)
        if wanted in self.names:
            return wanted
        matches = [n for n in self.names if n.casefold() == wanted.casefold()]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: str) -> str:
        found = self.lookup(str(name))
        if found is None:
            raise unknown("column", name, self.names)
        return found

    def column(self, name: str) -> list[str]:
        index = self.names.index(name)
        try:
            return [row.cells[index] for row in self.rows]
        except IndexError:  # some rows end early
            return [row.cell(index) for row in self.rows]

    def place(self, index: int, name: str) -> str:
        return f"line {self.rows[index].line}, column {name}"

    def keep(self, chosen: Iterable[object]) -> None:
        self.rows = list(itertools.compress(self.rows, chosen))

    @functools.cached_property
    def _missing_numbers(self) -> set[float]:
        return {float(mark) for mark in self.missing if cells.are_plain([mark])}

    def is_marked(self, cell: str) -> bool:
        """Whether the user listed the cell as missing: -999 stands for -999.0 too."""
        if cell.lower() in self.missing:
            return True
        if not self._missing_numbers:
            return False
        values = set(cells.readings(cell).values())
        return bool(values) and values <= self._missing_numbers

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in cells.MISSING or self.is_marked(cell)

    def present(self, name: str) -> list[str]:
        column = self.column(name)
        if self.missing:
            return [cell for cell in column if not self.is_missing(cell)]
        return [cell for cell in column if cell.lower() not in cells.MISSING]

    def is_numeric(self, name: str) -> bool:
        present = self.present(name)
        if cells.are_plain(present):
            return True
        return 2 * sum(bool(cells.readings(cell)) for cell in present) >= len(present)

    def numbers(self, name: str) -> Floats:
        """The column's values, with NaN where a cell is missing or is no number."""
        present = self.present(name)
        mark = self.decimal_mark(name)
        known = set(present)
        if mark == "." and cells.are_plain(present):
            values = [float(c) if c in known else math.nan for c in self.column(name)]
        else:
            values = [
                cells.readings(cell).get(mark, math.nan) if cell in known else math.nan
                for cell in self.column(name)
            ]
        self._note_units(name, present)
        if mark == ",":
            self.note("commas are decimal marks, and points mark thousands")
        return np.array(values, float)

    def _note_units(self, name: str, present: list[str]) -> None:
        kinds = set(map(type, present))
        if any(cell.endswith("%") for cell in present):
            self.note(f"{name} is in percent, as written")
        if cells.Fraction in kinds:
            self.note(
                f"{name} is shown in percent, and is read as the fractions that the "
                "workbook stores: 5% is 0.05"
            )
        if cells.Duration in kinds:
            self.note(f"{name} holds durations, which are read in days")

    def unreadable(self, name: str, values: Floats) -> list[int]:
        """The rows whose cell gave no value, though it is not marked as missing."""
        position = self.names.index(name)
        gaps: list[int] = np.flatnonzero(np.isnan(values)).tolist()
        return [i for i in gaps if not self.is_missing(self.rows[i].cell(position))]

    def describe_unreadable(self, name: str, index: int) -> str:
        cell = self.column(name)[index]
        problem = f"{self.place(index, name)}: '{shorten(cell, 40)}' is not a number"
        if cells.readings(cell):
            return f"{problem} with the decimal mark '{self.decimal_mark(name)}'"
        if cell.startswith("=") and not self.separator:
            return f"{problem}, but a formula that was never calculated"
        return problem

    @functools.cached_property
    def _file_marks(self) -> set[str]:
        numeric = filter(self.is_numeric, set(self.names) - self.coded)
        return {mark for name in numeric for mark in cells.marks(self.present(name))}

    def decimal_mark(self, name: str) -> str:
        """From the column's own cells, or else from the rest of the file."""
        if self.decimal:
            return self.decimal
        present = self.present(name)
        proven = cells.marks(present)
        if len(proven) == 1:
            return proven.pop()
        if proven:
            fits = collections.Counter(m for c in present for m in cells.readings(c))
            return max(".,", key=fits.__getitem__)
        if self.separator == ",":
            return "."
        doubtful = [cell for cell in present if _has_two_values(cell)]
        if not doubtful:
            return "."
        if len(self._file_marks) == 1:
            return min(self._file_marks)
        # Beside 984, the cell 1.250 may well be 1250.
        has_hundreds = any(re.fullmatch(r"\d{3}", cell) for cell in present)
        has_commas = any("," in cell for cell in doubtful)
        if self.separator != ";" and not has_hundreds and not has_commas:
            self.note(f"in {name}, {doubtful[0]} is read with a decimal point")
            return "."
        raise self._which_mark(name, doubtful[0])

    def _which_mark(self, name: str, cell: str) -> JaxdelayError:
        place = self.place(self.column(name).index(cell), name)
        values = cells.readings(cell)
        return question(
            f"{place}: '{cell}' could be {values['.']:g} or {values[',']:g}.",
            *(answer(f"If it is {values[m]:g}", flag("decimal", m)) for m in ".,"),
        )

    def trim(self, is_data: Callable[[Row], bool]) -> None:
        """Leave out what stands between header and data, and after the data."""
        count = len(self.rows)
        while count and not is_data(self.rows[count - 1]):
            count -= 1
        if not count:
            raise JaxdelayError("it has no rows of data")
        if self.under_header:
            line = self.under_header[0].line
            self.note(f"line {line}, under the header, holds no values and is left out")
        if count < len(self.rows):
            first = self.rows[count]
            text = shorten(" ".join(first.cells).strip(), 40)
            self.note(f"a footer is left out, from line {first.line}: {text}")
        self.rows = self.rows[:count]
        self._check_widths()

    def _check_widths(self) -> None:
        width = len(self.names)
        for row in self.rows:
            is_short = self.separator == " " and len(row.cells) < width
            if is_short or any(row.cells[width:]):
                problem = (
                    f"line {row.line} has {len(row.cells)} fields, "
                    f"and the header {width}."
                )
                if self.separator == ",":
                    problem += " Put quotes around numbers that hold a comma."
                raise JaxdelayError(problem)
        short = [row.line for row in self.rows if len(row.cells) < width]
        if short and self.separator:
            self.note(
                f"the last columns are missing in {counted(len(short), 'short row')}, "
                f"from line {short[0]}"
            )


def _has_two_values(cell: str) -> bool:
    return not cell.isdigit() and len(set(cells.readings(cell).values())) > 1


def read_points(path: PathLike) -> pd.DataFrame:
    """A table in which every column is numeric."""
    with naming(path):
        table = read_table(path, lambda name: False)
        table.trim(lambda row: any(map(cells.is_value, row.cells)))
        columns = {name: table.numbers(name) for name in table.names}
        for name, values in columns.items():
            if bad := table.unreadable(name, values):
                raise JaxdelayError(table.describe_unreadable(name, bad[0]))
        return pd.DataFrame(columns)


def read_table(
    path: PathLike,
    expected: layout.Expected,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    content, notes = open_file(path, encoding, sheet)
    if not isinstance(content, str):
        return _tabulate(content, "", expected, notes)
    separator = layout.choose_separator(content, expected)
    notes[0] += f", separated by {grid.SEPARATORS.get(separator, separator)}"
    return _tabulate(list(grid.split(content, separator)), separator, expected, notes)


def open_file(
    path: PathLike, encoding: str | None, sheet: str | None
) -> tuple[str | list[Row], list[str]]:
    """Its text, or the rows of a workbook; and notes on how it was opened."""
    raw = read_bytes(path, grid.MAX_BYTES)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise JaxdelayError(
            "it is an old .xls workbook, or has a password; save it as .xlsx or CSV"
        )
    if raw.startswith(b"PK\3\4"):
        sheet, rows = read_workbook(raw, sheet)
        notes = [f"the sheet '{sheet}' of a workbook"]
        if encoding:
            notes.append("encoding has no effect, since a workbook names its own")
        return rows, notes
    if sheet is not None:
        raise JaxdelayError("sheet was given, but this is not a workbook")
    text, used = decode(raw, "it", encoding)
    if not encoding and not used.startswith("utf"):
        used += " (a guess: set encoding if the names look wrong)"
    return text, [f"text in {used}"]


def _tabulate(
    rows: list[Row], separator: str, expected: layout.Expected, notes: list[str]
) -> Table:
    found = layout.locate(rows, separator, expected)
    if found is None:
        raise JaxdelayError(_why_no_table(rows))
    if len(found.body) * len(found.names) > grid.MAX_CELLS:
        raise JaxdelayError(
            "with its empty cells, the table is past the limit of "
            f"{grid.MAX_CELLS:,} cells"
        )
    for name, count in collections.Counter(found.names).items():
        if count > 1:
            raise JaxdelayError(
                f"the header has {count} columns named '{name}'; rename all but one"
            )
    return Table(
        names=found.names,
        rows=found.body,
        separator=separator,
        notes=notes + found.notes,
        header_line=found.header.line,
        under_header=found.under_header,
        time_names=found.time_names,
    )


def _why_no_table(rows: Sequence[Row]) -> str:
    content = (cell for row in rows if not row.comment for cell in row.cells)
    if any(map(cells.is_value, content)):
        return "no header was found: add a row of column names above the data"
    if any(any(row.cells) for row in rows):
        return "it has no rows of data"
    return "it is empty"
