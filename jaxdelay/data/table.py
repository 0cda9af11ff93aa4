"""Finding the table in a file: its header, its body, and each column's numbers."""

import collections
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxdelay.data import cells, grid
from jaxdelay.data.grid import Row
from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.files import PathLike


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except JaxdelayError as error:
        raise JaxdelayError(
            str(error) if str(path) in str(error) else f"{path}: {error}"
        ) from None


@dataclass
class Table:
    names: list[str]
    rows: list[Row]
    separator: str  # empty for a workbook
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: Collection[str] = ()

    def find(self, name: str) -> str:
        """The column of this name, in any letter case."""
        wanted = cells.clean(str(name))
        matches = (
            [wanted]
            if wanted in self.names
            else [n for n in self.names if n.casefold() == wanted.casefold()]
        )
        if len(matches) != 1:
            raise unknown("column", name, self.names)
        return matches[0]

    def cells(self, name: str) -> list[str]:
        index = self.names.index(name)
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def present(self, name: str) -> list[str]:
        absent = cells.MISSING.union(self.missing)
        return [cell for cell in self.cells(name) if cell.lower() not in absent]

    def is_numeric(self, name: str) -> bool:
        present = self.present(name)
        return cells.are_plain(present) or 2 * sum(
            bool(cells.readings(cell)) for cell in present
        ) >= len(present)

    def check_widths(self) -> None:
        for row in self.rows:
            if any(row.cells[len(self.names) :]) or (
                self.separator == " " and len(row.cells) < len(self.names)
            ):
                hint = (
                    " Put quotes around numbers that hold a comma."
                    if self.separator == ","
                    else ""
                )
                raise JaxdelayError(
                    f"line {row.line} has {len(row.cells)} fields, and the header {len(self.names)}.{hint}"
                )
        if self.separator and (
            short := [row.line for row in self.rows if len(row.cells) < len(self.names)]
        ):
            self.notes.append(
                f"{len(short)} rows, from line {short[0]}, end early: their last columns are missing"
            )

    def numbers(self, name: str) -> np.ndarray:
        present, values = self.present(name), []
        mark = self._mark(name, present)
        if mark == "." and cells.are_plain(present):
            known = set(present)
            return np.array(
                [float(cell) if cell in known else np.nan for cell in self.cells(name)]
            )
        for row, cell in zip(self.rows, self.cells(name), strict=True):
            value = (
                np.nan
                if cells.is_missing(cell, self.missing)
                else cells.readings(cell).get(mark)
            )
            if value is None:
                raise JaxdelayError(
                    f"line {row.line}, column {name}: '{shorten(cell, 40)}' is not a number with the decimal mark "
                    f"'{mark}'. Correct it, list it under missing (--missing), or choose other columns (--columns)"
                )
            values.append(value)
        if any(cell.endswith("%") for cell in present):
            self.notes.append(f"{name} is in percent, as written")
        if (
            mark == ","
            and (note := "commas are decimal marks, and points mark thousands")
            not in self.notes
        ):
            self.notes.append(note)
        return np.array(values, float)

    @functools.cached_property
    def _file_marks(self) -> set[str]:
        return set().union(
            *(
                cells.marks(self.present(name))
                for name in self.names
                if self.is_numeric(name)
            )
        )

    def _mark(self, name: str, present: list[str]) -> str:
        """The column's decimal mark: from its own cells, or else from the rest of the file."""
        own = {self.decimal} if self.decimal else cells.marks(present)
        if len(own) == 1:
            return own.pop()
        if own:
            return max(
                ".,",
                key=lambda mark: sum(mark in cells.readings(cell) for cell in present),
            )
        if self.separator == ",":
            return "."
        doubtful = [
            cell
            for cell in present
            if not cell.isdigit() and len(set(cells.readings(cell).values())) > 1
        ]
        if not doubtful:
            return "."
        if len(self._file_marks) == 1:
            return min(self._file_marks)
        hundreds = any(re.fullmatch(r"\d{3}", cell) for cell in present)
        if (
            self.separator != ";"
            and not hundreds
            and not any("," in cell for cell in doubtful)
        ):
            self.notes.append(f"in {name}, {doubtful[0]} is read with a decimal point")
            return "."
        line, both = (
            self.rows[self.cells(name).index(doubtful[0])].line,
            cells.readings(doubtful[0]),
        )
        raise JaxdelayError(
            f"line {line}, column {name}: '{doubtful[0]}' could be {both['.']:g} or {both[',']:g}. "
            "Give the decimal mark: decimal='.' or ',' (--decimal)"
        )

    def drop_footer(self, is_data: Callable[[Row], bool]) -> None:
        count = len(self.rows)
        while count and not is_data(self.rows[count - 1]):
            count -= 1
        if count < len(self.rows):
            first = self.rows[count]
            self.notes.append(
                f"a footer is left out, from line {first.line}: {shorten(' '.join(first.cells).strip(), 40)}"
            )
        self.rows = self.rows[:count]
        if not count:
            raise JaxdelayError("it has no rows of data")


def read_points(path: PathLike) -> pd.DataFrame:
    """A table in which every column is numeric."""
    with naming(path):
        table = read_table(path)
        table.drop_footer(lambda row: any(map(cells.is_value, row.cells)))
        table.check_widths()
        return pd.DataFrame({name: table.numbers(name) for name in table.names})


def read_table(
    path: PathLike,
    encoding: str | None = None,
    sheet: str | None = None,
    wanted: Collection[str] = (),
) -> Table:
    """`wanted` names columns that the header is expected to have."""
    content, opened = grid.load(path, encoding, sheet)
    separator = _separator(content, wanted) if isinstance(content, str) else ""
    rows = list(grid.split(content, separator)) if isinstance(content, str) else content
    table = _locate(rows, separator, wanted)
    if table is None:
        if not any(
            cells.is_value(cell)
            for row in rows
            if not row.comment
            for cell in row.cells
        ):
            raise JaxdelayError(
                "it has no rows of data"
                if any(any(row.cells) for row in rows)
                else "it is empty"
            )
        raise JaxdelayError(
            "no header was found: add a row of column names above the data"
        )
    if len(table.rows) * len(table.names) > grid.MAX_CELLS:
        raise JaxdelayError(
            f"with its empty cells, the table is past the limit of {grid.MAX_CELLS:,} cells"
        )
    table.notes.insert(
        0,
        opened
        + (
            f", separated by {grid.SEPARATORS.get(separator, separator)}"
            if separator
            else ""
        ),
    )
    for name, count in collections.Counter(table.names).items():
        if count > 1:
            raise JaxdelayError(
                f"the header has {count} columns named '{name}'; rename all but one"
            )
    return table


def _opening(rows: Iterable[Row], count: int) -> list[Row]:
    """The first `count` rows, or fewer if they are very wide: enough to tell how a file is laid out."""
    first, room = [], 50 * count
    for row in itertools.islice(rows, count):
        first.append(row)
        if (room := room - len(row.cells)) < 0 and len(first) >= 40:
            break
    return first


def _separator(text: str, wanted: Collection[str]) -> str:
    """The first separator that gives a header, and splits most of the rest into numbers and dates."""
    if declared := grid.declared_separator(text):
        return declared
    scores = {}
    for separator in grid.SEPARATORS:
        with contextlib.suppress(JaxdelayError):
            table = _locate(
                _opening(grid.split(text, separator), 400), separator, wanted
            )
            if table and (len(table.names) > 1 or separator == " "):
                every = [cell for row in table.rows for cell in row.cells]
                scores[separator] = sum(len(c) for c in every if cells.is_value(c)) / (
                    sum(map(len, every)) or 1
                )
    commonest = max(
        grid.SEPARATORS,
        key=lambda mark: text.count(mark) * (mark != " ") + (mark == " "),
    )
    return next(
        (mark for mark, score in scores.items() if score >= 0.7 * max(scores.values())),
        commonest,
    )


def _locate(rows: list[Row], separator: str, wanted: Collection[str]) -> Table | None:
    comments = [row for row in rows if row.comment]
    rows = [row for row in rows if any(row.cells) and not row.comment]
    first = _opening(rows, 2000)
    valued = [
        {index for index, cell in enumerate(row.cells) if cells.is_value(cell)}
        for row in first
    ]
    counts = collections.Counter(index for indices in valued for index in indices)
    if not counts:
        return None
    columns = {
        index for index, count in counts.items() if 2 * count > max(counts.values())
    }
    start = _header(
        first,
        [own & columns for own in valued],
        len(columns),
        {name.casefold() for name in wanted},
    )
    if start:
        header, body = rows[start[0]], rows[start[1] :]
    elif (above := [row for row in comments if row.line < rows[0].line]) and len(
        above[-1].cells
    ) >= len(rows[0].cells):
        header, body = above[-1], rows  # a header behind #, as numpy.savetxt writes it
    else:
        return None
    notes = [
        f"the header is on line {header.line}"
        + (", and the lines above it are left out" if start and start[0] else "")
    ]
    if start and start[1] > start[0] + 1:
        notes.append(
            f"line {rows[start[0] + 1].line}, under the header, holds no values and is left out"
        )
    if repeats := [row.line for row in body if row.cells == header.cells]:
        notes.append(f"the header repeats on line {repeats[0]}")
    body, names = [row for row in body if row.cells != header.cells], list(header.cells)
    labels = [
        row.cells[0]
        for row in body
        if len(row.cells) == len(names) + 1 and row.cells[-1]
    ]
    if (
        separator in (" ", "\t")
        and len(names) > 1
        and 0.9 * len(body) <= len(labels) == len(set(labels))
    ):
        names.insert(0, "")  # R leaves its row names out of the header
    empty = {index for index, name in enumerate(names) if not name}
    for row in body if empty else ():
        empty.difference_update(itertools.compress(itertools.count(), row.cells))
    while len(names) - 1 in empty:
        empty.remove(len(names) - 1)
        names.pop()
    if empty:
        body = [
            Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in empty])
            for row in body
        ]
    return Table(
        [name or f"column{i + 1}" for i, name in enumerate(names) if i not in empty],
        body,
        separator,
        notes,
    )


def _header(
    rows: list[Row], valued: list[set[int]], columns: int, wanted: set[str]
) -> tuple[int, int] | None:
    """The index of the header, and of the first row of data. Titles, groups and units may surround it."""
    best, seen = None, []
    runs = [
        (key, list(run))
        for key, run in itertools.groupby(
            range(len(rows)), lambda index: bool(valued[index])
        )
    ]
    for (is_data, texts), (_, data) in itertools.pairwise(runs):
        for index in () if is_data else texts:
            names = {cell.casefold() for cell in rows[index].cells if cell}
            blank = "x" not in names and all(map(cells.is_missing, names))
            if (
                len(names) >= max(columns - 1, min(columns, 2))
                and not blank
                and names not in seen
            ):
                seen.append(names)
                apart = (
                    not texts[0] or rows[texts[0]].line > rows[texts[0] - 1].line + 1
                )
                bracketed = all(name[0] in "([" for name in names)
                touching = rows[data[0]].line - rows[index].line == data[0] - index
                fit = len(names) - 2 * any(len(name) > 60 for name in names)
                rank = (
                    len(wanted & names),
                    not bracketed,
                    fit,
                    apart and len(data) > 1,
                    touching,
                    -index,
                )
                best = (
                    max(best, (rank, index, data[0]))
                    if best
                    else (rank, index, data[0])
                )
    if best:
        return best[1], best[2]
    # Names may be numbers, as years are, if the first column turns from a name to values.
    first = min((min(own) for own in valued[1:2] if own), default=0)
    return (
        (0, 1)
        if len(rows) > 1
        and first not in valued[0]
        and valued[1]
        and len(rows[0].cells) >= columns
        else None
    )
