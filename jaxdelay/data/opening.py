"""Opening a file's table, and choosing its rows."""

from collections.abc import Mapping

from jaxdelay.data import (
    cells,
    footnotes,
    rows,
    wide,
    words,
)
from jaxdelay.data.advice import counted
from jaxdelay.data.clock import (
    Clock,
    find_clock,
    mentioned_names,
    parse_clock,
)
from jaxdelay.data.request import Request, listed
from jaxdelay.data.table import Table, read_table
from jaxdelay.files import PathLike


def open_table(path: PathLike, request: Request) -> tuple[Table, Clock]:
    """The table, left with the rows of data that the request chooses, and its clock."""
    table = _read(path, request)
    table.decimal = request.decimal
    marks = (cells.clean(str(mark)).lower() for mark in listed(request.missing))
    table.missing = frozenset(marks)
    _note_unused_marks(table)
    _remove_footnotes(table, request.where or {})
    return table, _choose_rows(table, request)


def _read(path: PathLike, request: Request) -> Table:
    """The table, whose header is expected to name the time."""
    time, encoding, sheet = request.time, request.encoding, request.sheet
    if not time:
        return read_table(path, words.is_time_name, encoding, sheet)
    # A column's name that is itself a date marks a wide table, not the time.
    names = {name for name in mentioned_names(time) if not cells.is_value(name)}
    return read_table(path, lambda name: name.casefold() in names, encoding, sheet)


def _remove_footnotes(table: Table, where: Mapping[str, object]) -> None:
    """Read 12* as 12, unless `missing` or `where` names the cell with its mark."""
    flags = footnotes.has_flags(table.names)
    chosen = [value for values in where.values() for value in listed(values)]
    spared = table.missing | {cells.clean(str(value)).lower() for value in chosen}
    found = []
    for position in range(len(table.names)):
        found += footnotes.remove(table.rows, position, flags, spared)
    if found:
        line, cell = min(found)
        table.note(
            f"footnote marks are passed over in {counted(len(found), 'cell')}, "
            f"from line {line}: '{cell}' is read as {footnotes.bare(cell)}"
        )


def _choose_rows(table: Table, request: Request) -> Clock:
    time, combine, by = request.time, request.combine, request.by
    if table.time_names:
        clock = wide.parse_clock(time)
        wide.keep_data(table)
    else:
        clock = find_clock(table) if time is None else parse_clock(table, time)
        rows.keep_data(table, clock, counting=combine == "count")
        if combine != "count":
            rows.fill_down(table, clock)
    for name, accepted in (request.where or {}).items():
        rows.select(table, table.find(name), listed(accepted))
    if table.time_names:
        wide.turn(table, combine, table.find(by) if by else None)
    return clock


def _note_unused_marks(table: Table) -> None:
    if not table.missing and not table.decimal:
        return
    written = {cell for row in table.rows for cell in row.cells}
    marked = {cell.lower() for cell in written if table.is_marked(cell)}
    marked_numbers = {value for c in marked for value in cells.readings(c).values()}
    for mark in sorted(table.missing - marked):
        if marked_numbers.isdisjoint(cells.readings(mark).values()):
            table.note(f"missing has no effect for '{mark}', which no cell holds")
    texts = (cell for cell in written if not isinstance(cell, cells.Exact))
    has_marks = any(set(cell) & set(".,") and cells.readings(cell) for cell in texts)
    if table.decimal and not has_marks:
        table.note("decimal has no effect, since no number is written with a mark")
