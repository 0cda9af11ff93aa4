"""Rows that are the total of other rows, and must not be added to them."""

import collections
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdelay.data import words
from jaxdelay.data.advice import answer, counted, flag, question
from jaxdelay.data.cells import Floats, Mask
from jaxdelay.data.table import Table


def rows_to_add(
    table: Table, others: Sequence[str], frame: pd.DataFrame, times: Floats
) -> Mask:
    """All rows but the totals whose parts are there too.

    `others` names the columns beside the time, and `frame` holds each row's numbers.
    """
    columns = {name: table.column(name) for name in others if _labels(table, name)}
    columns = {name: cells for name, cells in columns.items() if len(set(cells)) > 1}
    marked = {name: _marks_total(cells) for name, cells in columns.items()}
    marked = {name: mask for name, mask in marked.items() if not mask.all()}
    is_total = np.zeros(len(times), bool)
    for mask in marked.values():
        is_total |= mask
    if not is_total.any():
        _note_unnamed_total(table, columns, frame, times)
        return ~is_total
    has_parts = np.isin(times, times[~is_total])
    spare = is_total & has_parts
    sums = frame[~is_total].groupby(times[~is_total]).sum().reindex(times)
    equals_sum = np.isclose(frame.to_numpy(), sums.to_numpy()).any(axis=1)
    unmatched = _without_parts(columns, marked, is_total, times)
    doubtful = (spare & unmatched & ~equals_sum) | _overlap(marked, ~has_parts, times)
    index = int(np.argmax(doubtful if doubtful.any() else spare))
    name = next((name for name, mask in marked.items() if mask[index]), None)
    if name and doubtful.any():
        raise question(
            f"{table.place(index, name)}: '{columns[name][index]}' is a total, and "
            "the table does not show which rows are its parts.",
            answer(
                "To add up only such rows",
                flag("where", f"{name}={columns[name][index]}"),
            ),
        )
    if name and spare.any():
        table.note(
            f"left out {counted(int(spare.sum()), 'total')} whose parts are added, "
            f"from line {table.rows[index].line}: {name} = {columns[name][index]}"
        )
    is_alone = ~pd.Series(np.where(spare, times, np.nan)).duplicated(keep=False)
    if (differs := spare & is_alone.to_numpy() & ~equals_sum).any():
        line = table.rows[int(differs.argmax())].line
        table.note(f"the total on line {line} is not the sum of the other rows")
    if (kept := is_total & ~spare).any():
        line = table.rows[int(kept.argmax())].line
        table.note(f"line {line} looks like a total, and is kept, as it has no parts")
    return ~spare


def _labels(table: Table, name: str) -> bool:
    """Whether the column holds text, or numbered groups such as 1, 2, Total."""
    return not table.is_numeric(name) or bool(_marks_total(table.column(name)).any())


def _marks_total(column: list[str]) -> Mask:
    totals = set(filter(words.is_whole_group, set(column)))
    return np.array([cell in totals for cell in column], bool)


def _patterns(marked: dict[str, Mask], chosen: Mask) -> dict[int, tuple[str, ...]]:
    """For each chosen row, the columns in which it is a total."""
    return {
        index: tuple(name for name, mask in marked.items() if mask[index])
        for index in np.flatnonzero(chosen).tolist()
    }


def _without_parts(
    columns: dict[str, list[str]],
    marked: dict[str, Mask],
    is_total: Mask,
    times: Floats,
) -> Mask:
    """The totals that share their time and other labels with no plain row."""
    patterns = _patterns(marked, is_total)
    unmatched = np.zeros(len(times), bool)
    for pattern in set(patterns.values()):
        others = [cells for name, cells in columns.items() if name not in pattern]
        keys = list(zip(times.tolist(), *others, strict=True))
        parts = {keys[index] for index in np.flatnonzero(~is_total)}
        for index in patterns:
            if patterns[index] == pattern:
                unmatched[index] = keys[index] not in parts
    return unmatched


def _overlap(marked: dict[str, Mask], chosen: Mask, times: Floats) -> Mask:
    """The rows of times that have totals of two kinds, as by age and by sex."""
    kinds = collections.defaultdict(set)
    for index, pattern in _patterns(marked, chosen).items():
        kinds[times[index]].add(pattern)
    return np.isin(times, [time for time in kinds if len(kinds[time]) > 1])


def _note_unnamed_total(
    table: Table, columns: dict[str, list[str]], frame: pd.DataFrame, times: Floats
) -> None:
    """Point to a series, such as a country among its regions, that is half the sum."""
    if not columns:
        return
    whole = frame.groupby(times).sum()
    halves = whole.reindex(times).to_numpy() / 2
    is_half = (np.isclose(frame.to_numpy(), halves) & (halves != 0)).any(axis=1)
    is_empty = (halves == 0).all(axis=1)
    for name, cells in columns.items():
        column = np.array(cells, object)
        never = set(column[~is_half & ~is_empty])
        always = set(column[is_half]) - never
        if len(always) == 1:
            table.note(
                f"{name} = {always.pop()} equals the sum of the other rows, and was "
                "added too; if it is their total, choose it with where"
            )
            return
