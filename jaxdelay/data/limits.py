"""Cells such as <50, which bound a value and do not give it.

A limit has a column of its own, named as in `cases<`, and its value is missing.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import cells
from jaxdelay.data.advice import counted
from jaxdelay.data.table import Table

SIGNS = ("<", "<=", ">", ">=")

Signs = dict[str, list[str]]  # by column: each row's sign, or "" for a plain cell

_MARKS = "<>≤≥= "


def take_signs(table: Table, names: Sequence[str]) -> Signs:
    """Leave the bare number in each cell of these columns that is a limit."""
    found = {}
    for name in names:
        present = table.present(name)
        limits = set(filter(cells.is_limit, present))
        numbers = sum(c in limits or bool(cells.readings(c)) for c in present)
        if not limits or 2 * numbers < len(present):
            continue
        position = table.names.index(name)
        found[name] = [_sign(c) if c in limits else "" for c in table.column(name)]
        for row, sign in zip(table.rows, found[name], strict=True):
            if sign:
                row.cells[position] = row.cells[position].lstrip(_MARKS)
    return found


def _sign(cell: str) -> str:
    direction = "<" if cell[0] in "<≤" else ">"
    return f"{direction}=" if cell[0] in "≤≥" or "=" in cell else direction


def set_apart(table: Table, frame: pd.DataFrame, signs: Signs) -> pd.DataFrame:
    """The frame, with each limit moved to the column of its sign."""
    columns = {}
    for name in frame:
        written = np.array(signs.get(name, [""] * len(frame)))
        columns[name] = frame[name].where(written == "")
        for sign in SIGNS:
            if count := int((written == sign).sum()):
                columns[name + sign] = frame[name].where(written == sign)
                table.note(f"the column {name + sign} holds {counted(count, 'limit')}")
    if len(columns) == frame.shape[1]:
        table.note("censored has no effect, since no cell is a limit such as <5")
    return pd.DataFrame(columns)


def split_sign(column: str) -> tuple[str, str]:
    """The name of a column of values, and the sign if this is one of its limits."""
    sign = next((sign for sign in SIGNS if column.endswith(sign)), "")
    return column.removesuffix(sign), sign
