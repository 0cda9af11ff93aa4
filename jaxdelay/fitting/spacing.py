"""Warnings where the spacing of the rows leaves in doubt what a count covers.

A file of daily counts with days absent looks just like a file of totals since the last
report. Only the user knows which it is, so each warning gives the way to say both.
"""

import numpy as np

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.observations import SINCE_LAST_VALUE, Change, Observed
from jaxdelay.fitting.rows import Rows

ALIKE = 1.12  # gaps within this factor are one spacing, as months of 28 to 31 days are
_LONGEST_MONTH = 31
_SAME_LENGTH = 1 + 1e-4  # lengths within this factor differ only in how they were typed
_LONG = 1.5  # halfway from the usual gap to the gap that one absent row leaves
_USUAL_SHARE = 1 / 3  # rows have a usual gap if at least this share of gaps are alike
_RECURRING = 3  # so many runs of blanks at one spacing are a pattern, and not chance
_RECURRING_SHARE = 2 / 3  # of the spacings between such runs must be alike
_FAR_FROM_ZERO = 10  # a count this large seldom follows a 0 by chance


def usual_gap(gaps: Floats, share: float = _USUAL_SHARE) -> float | None:
    """The longest of the commonest group of like gaps, or None without a rhythm."""
    if not len(gaps):
        return None
    ordered = np.sort(gaps)
    ends = np.searchsorted(ordered, ordered * ALIKE, side="right")
    sizes = ends - np.arange(len(ordered))
    commonest = np.argmax(sizes)
    if sizes[commonest] < max(2, share * len(gaps)):
        return None
    return float(ordered[ends[commonest] - 1])


def lengths_vary(times: Floats, span: float) -> bool:
    """Whether values at `times` may cover a little less than `span`, like months."""
    gaps = np.diff(times)
    is_short = (gaps * _SAME_LENGTH < span) & (gaps * ALIKE >= span)
    return span == _LONGEST_MONTH or bool(is_short.any())


def spacing_doubts(rows: Rows, observed: Observed, t0: float) -> list[str]:
    doubts: list[str | None] = []
    for change in observed.changes:
        name = observed.observations[change.observation].column
        values = rows.values[:, change.observation]
        if change.span:
            times = rows.times[~np.isnan(values)]
            doubts.append(_first_month(times, change.span, change.text, name, t0))
            continue
        if change.since_last_value:
            present = ~np.isnan(values)
            times = rows.times[present]
            if len(times) and rows.places[present][0] > 0:
                doubts.append(_odd_first_interval(times, change, name, t0))
            continue
        if rows.places[0] > 0 and not np.isnan(values[0]):
            doubts.append(_odd_first_interval(rows.times, change, name, t0))
        doubts.append(_absent_rows(rows.times, values, change, name))
        doubts.append(_recurring_blanks(rows.times, values, change, name))
        doubts.append(_recurring_zeros(rows.times, values, change, name))
    return list(dict.fromkeys(doubt for doubt in doubts if doubt))


def _first_month(
    times: Floats, span: float, quantity: str, name: str, t0: float
) -> str | None:
    """Long after t0, nothing shows where the first of unequal intervals began."""
    is_short = np.diff(times) * _SAME_LENGTH < span
    if not is_short.any() or times[0] - t0 <= span * _SAME_LENGTH:
        return None
    if is_short[0]:
        return None  # the month before a short one is always long
    return (
        f"the values of {name} cover unequal intervals, and the first, at time "
        f"{times[0]:g}, is taken to cover all of {span:g}. It may cover less, as a "
        "short month does. To say which, add a blank row where it begins and for each "
        f"absent value, and write change({quantity})"
    )


def _odd_first_interval(
    times: Floats, change: Change, name: str, t0: float
) -> str | None:
    """The first value covers all the time since t0, however that compares."""
    gaps = np.diff(times)
    if not len(gaps):
        return None
    first, usual = times[0] - t0, usual_gap(gaps)
    is_long = first > _LONG * gaps.max()
    if usual and not change.since_last_value:
        is_long = first > _LONG * usual
    is_short = usual is not None and first * ALIKE < gaps.min()
    if not is_long and not is_short:
        return None
    length = usual or float(np.median(gaps))
    facts = (
        f"the first value of {name}, at time {times[0]:g}, is compared with the change "
        f"over an interval of {first:g}, from t0 = {t0:g}, but later values are "
        f"{length:g} apart. "
    )
    move_start = f"start the model at t0={times[0] - length:.12g} (--t0)"
    if change.since_last_value:
        return facts + f"If it covers {length:g} too, {move_start}"
    fixed = f"change({change.text}, {length:.6g})"
    return facts + f"If it covers {length:g} too, write {fixed}, or {move_start}"


def _absent_rows(
    times: Floats, values: Floats, change: Change, name: str
) -> str | None:
    gaps = np.diff(times)
    usual = usual_gap(gaps)
    if usual is None:
        return None
    long = np.flatnonzero((gaps > _LONG * usual) & ~np.isnan(values[1:]))
    if not len(long):
        return None
    worst = long[np.argmax(gaps[long])]
    others = f" ({len(long)} intervals are long)" if len(long) > 1 else ""
    return (
        f"rows are usually {usual:g} apart, but {name} at time {times[worst + 1]:g} is "
        f"compared with the change over an interval of {gaps[worst]:g}, from "
        f"{times[worst]:g}{others}. If rows are absent and each value covers "
        f"{usual:g}, write change({change.text}, {usual:.6g}), or add the absent rows, "
        "blank if unknown or 0 if there were no cases. If it is the total since the "
        f"value before, write change({change.text}, {SINCE_LAST_VALUE})"
    )


def _recurring_blanks(
    times: Floats, values: Floats, change: Change, name: str
) -> str | None:
    """Weekly totals in a daily file, or weekends that are reported on Monday."""
    present = ~np.isnan(values)
    after_blank = np.flatnonzero(present[1:] & ~present[:-1]) + 1
    period = usual_gap(np.diff(times[after_blank]), _RECURRING_SHARE)
    recurs = len(after_blank) >= _RECURRING and period is not None
    mostly = len(after_blank) >= 2 and len(after_blank) > present.sum() / 2
    if not recurs and not mostly:
        return None
    covered = float(np.median(np.diff(times)[after_blank - 1]))
    pattern = f"every {period:g}" if period else "again and again"
    totals, interval = "totals that include the blank rows", SINCE_LAST_VALUE
    if spacing := usual_gap(np.diff(times[present]), share=1):
        totals, interval = f"totals over {spacing:g}", f"{spacing:.6g}"
    return (
        f"{name} has blank rows and then a value {pattern}, first at time "
        f"{times[after_blank[0]]:g}. Each such value is compared with the change since "
        f"the blank row before it, an interval of only {covered:g}. If they are "
        f"{totals}, write change({change.text}, {interval}). If the blanks are just "
        f"unknown, write change({change.text}, {covered:.6g})"
    )


def _recurring_zeros(
    times: Floats, values: Floats, change: Change, name: str
) -> str | None:
    """The same, in a file that writes 0 on the days with no report."""
    after_zero = np.flatnonzero((values[1:] > 0) & (values[:-1] == 0)) + 1
    period = usual_gap(np.diff(times[after_zero]), _RECURRING_SHARE)
    if period is None or len(after_zero) <= _RECURRING:
        return None
    if np.median(values[after_zero]) < _FAR_FROM_ZERO:
        return None
    covered = float(np.median(np.diff(times)[after_zero - 1]))
    return (
        f"{name} has zeros and then a large value every {period:g}, first at time "
        f"{times[after_zero[0]]:g}. If those zeros mean that there was no report, make "
        f"them blank and write change({change.text}, {SINCE_LAST_VALUE}). If they are "
        f"true counts, write change({change.text}, {covered:.6g})"
    )
