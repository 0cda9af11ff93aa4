"""A wide table: a column for each time, and a row for each series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import cells, layout, repeats, totals, words
from jaxdelay.data.advice import counted, question
from jaxdelay.data.clock import ROLES, Clock, Part
from jaxdelay.data.grid import Row
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError

# The columns of the table once it is turned.
TIME = layout.HEADER
VALUE = "value"


def parse_clock(time: str | Sequence[str] | None) -> Clock:
    text = time if isinstance(time, str) else "+".join(map(str, time or [TIME]))
    match = re.fullmatch(rf"{TIME}(?::({'|'.join(ROLES)}))?", text.strip().lower())
    if not match:
        raise JaxdelayError(
            f"time cannot be '{text}', since the times are the names of the columns. "
            "Leave it out"
        )
    return [Part(TIME, match[1])]


def keep_data(table: Table) -> None:
    positions = [table.names.index(name) for name in table.time_names]

    def is_data(row: Row) -> bool:
        is_total = len(table.rows) > 1 and any(map(words.is_total, row.cells))
        return not is_total and any(cells.is_value(row.cell(i)) for i in positions)

    table.trim(is_data)


def turn(table: Table, combine: str | None, by: str | None) -> None:
    """Give the table a row for each of its values: (time, value), and any group."""
    if combine == "count":
        raise JaxdelayError(
            "rows cannot be counted, since the times are the names of the columns"
        )
    if combine is None and by is None:
        _require_one_series(table)
    elif combine:
        _drop_totals(table, by)
    table.note(
        f"the times are the names of {counted(len(table.time_names), 'column')}, "
        f"from {table.time_names[0]}, and the numbers under them are '{VALUE}'"
    )
    times = {
        table.names.index(name): layout.name_as_time(name, True) or name
        for name in table.time_names
    }
    group = [table.names.index(by)] if by else []
    table.rows = [
        Row(row.line, [time, *map(row.cell, [position, *group])])
        for row in table.rows
        for position, time in times.items()
    ]
    table.names = [TIME, VALUE, *([by] if by else [])]


def _drop_totals(table: Table, by: str | None) -> None:
    times = set(table.time_names)
    others = [name for name in table.names if name not in times]
    # The decimal mark is settled later, and here any one serves to compare rows.
    numbers = {
        name: [cells.readings(cell).get(".", np.nan) for cell in table.column(name)]
        for name in table.time_names
    }
    at_once = np.zeros(len(table.rows))
    if by:  # only the rows of one group are added up
        at_once += pd.factorize(np.array(table.column(by), object))[0]
    table.keep(totals.rows_to_add(table, others, pd.DataFrame(numbers), at_once))


def _require_one_series(table: Table) -> None:
    if len(table.rows) == 1:
        return
    times = set(table.time_names)
    labels = [name for name in table.names if name not in times]
    # Full columns of text make the clearest keys.
    labels.sort(key=lambda name: (table.is_numeric(name), not all(table.column(name))))
    keys = repeats.find_keys(table, labels, np.zeros(len(table.rows)))
    raise question(
        f"the times are the names of the columns, so each of the {len(table.rows):,} "
        "rows is a series.",
        repeats.choose_series(table, keys, 0) if keys else repeats.SUM,
    )
