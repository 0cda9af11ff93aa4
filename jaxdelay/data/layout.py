"""Finding the table in a file: its separator, its header and its body."""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jaxdelay.data import cells, footnotes, grid, groups, periods, words
from jaxdelay.data.grid import Row
from jaxdelay.errors import JaxdelayError

# Whether a name is one that the header is expected to have.
Expected = Callable[[str], bool]

HEADER = "header"  # what the option `time` calls the names of the columns

_ROWS_FOR_SEPARATOR = 400
_ROWS_FOR_HEADER = 2000
_LONGEST_NAME = 60  # a longer cell is more likely a title
# An earlier separator of `grid.SEPARATORS` wins with this share of the best score,
# since commas and spaces also split the cells of a table that they do not separate.
_NEARLY_BEST = 0.7


@dataclass
class Layout:
    header: Row
    names: list[str]
    under_header: list[Row]  # rows without a value, such as one of units
    body: list[Row]
    notes: list[str]
    time_names: list[str]  # the names that are times, in a wide table


class _Place(NamedTuple):
    header: int
    body: int


class _Rank(NamedTuple):
    """How much a row of text looks like the header. Earlier fields decide."""

    expected_names: int
    is_not_units: bool
    names: int
    opens_a_block: bool
    mentions_time: bool
    touches_data: bool
    earliness: int


def choose_separator(text: str, expected: Expected) -> str:
    """The first one that gives a header, and splits most of the rest into values."""
    if declared := grid.declared_separator(text):
        return declared
    layouts = {}
    for separator in grid.SEPARATORS:
        with contextlib.suppress(JaxdelayError):
            rows = _opening(grid.split(text, separator), _ROWS_FOR_SEPARATOR)
            layout = locate(rows, separator, expected)
            if layout and (len(layout.names) > 1 or separator == " "):
                layouts[separator] = layout
    if " " in layouts and len(layouts[" "].names) == 1:
        spaced = layouts.pop(" ")
        if not any(map(_regular_rows, layouts.values())):
            layouts[" "] = spaced
    if "\t" in layouts and " " in layouts:
        has_spaces_in_cells = not _is_regular(layouts[" "])
        if has_spaces_in_cells and _is_regular(layouts["\t"]):
            del layouts[" "]
    scores = {
        separator: _share_of_values(layout)
        for separator, layout in layouts.items()
        if not _is_footnote(layout, layouts.values(), expected)
    }
    for separator, score in scores.items():
        if score >= _NEARLY_BEST * max(scores.values()):
            return separator
    commonest = max("\t;,|", key=text.count)
    return commonest if commonest in text else " "


def _regular_rows(layout: Layout) -> list[Row]:
    """The rows that follow the header at its width."""
    width = len(layout.header.cells)
    return list(itertools.takewhile(lambda row: len(row.cells) == width, layout.body))


def _is_regular(layout: Layout) -> bool:
    return all(len(row.cells) == len(layout.names) for row in layout.body)


def _is_footnote(layout: Layout, rivals: Iterable[Layout], expected: Expected) -> bool:
    """Whether this header lies below a table that another separator finds."""
    for rival in rivals:
        rows = _regular_rows(rival)
        if len(rival.names) < 2 or len(rows) < 2:
            continue
        is_below = layout.header.line > rows[-1].line
        is_named_better = any(map(expected, layout.names)) and not any(
            map(expected, rival.names)
        )
        if is_below and not is_named_better:
            return True
    return False


def _share_of_values(layout: Layout) -> float:
    every = [footnotes.bare(cell) for row in layout.body for cell in row.cells]
    in_values = sum(len(cell) for cell in every if cells.is_time(cell))
    return in_values / (sum(map(len, every)) or 1)


def _opening(rows: Iterable[Row], count: int) -> list[Row]:
    """The first `count` rows, or as few as 40 if they have over 50 cells each."""
    first = []
    room = 50 * count
    for row in itertools.islice(rows, count):
        first.append(row)
        room -= len(row.cells)
        if room < 0 and len(first) >= 40:
            break
    return first


def locate(rows: list[Row], separator: str, expected: Expected) -> Layout | None:
    comments = [row for row in rows if row.comment]
    rows = [row for row in rows if any(row.cells) and not row.comment]
    opening = _opening(rows, _ROWS_FOR_HEADER)
    valued = [
        {index for index, cell in enumerate(row.cells) if _is_value(cell)}
        for row in opening
    ]
    for index in range(1, len(opening) - 1):
        if valued[index + 1] and not valued[index] and not valued[index - 1]:
            opening[index] = groups.join(rows[index - 1], rows[index])
    wide = _wide_header(opening, valued, expected)
    place = wide or _header(opening, valued, expected)
    if place:
        header, body = opening[place.header], rows[place.body :]
        under_header = rows[place.header + 1 : place.body]
    elif any(valued) and (commented := _commented_header(comments, rows[0])):
        header, body, under_header = commented, rows, []
    else:
        return None
    notes = [f"the header is on line {header.line}"]
    if place and header != rows[place.header]:
        notes[0] += ", and its repeated names take their group from the line above"
    elif place and place.header:
        notes[0] += ", and the lines above it are left out"
    if repeats := [row.line for row in body if row.cells == header.cells]:
        notes.append(f"the header repeats on line {repeats[0]}")
    body = [row for row in body if row.cells != header.cells]
    positions = _time_cells(header, expected(HEADER)) if wide else []
    time_names = [header.cells[index] for index in positions]
    layout = Layout(header, list(header.cells), under_header, body, notes, time_names)
    if separator in (" ", "\t") and _has_row_names(layout):
        layout.names.insert(0, "")
    _drop_empty_columns(layout)
    return layout


def _is_value(cell: str) -> bool:
    return cells.is_value(footnotes.bare(cell))


def _commented_header(comments: list[Row], first: Row) -> Row | None:
    """A header behind #, as numpy.savetxt writes it."""
    above = [row for row in comments if row.line < first.line]
    return above[-1] if above and len(above[-1].cells) >= len(first.cells) else None


def _has_row_names(layout: Layout) -> bool:
    """R writes a distinct name before each row, and leaves it out of the header."""
    width = len(layout.names)
    labels = [
        row.cells[0]
        for row in layout.body
        if len(row.cells) == width + 1 and row.cells[-1]
    ]
    is_most = len(labels) >= 0.9 * len(layout.body)
    return width > 1 and is_most and len(labels) == len(set(labels))


def _drop_empty_columns(layout: Layout) -> None:
    """Drop the columns with neither name nor content, and name the other nameless."""
    empty = {index for index, name in enumerate(layout.names) if not name}
    if empty:
        for row in layout.body:
            empty.difference_update(itertools.compress(itertools.count(), row.cells))
    kept = [index for index in range(len(layout.names)) if index not in empty]
    layout.names = [layout.names[index] or f"column{index + 1}" for index in kept]
    inner = {index for index in empty if kept and index < kept[-1]}

    def narrow(row: Row) -> Row:
        return Row(row.line, [c for i, c in enumerate(row.cells) if i not in inner])

    if inner:
        layout.body = list(map(narrow, layout.body))
        layout.under_header = list(map(narrow, layout.under_header))


def _header(
    rows: list[Row], valued: list[set[int]], expected: Expected
) -> _Place | None:
    """The best row of text above values. Titles, groups and units may surround it."""
    counts = collections.Counter(index for indices in valued for index in indices)
    if not counts:
        return None
    fullest = max(counts.values())
    columns = {index for index, count in counts.items() if 2 * count > fullest}
    valued = [indices & columns for indices in valued]
    fewest_names = max(len(columns) - 1, min(len(columns), 2))
    runs = itertools.groupby(range(len(rows)), lambda index: bool(valued[index]))
    candidates = {}
    seen = set()
    for texts, data in itertools.pairwise(list(run) for _, run in runs):
        if valued[texts[0]]:
            continue
        for index in texts:
            names = frozenset(cell.casefold() for cell in rows[index].cells if cell)
            is_blank = "x" not in names and all(map(cells.is_missing, names))
            if len(names) >= fewest_names and not is_blank and names not in seen:
                seen.add(names)
                rank = _rank(rows, index, texts, data, expected)
                candidates[rank] = _Place(index, data[0])
    if candidates:
        return candidates[max(candidates)]
    return _header_of_values(rows, valued, len(columns))


def _rank(
    rows: list[Row], index: int, texts: list[int], data: list[int], expected: Expected
) -> _Rank:
    names = {cell.casefold() for cell in rows[index].cells if cell}
    is_apart = texts[0] == 0 or rows[texts[0]].line > rows[texts[0] - 1].line + 1
    has_sentence = any(len(name) > _LONGEST_NAME for name in names)
    return _Rank(
        expected_names=sum(map(expected, names)),
        is_not_units=not all(name[0] in "([" for name in names),
        names=len(names) - 2 * has_sentence,
        opens_a_block=is_apart and len(data) > 1,
        mentions_time=any(words.unit_of(name) == "date" for name in names),
        touches_data=rows[data[0]].line - rows[index].line == data[0] - index,
        earliness=-index,
    )


def _header_of_values(
    rows: list[Row], valued: list[set[int]], columns: int
) -> _Place | None:
    """Names may be numbers, as years are, if the first column of values has a name."""
    index = next(index for index, indices in enumerate(valued) if indices)
    if index + 1 == len(rows) or not valued[index + 1]:
        return None
    first = min(valued[index + 1])
    if first in valued[index] or len(rows[index].cells) < columns:
        return None
    if index and not rows[index].cell(first):
        return None
    return _Place(index, index + 1)


def name_as_time(name: str, is_said: bool) -> str | None:
    """The time in a column's name. R puts an X before a name that is a number.

    Q1, May or 51 is a time only if the user has said that the names are times.
    """
    name = re.sub(r"^X(?=\d)| \[YR\d{4}\]$", "", footnotes.bare(name))
    if is_said and cells.is_time(name):
        return name
    is_year_or_code = re.fullmatch(r"(1[6-9]|2[01])\d\d(\d\d|\d{4})?", name)
    period = periods.split_period(name)
    # "Day 1" and "W01", but not "D1" or "w1"
    is_long = len(name) > 3 or re.fullmatch(r"W\d\d|KW\d", name)
    is_labelled = period and period.unit and is_long
    if is_year_or_code or cells.is_dated(name):
        return name
    return name if is_labelled and name[-1].isdigit() else None


def _time_cells(row: Row, is_said: bool) -> list[int]:
    times = [name_as_time(cell, is_said) for cell in row.cells]
    # Beside W10, the name W9 is a week too.
    has_weeks = any(re.fullmatch(r"W\d\d", time or "") for time in times)
    return [
        index
        for index, cell in enumerate(row.cells)
        if times[index] or (has_weeks and re.fullmatch(r"W\d", cell))
    ]


def _wide_header(
    rows: list[Row], valued: list[set[int]], expected: Expected
) -> _Place | None:
    """A header of times, above numbers, in a table with no column of times."""
    widest_above = 0
    for index, (row, below) in enumerate(itertools.pairwise(rows)):
        times = _time_cells(row, expected(HEADER))
        filled = sum(map(bool, row.cells))
        if len(times) >= 2 and filled > widest_above:
            is_header = valued[index] <= set(times) and _heads_series(row, times, below)
            if is_header and not any(map(expected, row.cells)):
                return _Place(index, index + 1)
        if len(valued[index]) >= 2 and not times:
            break
        widest_above = max(widest_above, filled)
    return None


def _heads_series(header: Row, times: list[int], below: Row) -> bool:
    if times[-1] - times[0] >= len(times):
        return False
    if any(map(cells.is_dated, below.cells)):
        return False
    if len({header.cells[index][0].isdigit() for index in times}) > 1:
        return False
    series = [footnotes.bare(below.cell(index)) for index in times]
    return all(
        cells.readings(cell) or cells.is_missing(cell) or cells.is_limit(cell)
        for cell in series
    ) or cells.mostly(cells.readings, series)
