"""The interval that each `change(...)` covers at each row.

The filter keeps a baseline for each change: the quantity's value where the present
interval began. Here the rows at which each baseline is taken are worked out. Where an
interval of fixed length begins between two rows, a blank row is added there.
"""

from typing import NamedTuple

import numpy as np

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.arrays import Floats, Mask
from jaxdelay.fitting.observations import Change, Observed
from jaxdelay.fitting.rows import (
    ON_GRID,
    Rows,
    places_of,
    require_covariates,
    require_data,
)
from jaxdelay.fitting.spacing import ALIKE, lengths_vary, usual_gap

# An interval that begins within this share of its length from a row begins at the row,
# so that a length such as 7/365.25 may be typed to six digits.
_SAME_START = 1e-5


class Unscored(NamedTuple):
    """A value whose interval begins before the model does."""

    note: str
    value: float


class Intervals(NamedTuple):
    rows: Rows
    restarts: Mask  # over (row, change): whether an interval begins at the row
    unscored: list[Unscored]

    def lengths(self) -> Floats:
        """Over (row, change): the steps since the interval began."""
        places = self.rows.places[:, None]
        latest = np.maximum.accumulate(np.where(self.restarts, places, 0))
        began = np.vstack([np.zeros_like(latest[:1]), latest[:-1]])
        return np.asarray(places - began)


def find_intervals(rows: Rows, observed: Observed, t0: float, dt: float) -> Intervals:
    beginnings = [_beginnings(rows, change, t0, dt) for change in observed.changes]
    rows, unscored = _without_early_values(rows, observed, t0, dt)
    require_data(rows, t0)
    require_covariates(rows, observed)

    shown = rows.shown.copy()
    for change in observed.changes:
        if change.span or change.since_last_value:
            # At a blank row such a change covers only a part of its interval.
            shown[:, change.observation] &= _has_value(rows, change)
    rows = _with_blank_rows(rows._replace(shown=shown), beginnings, t0, dt)

    restarts = np.zeros((len(rows.times), len(beginnings)), bool)
    for index, places in enumerate(beginnings):
        restarts[:, index] = np.isin(rows.places, places)
    return Intervals(rows, restarts, unscored)


def _has_value(rows: Rows, change: Change) -> Mask:
    return np.asarray(~np.isnan(rows.values[:, change.observation]))


def _beginnings(rows: Rows, change: Change, t0: float, dt: float) -> Floats:
    """The places after the start at which this change's intervals begin."""
    if change.since_last_value:
        return rows.places[_has_value(rows, change)]
    if change.span is None:
        return rows.places
    ends = rows.take(_has_value(rows, change))
    _require_no_overlap(ends.times, change.text, change.span)
    places = places_of(ends.times - change.span, t0, dt)
    # Months differ in length: an interval never reaches back past the previous value.
    places[1:] = np.maximum(places[1:], ends.places[:-1])
    tolerance = _SAME_START * change.span / dt
    following = np.searchsorted(rows.places, places - tolerance)
    nearest = rows.places[following]
    places = np.where(nearest - places <= tolerance, nearest, places)
    return places[places > tolerance]


def _require_no_overlap(times: Floats, quantity: str, span: float) -> None:
    gaps = np.diff(times)
    overlaps = gaps * ALIKE < span
    if overlaps.any():
        raise JaxdelayError(
            f"the intervals of change({quantity}, {span:g}) overlap: the value at time "
            f"{times[1:][overlaps][0]:g} is only {gaps[overlaps][0]:g} after the one "
            "before. Give a shorter interval. Rolling totals count each case several "
            "times, so keep only rows whose intervals do not overlap"
        )


def _without_early_values(
    rows: Rows, observed: Observed, t0: float, dt: float
) -> tuple[Rows, list[Unscored]]:
    """Blank the values that count cases from before the model's start."""
    values, shown = rows.values.copy(), rows.shown.copy()
    unscored = []
    for change in observed.changes:
        position = change.observation
        least = _shortest_first_interval(rows, change) * (1 - _SAME_START) / dt
        early = rows.places < (least or ON_GRID)
        lost = np.flatnonzero(early & ~np.isnan(values[:, position]))
        if len(lost):
            name = observed.observations[position].column
            note = _unscored_note(rows, change, name, rows.times[lost[0]], t0)
            unscored.append(Unscored(note, float(values[lost[0], position])))
        values[early, position] = np.nan
        shown[early, position] = False
    return rows._replace(values=values, shown=shown), unscored


def _shortest_first_interval(rows: Rows, change: Change) -> float:
    """How soon after the start a value may come, and still be scored.

    The start ends a short month as a previous value does. But in a daily file with a
    row at the start, that day's cases belong to the first value and precede the model.
    """
    if not change.span:
        return 0
    present = _has_value(rows, change)
    is_daily_from_start = rows.places[0] == 0 and not present[:2].any()
    if lengths_vary(rows.times[present], change.span) and not is_daily_from_start:
        return change.span / ALIKE
    return change.span


def _unscored_note(
    rows: Rows, change: Change, name: str, time: float, t0: float
) -> str:
    times = rows.times
    if change.since_last_value:
        times = times[_has_value(rows, change)]
    gaps = np.diff(times)
    length = change.span or usual_gap(gaps) or (gaps[0] if len(gaps) else 1)
    note = (
        f"{name} at time {time:g} counts cases from before the model's start at "
        f"t0 = {t0:g}, so it is not scored. To score it, start the model one interval "
        f"before that row: t0={time - length:.12g} (--t0)"
    )
    if lengths_vary(rows.times[_has_value(rows, change)], length):
        note += (
            f". That is for an interval of {length:g}: if this one is shorter, as a "
            "month may be, start later by the difference"
        )
    return note


def _with_blank_rows(
    rows: Rows, beginnings: list[Floats], t0: float, dt: float
) -> Rows:
    """The rows, and a blank one wherever an interval begins between them."""
    places = np.setdiff1d(np.concatenate([[], *beginnings]), rows.places)
    return rows.with_blanks(t0 + places * dt, places)
