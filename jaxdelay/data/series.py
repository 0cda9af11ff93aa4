"""The options `by` and `cumulative`: a column for each group, and running totals."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import limits, rows
from jaxdelay.data.advice import counted
from jaxdelay.data.cells import Mask
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten, unknown

_MAX_GROUPS = 5000
_MAX_CELLS = 50_000_000  # once every group has a row at every time
_UNLABELLED = "NA"


def groups(table: Table, by: str) -> dict[str, Mask]:
    """The rows of each value of a column, under its first spelling."""
    spellings: dict[rows.Key, str] = {}
    labels = []
    for cell in table.column(by):
        label = _UNLABELLED if table.is_missing(cell) else str(cell)
        labels.append(spellings.setdefault(rows.key(table, label), label))
    if len(spellings) > _MAX_GROUPS:
        raise JaxdelayError(
            f"by = {by} has {len(spellings):,} values, past the limit of "
            f"{_MAX_GROUPS:,}. Name the column that holds the groups"
        )
    listing = shorten(", ".join(spellings.values()), 200)
    table.note(f"the columns are split by {by}: {listing}")
    codes, distinct = pd.factorize(np.array(labels, object))
    return {label: codes == code for code, label in enumerate(distinct)}


def side_by_side(table: Table, frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Columns such as cases[child]. A time that a group lacks is missing there."""
    times = np.unique(np.concatenate([frame.index for frame in frames.values()]))
    names = list(next(iter(frames.values())))
    if len(times) * len(frames) * len(names) > _MAX_CELLS:
        raise JaxdelayError(
            f"{len(frames):,} groups at {len(times):,} times are past the limit of "
            f"{_MAX_CELLS:,} values. Choose some with where or columns"
        )
    columns = {}
    for name in names:
        bare, sign = limits.split_sign(name)
        is_limit = bool(sign) and bare in names
        for label, frame in frames.items():
            if not is_limit:
                columns[f"{name}[{label}]"] = frame[name].reindex(times)
            elif frame[name].notna().any():
                columns[f"{bare}[{label}]{sign}"] = frame[name].reindex(times)
    if absent := sum(len(times) - len(frame) for frame in frames.values()):
        table.note(
            f"the groups lack {counted(absent, 'row')} at times that others have, "
            "and those values are missing"
        )
    return pd.DataFrame(columns)


def differenced(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """Each of these columns as its rise since the row before, in a frame in order."""
    frame, notes = frame.copy(), list(frame.attrs["notes"])
    for name in _running_totals(list(frame), wanted):
        if any(name + sign in frame for sign in limits.SIGNS):
            raise JaxdelayError(f"{name} holds limits, so it cannot be differenced")
        totals, rises = frame[name], frame[name].diff()
        notes.append(f"{name} is differenced, so its first row is missing")
        if lost := int((rises.isna() & totals.notna()).iloc[1:].sum()):
            notes.append(f"so is {counted(lost, 'row')} of it after a missing total")
        if (falls := rises < 0).any():
            notes.append(
                f"{name} falls in {counted(int(falls.sum()), 'row')}, first at time "
                f"{falls.idxmax():g}, which leaves negative values"
            )
        frame[name] = rises
    frame.attrs["notes"] = notes
    return frame


def _running_totals(columns: list[str], wanted: Sequence[str]) -> list[str]:
    """An item is a name, or names joined by commas. `cases` is each cases[...] too."""

    def matches(name: str) -> list[str]:
        if name in columns:
            return [name]
        plain = name.strip().casefold()
        return [
            column
            for column in columns
            if column.casefold() == plain
            or (column.casefold().startswith(f"{plain}[") and column.endswith("]"))
        ]

    found = []
    for item in wanted:
        for name in [item] if matches(item) else item.split(","):
            if not matches(name):
                raise unknown("cumulative column", name, columns)
            found += matches(name)
    return list(dict.fromkeys(found))
