"""Which rows are data, and which of them the user chose with `where`."""

import itertools
import re
from collections.abc import Sequence

from jaxdelay.data import cells, dates, words
from jaxdelay.data.clock import Clock, holds_seasons, named_unit, part_number
from jaxdelay.data.grid import Row
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten

Key = float | str

_PROSE = re.compile(r"[^\W\d]\D{3,}")


def keep_data(table: Table, clock: Clock, counting: bool) -> None:
    """Leave out units, totals and footnotes. When `counting`, a row is a case."""
    position = table.names.index(clock[0].name)

    def is_case(row: Row) -> bool:
        if not counting or any(map(words.is_total, row.cells)):
            return False
        is_whole = len(row.cells) >= len(table.names) or not table.separator
        filled = [cell for cell in row.cells if cell]
        is_remark = len(filled) == 1 and " " in filled[0]
        return is_whole and not is_remark

    def is_data(row: Row) -> bool:
        # A row with values and a broken time is data, and is refused later.
        time = row.cell(position)
        if _is_dated_remark(row, table.rows[0].cell(position)):
            return False
        if cells.is_time(time) or is_case(row):
            return True
        if any(map(words.is_total, row.cells)) or _PROSE.fullmatch(time):
            return False
        is_sentence = table.separator == " " and len(row.cells) != len(table.names)
        return any(map(cells.is_value, row.cells)) and not is_sentence

    def belongs(row: Row) -> bool:
        time = row.cell(position)
        return cells.is_time(time) or (is_case(row) and table.is_missing(time))

    table.rows = [*filter(belongs, table.under_header), *table.rows]
    table.under_header = [row for row in table.under_header if not belongs(row)]
    table.trim(is_data)


def _is_dated_remark(row: Row, first_time: str) -> bool:
    """Whether the row is only "Updated 3 March 2021", or the like."""
    filled = [cell for cell in row.cells if cell]
    if len(filled) != 1 or filled[0].count(" ") == first_time.count(" "):
        return False
    word, _, rest = filled[0].partition(" ")
    return word.isalpha() and dates.is_date(rest)


def fill_down(table: Table, clock: Clock) -> None:
    """Repeat a year, or a month, that is written only on the first of its rows."""
    units = {p.name: p.role or named_unit(table, p.name, strict=False) for p in clock}
    gappy = [name for name in units if "" in table.column(name)]
    if not 0 < len(gappy) < len(clock):
        return
    if any(units[name] not in ("year", "month") for name in gappy):
        return
    if not any(units[name] == "year" for name in gappy):
        return
    columns = {name: table.column(name) for name in units}
    for name in gappy:
        column = columns[name]
        # A year that is written twice running is written on each row that has one.
        if not column[0] or any(a and a == b for a, b in itertools.pairwise(column)):
            return
        for index in range(1, len(column)):
            column[index] = column[index] or column[index - 1]
    rank = {"year": 0, "month": 1}
    longest_first = sorted(units, key=lambda name: rank.get(units[name] or "", 2))
    numbers = [[part_number(c) or 0 for c in columns[name]] for name in longest_first]
    times = list(zip(*numbers, strict=True))
    blanks = [i for i, cell in enumerate(table.column(longest_first[0])) if not cell]
    directions = {times[i] > times[i - 1] for i in blanks if times[i] != times[i - 1]}
    # Rows that turn back may have passed New Year. Those of a season are meant to.
    is_season = holds_seasons(table, longest_first[0])
    if len(directions) > 1 and not is_season:
        return
    if directions == {False} and len(blanks) == 1:  # such as 52, 1
        return
    for name in gappy:
        position = table.names.index(name)
        for row, cell in zip(table.rows, columns[name], strict=True):
            row.cells.extend([""] * (position + 1 - len(row.cells)))
            row.cells[position] = cell
        table.note(f"an empty cell of {name} repeats the one above it")


def key(table: Table, cell: str) -> Key:
    """What `where` compares: 1 equals 1.0, and letter case does not count."""
    if cell.endswith("T00:00:00"):  # a workbook's date
        cell = cell.removesuffix("T00:00:00")
    return cells.readings(cell).get(table.decimal or ".", cell.casefold())


def select(table: Table, name: str, values: Sequence[object]) -> None:
    wanted = {key(table, cells.clean(str(value))) for value in values}
    column = table.column(name)
    table.keep(key(table, cell) in wanted for cell in column)
    shown = " or ".join(str(value) or "nothing" for value in values)
    if not table.rows:
        choices = shorten(", ".join(dict.fromkeys(column)), 200)
        raise JaxdelayError(f"no row has {name} = {shown}. Its values: {choices}")
    table.note(f"{len(table.rows):,} of {len(column):,} rows have {name} = {shown}")
