"""A vector or a matrix from a file, with or without labels."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.core.dimensions import Axes, Dimension, shape_of
from jaxdelay.data import cells, grid
from jaxdelay.data.advice import naming
from jaxdelay.data.cells import Floats
from jaxdelay.data.grid import Row
from jaxdelay.data.table import Table, open_file
from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.files import PathLike

# The names that R, pandas and spreadsheets give to rows and columns that have none.
_NUMBERED = re.compile(r"\[?,?\s*(?:[a-z]+[ ._]?)?([0-9]+)\s*,?\]?", re.IGNORECASE)


class _Block(NamedTuple):
    """The rows that hold numbers, and the row above them."""

    above: Row | None
    rows: list[Row]
    separator: str

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)


def read_array(
    path: PathLike,
    axes: Axes,
    column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Floats:
    """The file's columns run along the last axis, and its rows along the others.

    A vector may be a row, a column, or the `column` of a wider table. Labels put the
    rows and columns in order.
    """
    with naming(path):
        blocks = list(_blocks(path, encoding, sheet))
        if not blocks:
            raise JaxdelayError("it holds no numbers")
        errors = []
        for block in blocks:
            try:
                return _numbers(block, axes, column, decimal)
            except JaxdelayError as error:
                errors.append(error)
        raise errors[0]


def _blocks(
    path: PathLike, encoding: str | None, sheet: str | None
) -> Iterator[_Block]:
    """By each separator that gives an even table, in the order of their likelihood."""
    content, _ = open_file(path, encoding, sheet)
    if not isinstance(content, str):
        yield from filter(None, [_block(content, "")])
        return
    declared = grid.declared_separator(content)
    present = [mark for mark in grid.SEPARATORS if mark in content]
    # A comma may be a decimal mark, and a space part of a label, so they come last.
    found = []
    for separator in [declared] if declared else [*present, ";"]:
        rows = list(grid.split(content, separator))
        if block := _block(rows[bool(declared) :], separator):
            found.append(block)
    yield from sorted(found, key=_is_ragged)


def _is_ragged(block: _Block) -> bool:
    return len({len(row.cells) for row in block.rows[1:]}) > 1


def _block(rows: Sequence[Row], separator: str) -> _Block | None:
    rows = _without_empty_columns([row for row in rows if any(row.cells)])
    has_numbers = [not row.comment and _has_numbers(row) for row in rows]
    if not any(has_numbers):
        return None
    first = has_numbers.index(True)
    last = len(rows) - has_numbers[::-1].index(True)
    body = [row for row in rows[first:last] if not row.comment]
    return _Block(rows[first - 1] if first else None, body, separator)


def _has_numbers(row: Row) -> bool:
    """The first cell may be a label."""
    rest = [cell for cell in row.cells[1:] if cell] or row.cells[:1]
    return cells.are_plain(rest) or any(map(cells.readings, rest))


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = sorted({at for row in rows for at, cell in enumerate(row.cells) if cell})
    return [
        row._replace(cells=[row.cells[at] for at in used if at < len(row.cells)])
        for row in rows
    ]


def _numbers(
    block: _Block, axes: Axes, column: str | None, decimal: str | None
) -> Floats:
    shape, last = shape_of(axes), axes[-1]
    if column is not None and len(axes) > 1:
        raise JaxdelayError("column picks a vector, and this is a matrix")
    if column is not None:
        return _matrix(_narrowed(block, last, column), last, None, decimal).ravel()
    if len(axes) == 1 and len(block.rows) <= 2 and block.width > 2:
        return _matrix(block, None, last, decimal).ravel()
    if len(axes) == 1:
        is_one_row = len(block.rows) == 1 and last.size > 1
        down, across = (None, last) if is_one_row else (last, None)
        return _matrix(block, down, across, decimal).ravel()
    by_row = Dimension("rows", range(1, math.prod(shape[:-1]) + 1))
    matrix = _matrix(block, axes[0] if len(axes) == 2 else by_row, last, decimal)
    return matrix.reshape(shape)


def _narrowed(block: _Block, dimension: Dimension, column: str) -> _Block:
    """One column by its name, beside that of the labels if there is one."""
    header, rows = block.above, block.rows
    if len(rows) > dimension.size and column in rows[0].cells:
        header, rows = rows[0], rows[1:]
    names = [name.lstrip("# ").casefold() for name in header.cells] if header else []
    names = [""] * (block.width - len(names)) + names  # as R writes its row names
    if column.casefold() not in names:
        raise unknown("column", column, header.cells if header else [])
    chosen = names.index(column.casefold())

    def holds_labels(at: int) -> bool:
        return _by_label(dimension, [row.cell(at) for row in rows]) is not None

    def holds_text(at: int) -> bool:
        return not any(cells.readings(row.cell(at)) for row in rows)

    others = [at for at in range(block.width) if at != chosen]
    labels = [*filter(holds_labels, others), *filter(holds_text, others)][:1]
    narrow = [Row(row.line, [row.cell(at) for at in (*labels, chosen)]) for row in rows]
    return _Block(None, narrow, block.separator)


def _matrix(
    block: _Block, down: Dimension | None, across: Dimension | None, decimal: str | None
) -> Floats:
    """Along None there is one row or column, whose label does not matter."""
    height, width = (1 if each is None else each.size for each in (down, across))
    header, rows = block.above, block.rows
    if len(rows) == height + 1 and _is_header(rows[0], across):
        header, rows = rows[0], rows[1:]
    found = max(len(row.cells) for row in rows)
    firsts = [row.cell(0) for row in rows]
    has_labels = found == width + 1 and _are_labels(firsts, down)
    if (len(rows), found - has_labels) != (height, width):
        found -= not any(map(cells.readings, firsts))
        raise JaxdelayError(
            f"it has {len(rows):,} rows of {found:,} numbers, from line "
            f"{rows[0].line}, and {height:,} rows of {width:,} are needed"
        )
    values = _values(rows, int(has_labels), width, block.separator, decimal)
    if down and has_labels:
        values = values[_order(down, firsts, "rows")]
    names = [name.lstrip("# ") for name in header.cells if name] if header else []
    if across and len(names) in (width, width + 1):
        values = values[:, _order(across, names[-width:], "columns")]
    return values


def _values(
    rows: list[Row], skipped: int, width: int, separator: str, decimal: str | None
) -> Floats:
    names = [str(number + 1) for number in range(skipped + width)]
    table = Table(
        names, rows, separator, [], 0, decimal=decimal, coded=set(names[:skipped])
    )
    values = np.array([table.numbers(name) for name in names[skipped:]]).T
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise JaxdelayError(table.describe_unreadable(names[skipped + column], row))
    return values


def _is_header(row: Row, across: Dimension | None) -> bool:
    """Whether a first row that looks like numbers is one of labels."""
    names = [cell for cell in row.cells if cell]
    if across is None:
        return names == ["0"] or not all(map(cells.readings, names[-1:]))
    return _are_labels(names[-across.size :], across)


def _are_labels(texts: list[str], dimension: Dimension | None) -> bool:
    if dimension and _by_label(dimension, texts) is not None:
        return True
    return _count_up(texts) or not all(map(cells.readings, texts))


def _count_up(texts: list[str]) -> bool:
    """Whether they are such as 0, 1, 2 or V1, V2, V3."""
    matches = [_NUMBERED.fullmatch(text) for text in texts]
    numbers = [int(match[1]) for match in matches if match]
    return any(numbers == list(range(n, n + len(texts))) for n in (0, 1))


def _by_label(dimension: Dimension, texts: list[str]) -> list[int] | None:
    """Where each label is among the texts, if they are the labels in some order."""
    place_of = {text.casefold(): place for place, text in enumerate(texts)}
    labels = [cells.clean(str(label)).casefold() for label in dimension.labels]
    if len(texts) != len(labels) or set(place_of) != set(labels):
        return None
    return [place_of[label] for label in labels]


def _order(dimension: Dimension, texts: list[str], what: str) -> list[int]:
    order = _by_label(dimension, texts)
    if order is None and not (isinstance(dimension.labels, range) or _count_up(texts)):
        raise JaxdelayError(
            f"its {what} are labelled {shorten(', '.join(texts))}, but the labels of "
            f"{dimension.name} are {dimension.listing}. Make them agree, or leave the "
            "file's out"
        )
    return list(range(len(texts))) if order is None else order
