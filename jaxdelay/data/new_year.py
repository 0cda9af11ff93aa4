"""Weeks or months without a year, whose numbers may start again at New Year."""

import numpy as np

from jaxdelay.data import periods
from jaxdelay.data.advice import answer, question
from jaxdelay.data.cells import Floats
from jaxdelay.data.clock import Part, Times, time_flag
from jaxdelay.data.table import Table

# Days start again with each month or year, so only an unbroken run shows it.
_LAST_DAYS = (28, 29, 30, 31, 365, 366)
# In rows without an order, a gap of over this share of a year may part two seasons.
_OFF_SEASON = 0.25


def count_on(table: Table, part: Part, times: Times, unit: str, counting: bool) -> None:
    """Read the weeks 51, 52, 1, 2 as 51, 52, 53, 54, and the like."""
    known = times.values[~np.isnan(times.values)]
    numbers = np.array(list(dict.fromkeys(known.tolist())))
    if unit != "day" and not are_of_a_year(numbers, unit):
        return
    first = _first_by_order(numbers, unit)
    if first is None and unit != "day":
        first = _first_by_gap(part, numbers, unit, counting)
    if first is None:
        return
    highest = float(numbers.max())
    length = max(highest, periods.USUAL_LAST.get(unit, 0))
    times.cycle = (first, length)
    times.values[times.values < first] += length
    note = (
        f"{part.name} starts again after {length:g}, so the later {unit}s "
        f"count on from {length + 1:g}"
    )
    if highest < length < periods.HIGHEST[unit]:
        note += f" (the year is assumed to have no {unit} {length + 1:g})"
    table.note(note)


def are_of_a_year(numbers: Floats, unit: str) -> bool:
    """Whether the numbers could count this unit within a year."""
    if unit not in periods.HIGHEST or (numbers % 1).any():
        return False
    lowest = 0 if unit == "week" else 1  # some calendars have a week 0
    return bool(lowest <= numbers.min() and numbers.max() <= periods.HIGHEST[unit])


def _first_by_order(in_order: Floats, unit: str) -> float | None:
    """The first number, if the rows run forward or backward through one restart."""
    for numbers in (in_order, in_order[::-1]):
        drops = np.flatnonzero(numbers[1:] < numbers[:-1])
        if len(drops) != 1 or len(numbers) < 3 or numbers[-1] > numbers[0]:
            continue
        last, following = numbers[drops[0]], numbers[drops[0] + 1]
        if unit == "day":
            restarts = following == 1 and last in _LAST_DAYS
        else:
            restarts = last - following > periods.USUAL_LAST[unit] / 2
        if restarts:
            return float(numbers[0])
    return None


def _first_by_gap(
    part: Part, numbers: Floats, unit: str, counting: bool
) -> float | None:
    """The number after a long gap, if the user says that the rows are a season."""
    steps = np.diff(numbers)
    is_sorted = (steps > 0).all() or (len(steps) > 1 and (steps < 0).all())
    # Counting would fill the gap with zeros, so then even sorted rows are in doubt.
    if len(numbers) < 2 or numbers.min() < 1 or (is_sorted and not counting):
        return None
    ordered = np.sort(numbers)
    gaps = np.diff(ordered)
    length = periods.USUAL_LAST[unit]
    over_new_year = ordered[0] + length - ordered[-1]
    if gaps.max() <= max(over_new_year, _OFF_SEASON * length):
        return None
    last, first = ordered[gaps.argmax()], ordered[gaps.argmax() + 1]
    if part.role:
        return float(first)
    raise question(
        f"{part.name} has nothing between {last:g} and {first:g}, and the order of "
        "the rows does not show whether they pass New Year.",
        answer(
            f"If they run from {unit} {first:g} to {unit} {last:g} of the next year",
            time_flag([Part(part.name, unit)]),
        ),
        answer("To keep the numbers", time_flag([Part(part.name, "number")])),
    )
