"""A vector or a matrix from a file, with or without labels."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.core.dimensions import Axes, Dimension, shape_of
from jaxdelay.data import cells, grid
from jaxdelay.data.advice import naming
from jaxdelay.data.array_labels import are_labels, by_label, is_total, order_of
from jaxdelay.data.cells import Floats
from jaxdelay.data.grid import Row
from jaxdelay.data.table import Table, open_file
from jaxdelay.errors import JaxdelayError, unknown, warn
from jaxdelay.files import PathLike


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
        blocks = list(_blocks(path, encoding, sheet, decimal))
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
    path: PathLike, encoding: str | None, sheet: str | None, decimal: str | None
) -> Iterator[_Block]:
    """By each separator that gives an even table, in the order of their likelihood."""
    content, _ = open_file(path, encoding, sheet)
    if not isinstance(content, str):
        yield from filter(None, [_block(content, "")])
        return
    declared = grid.declared_separator(content)
    present = [mark for mark in grid.SEPARATORS if mark in content]
    # A comma may be a decimal mark, and a space part of a label, so they come last.
    # One column has no separator. But 20,12 is one number only if the user says so.
    if decimal == "," and ";" not in present:
        present.insert(int("\t" in present), ";")
    present += [] if "," in content else [";"]
    found = []
    for separator in [declared] if declared else present:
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
    """Any cell may be a label, and a gap among the numbers must not pass as a title."""
    filled = [cell for cell in row.cells if cell]
    rest = [cell for cell in row.cells[1:] if cell] or filled
    if cells.are_plain(rest) or all(map(cells.is_missing, rest)):
        return True
    return any(map(cells.readings, row.cells))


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
    block = _without_totals(block, axes)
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
    if len(axes) == 2:
        return _matrix(block, axes[0], last, decimal)
    pairs = itertools.product(axes[0].labels, axes[1].labels)
    by_row = Dimension(
        f"{axes[0].name} and {axes[1].name}", tuple(f"{a} {b}" for a, b in pairs)
    )
    return _matrix(_with_one_label(block, last), by_row, last, decimal).reshape(shape)


def _without_totals(block: _Block, axes: Axes) -> _Block:
    """Without a last row or column that is named as a total, unless a group is."""
    above, rows, _ = block
    if any(is_total(str(label)) for each in axes for label in each.labels[-1:]):
        return block
    if len(rows) > 1 and is_total(rows[-1].cell(0)):
        rows = rows[:-1]
    if len(axes) > 1 and above and is_total(above.cells[-1]):
        above, *rows = [row._replace(cells=row.cells[:-1]) for row in (above, *rows)]
    return _Block(above, rows, block.separator)


def _with_one_label(block: _Block, across: Dimension) -> _Block:
    """Two columns of labels become one."""
    if block.width != across.size + 2:
        return block

    def joined(row: Row) -> Row:
        return row._replace(cells=[" ".join(row.cells[:2]).strip(), *row.cells[2:]])

    above = block.above
    is_as_wide = above is not None and len(above.cells) == block.width
    above = joined(above) if above and is_as_wide else above
    return _Block(above, list(map(joined, block.rows)), block.separator)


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
        return by_label(dimension, [row.cell(at) for row in rows]) is not None

    def holds_text(at: int) -> bool:
        return not any(cells.readings(row.cell(at)) for row in rows)

    others = [at for at in range(block.width) if at != chosen]
    named = [at for at in others if names[at] == dimension.name.casefold()]
    labels = [*filter(holds_labels, others), *named, *filter(holds_text, others)][:1]
    narrow = [Row(row.line, [row.cell(at) for at in (*labels, chosen)]) for row in rows]
    return _Block(
        Row(0, [dimension.name] * len(labels) + [column]), narrow, block.separator
    )


def _matrix(
    block: _Block, down: Dimension | None, across: Dimension | None, decimal: str | None
) -> Floats:
    """Along None there is one row or column, whose label does not matter."""
    height, width = (1 if each is None else each.size for each in (down, across))
    header, rows = block.above, block.rows
    if len(rows) == height + 1 and _is_header(rows[0], down, across):
        header, rows = rows[0], rows[1:]
    found = max(len(row.cells) for row in rows)
    firsts = [row.cell(0) for row in rows]
    is_headed = header is not None and _is_corner(header.cell(0), down)
    has_labels = found == width + 1 and (is_headed or are_labels(firsts, down))
    if (len(rows), found - has_labels) != (height, width):
        found -= not any(map(cells.readings, firsts))
        raise JaxdelayError(
            f"it has {len(rows):,} rows of {found:,} numbers, from line "
            f"{rows[0].line}, and {height:,} rows of {width:,} are needed"
            f"{_remedy((len(rows), found), (height, width))}"
        )
    values = _values(rows, int(has_labels), width, block.separator, decimal)
    if down and has_labels:
        order = order_of(down, firsts, "rows", [across] if across else [])
        values = values[order]
    names = [name.lstrip("# ") for name in header.cells if name] if header else []
    if across and len(names) in (width, width + 1):
        if down == across and has_labels and sorted(firsts) == sorted(names[-width:]):
            across = across._replace(labels=[firsts[at] for at in order])  # as the rows
        values = values[
            :, order_of(across, names[-width:], "columns", [down] if down else [])
        ]
    return values


def _remedy(found: tuple[int, int], wanted: tuple[int, int]) -> str:
    if found[::-1] == wanted:
        return ". Transpose it, or declare its dimensions in its order"
    if found[0] == wanted[0] and wanted[1] == 1:
        return '. Pick one with column = "...", or for decimal commas say decimal = ","'
    return ""


def _is_corner(text: str, down: Dimension | None) -> bool:
    """Whether a header's first cell stands over a column of labels."""
    return down is not None and text.casefold() in ("", down.name.casefold())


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
    if any(cell.rstrip().endswith("%") for row in rows for cell in row.cells[skipped:]):
        warn(
            "an array's file has cells such as 5%, which are read as 5 and not as 0.05"
        )
    return values


def _is_header(row: Row, down: Dimension | None, across: Dimension | None) -> bool:
    """Whether a first row that looks like numbers is one of labels."""
    names = [cell for cell in row.cells if cell]
    if _is_corner(row.cell(0), down):
        return True
    if across is None:
        is_a_value = cells.readings(names[-1]) or cells.is_missing(names[-1])
        return names == ["0"] or not is_a_value
    return are_labels(names[-across.size :], across)
