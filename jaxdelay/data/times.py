"""Reading the time of each row, by what its columns hold."""

import math

from jaxdelay.data import cells, compound, dates, number_column, period_column, periods
from jaxdelay.data.clock import Clock, Hints, Times, written
from jaxdelay.data.date_column import read_dates, read_spans, spell_out
from jaxdelay.data.table import Table
from jaxdelay.errors import JaxdelayError, shorten


def read_times(table: Table, clock: Clock, hints: Hints) -> Times:
    compound.require_whole_calendar(table, clock)
    if len(clock) > 1:
        return compound.read_compound(table, clock, hints)
    (part,) = clock
    column = written(table, part.name)
    if part.role == "number":
        return number_column.read_numbers(table, part, hints)
    if cells.mostly(periods.is_fiscal_quarter, table.present(part.name)):
        raise JaxdelayError(f"in {part.name}, {periods.FISCAL_QUARTERS}")
    found = period_column.periods_in(table, part, column, hints)
    if found is not None:
        return period_column.read_period_column(table, part, found, hints)
    if cells.mostly(dates.date_of_span, table.present(part.name)):
        return read_spans(table, part, column, hints)
    spelled = spell_out(part, column)
    if cells.mostly(_is_spelled_date, [cell for cell in spelled if cell]):
        if part.role in (None, "date", "day", "yearfirst"):
            return read_dates(table, part, spelled, hints)
    elif part.role is None:
        if cells.mostly(_is_duration, table.present(part.name)):
            return number_column.read_durations(table, part.name)
        return number_column.read_numbers(table, part, hints)
    elif number_column.counts(table, part.name, part.role):
        return number_column.read_numbers(table, part, hints)
    example = shorten(next(filter(None, column), ""), 40)
    raise JaxdelayError(
        f"{part.name} holds '{example}', which cannot be read as "
        f"{part.name}:{part.role}"
    )


def _is_spelled_date(cell: str) -> bool:
    return not cells.readings(cell) and dates.split_date(cell) is not None


def _is_duration(cell: str) -> bool:
    return isinstance(cell, cells.Duration) or not math.isnan(dates.duration(cell))
