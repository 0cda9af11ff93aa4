"""From a table's rows to a frame with one row for each time."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxdelay.data import (
    cells,
    limits,
    repeats,
    series,
    totals,
    values,
)
from jaxdelay.data.clock import (
    Clock,
    Times,
    other_columns,
)
from jaxdelay.data.request import Request
from jaxdelay.data.span import Span
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError


def gathered(
    table: Table, clock: Clock, times: Times, kept: Span, request: Request
) -> pd.DataFrame:
    """Of the rows in the range that is `kept`, indexed by the file's own times."""
    request = request._replace(by=_group_column(table, clock, request.by))
    if request.combine != "count":
        return _read_rows(table, clock, times, kept, request)
    frame = _count_rows(table, times, request)
    return frame[_in_range(table, frame.index.to_numpy(), times, kept)]


def _count_rows(table: Table, times: Times, request: Request) -> pd.DataFrame:
    frame = values.count_rows(table, times, request.wanted)
    if request.by is None:
        return frame
    counts = {
        label: values.count_at(frame.index, replace(times, values=times.values[chosen]))
        for label, chosen in series.groups(table, request.by).items()
    }
    return series.side_by_side(table, counts)


def _read_rows(
    table: Table, clock: Clock, times: Times, kept: Span, request: Request
) -> pd.DataFrame:
    inside = _in_range(table, times.values, times, kept)
    table.keep(inside)
    times.values = times.values[inside]
    if request.combine is None:
        repeats.drop_copies(table, times)
    everything = {"": np.ones(len(table.rows), bool)}
    groups = series.groups(table, request.by) if request.by else everything

    def part(chosen: cells.Mask) -> tuple[Table, Times]:
        own_rows = list(itertools.compress(table.rows, chosen))
        return replace(table, rows=own_rows), replace(
            times, values=times.values[chosen]
        )

    for own_table, own_times in map(part, groups.values()):
        if request.combine is None:
            repeats.require_distinct(own_table, clock, own_times, not request.by)
    frame = _read_values(table, clock, request)
    frames = {
        label: _at_each_time(*part(chosen), clock, frame[chosen], request.combine)
        for label, chosen in groups.items()
    }
    return series.side_by_side(table, frames) if request.by else frames[""]


def _read_values(table: Table, clock: Clock, request: Request) -> pd.DataFrame:
    others = [name for name in other_columns(table, clock) if name != request.by]
    if not request.censored:
        may_censor = request.combine is None
        return values.read_values(table, clock, others, request.wanted, may_censor)
    if request.combine:
        raise JaxdelayError(
            "limits cannot be added up, so censored does not go with combine. "
            "Keep the parts apart with by"
        )
    signs = limits.take_signs(table, others)
    frame = values.read_values(table, clock, others, request.wanted)
    return limits.set_apart(table, frame, signs)


def _at_each_time(
    table: Table, times: Times, clock: Clock, frame: pd.DataFrame, combine: str | None
) -> pd.DataFrame:
    if combine is None:
        return frame.set_axis(times.values)
    added = totals.rows_to_add(table, other_columns(table, clock), frame, times.values)
    table.keep(added)
    return values.add_up(table, frame[added], times.values[added])


def _in_range(
    table: Table, moments: cells.Floats, times: Times, kept: Span
) -> cells.Mask:
    inside = kept.holds(moments, times.zones)

    def extent(chosen: cells.Floats) -> str:
        return f"from {times.show(chosen.min())} to {times.show(chosen.max())}"

    if not inside.any():
        raise JaxdelayError(
            f"no row lies between start and end: the times run {extent(moments)}"
        )
    if np.isfinite([kept.first, kept.after]).any():
        share = f"{inside.sum():,} of {len(inside):,} rows"
        table.note(f"{share} are in the range, {extent(moments[inside])}")
    return inside


def _group_column(table: Table, clock: Clock, by: str | None) -> str | None:
    if not by:
        return None
    if (name := table.find(by)) not in other_columns(table, clock):
        raise JaxdelayError(f"by cannot be {name}, which is the time")
    return name
