"""A time that is a number: plain, labelled as in "Week 3", or a duration."""

import math

import numpy as np

from jaxdelay.data import cells, dates, new_year, periods, words
from jaxdelay.data.clock import Hints, Part, Times, written
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError

SERIAL_1970 = 25_569  # a spreadsheet's number for 1 January 1970
SERIAL_DATES = (15_000, 75_000)  # 1941 to 2105


def read_numbers(table: Table, part: Part, hints: Hints) -> Times:
    present = table.present(part.name)
    unit = part.role or words.unit_of(part.name)
    if cells.mostly(periods.season, present):
        table.note(f"{part.name} holds seasons, each read as its first year")
        years = [periods.season(cell) for cell in written(table, part.name)]
        return Times(np.array(years, float), "number")
    if cells.mostly(periods.split_period, present):
        times, unit = _read_labels(table, part.name)
    else:
        mark = table.decimal_mark(part.name)
        times = Times(table.numbers(part.name), "number", decimal=mark)
    known = times.values[~np.isnan(times.values)]
    if part.role == "number" or not len(known):
        return times
    low, high = SERIAL_DATES
    if unit == "date" and low < known.min() and known.max() < high:
        table.note(f"{part.name} holds a spreadsheet's serial dates")
        return Times(times.values - SERIAL_1970, "date")
    unit = "day" if unit == "date" else unit
    if unit in periods.HIGHEST:
        new_year.count_on(table, part, times, unit, hints.counting)
    return times


def counts(table: Table, name: str, unit: str) -> bool:
    """Whether the column holds such as 51 or W51, for the unit "week"."""

    def is_numbered(cell: str) -> bool:
        if label := periods.split_period(cell):
            return label.unit == unit
        number = cells.whole_number(cell)
        return number is not None and number <= periods.HIGHEST.get(unit, 9999)

    return unit in words.UNITS and cells.mostly(is_numbered, table.present(name))


def _read_labels(table: Table, name: str) -> tuple[Times, str | None]:
    labels = [periods.split_period(cell) for cell in written(table, name)]
    unit = next(label.unit for label in labels if label)
    numbers = [
        label.number if label and label.unit == unit and not label.year else math.nan
        for label in labels
    ]
    table.note(f"{name} holds numbered {periods.PLURALS.get(unit or '', 'times')}")
    return Times(np.array(numbers, float), "number"), unit


def read_durations(table: Table, name: str) -> Times:
    column = written(table, name)
    values = np.array(
        [
            float(cell) if isinstance(cell, cells.Duration) else dates.duration(cell)
            for cell in column
        ]
    )
    is_exact = any(isinstance(cell, cells.Duration) for cell in column)
    known = np.flatnonzero(~np.isnan(values))
    in_order = list(dict.fromkeys(values[known].tolist()))
    steps = np.diff(in_order)
    # Within one day, a jump back of over twelve hours is the next morning.
    if (
        not is_exact
        and max(in_order) < 1
        and (steps < -0.5).any()
        and (steps > 0).any()
    ):
        raise JaxdelayError(
            f"{name} holds times of day that pass midnight; write the date beside each"
        )
    table.note(f"{name} holds durations")
    return Times(values, "duration")
