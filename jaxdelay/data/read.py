"""`read_data`: a file's numeric columns, indexed by model time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdelay.data import cells, times
from jaxdelay.data.grid import Row
from jaxdelay.data.table import Table, naming, read_table
from jaxdelay.errors import JaxdelayError, finite, require_known, shorten
from jaxdelay.files import PathLike

_UNITS = {
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
_TOTAL = re.compile(
    r"(grand )?(total|sum|summe|gesamt|totale|mean|average)s?\b.*", re.IGNORECASE
)


def read_data(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    origin: Any = None,
    unit: str | float | None = None,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, spaced text or xlsx. What is truly ambiguous is an error that names the option to set.

    Args:
        path: The file.
        time: The time column, or "year+week", "year+month" or "year+month+day" in the file's names.
        where: Keep the rows that have these values, by column.
        columns: The columns to read; by default all that are numeric.
        start, end: The first and last time to keep, as the file writes times: dates, or numbers.
        origin: The time that becomes 0. Numbers stay as they are, and dates count from the earliest row.
        unit: One unit of model time: hours, days, weeks, months or years for dates, or a number.
        dayfirst: Whether 01/02/2020 is in February.
        weeks: "iso" or "mmwr".
        decimal: "." or ",".
        missing: Further marks for a missing value, such as "-999".
        encoding: The text encoding, if the guess is wrong.
        sheet: The sheet of a workbook.

    Returns:
        A DataFrame of floats in time order. Its `attrs["notes"]` says how the file was read.

    >>> _ = pathlib.Path("cases.csv").write_text("Date;Cases\\n14.03.2020;12\\n13.03.2020;7\\n")
    >>> jd.read_data("cases.csv")["Cases"].to_dict()
    {0.0: 7.0, 1.0: 12.0}
    """
    require_known("decimal mark", [decimal or "."], (".", ","))
    require_known("kind of weeks", [weeks or "iso"], ("iso", "mmwr"))
    with naming(path):
        wanted = re.split(r"[+,]", time) if isinstance(time, str) else list(time or ())
        table = read_table(
            path,
            encoding,
            sheet,
            [str(name).strip() for name in wanted] or times.USUAL_NAMES,
        )
        table.decimal, table.missing = (
            decimal,
            {str(mark).lower() for mark in _listed(missing)},
        )
        clock = times.time_columns(table, time)
        table.drop_footer(lambda row: _is_data(table, clock[0], row))
        table.check_widths()
        for name, values in (where or {}).items():
            _select(table, table.find(name), _listed(values))
        days, dated = times.read_times(table, clock, dayfirst, weeks)
        days = _between(table, days, dated, start, end)
        _require_distinct(table, clock, days, dated)
        names = (
            [table.find(name) for name in _listed(columns)]
            if columns
            else _numeric(table, clock)
        )
        frame = pd.DataFrame(
            {name: table.numbers(name) for name in names},
            _model_time(table, clock, days, dated, origin, unit),
        )
    if not frame.index.is_monotonic_increasing:
        table.notes.append("the rows were put in time order")
    if gaps := int(frame.isna().sum().sum()):
        written = sorted(
            {
                cell
                for name in names
                for cell in table.cells(name)
                if cells.is_missing(cell, table.missing)
            }
        )
        table.notes.append(
            f"{gaps:,} values are missing, written as {', '.join(cell or 'empty' for cell in written)}"
        )
    frame = frame.sort_index()
    frame.attrs["notes"] = table.notes
    return frame


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _is_data(table: Table, clock: str, row: Row) -> bool:
    """False for what may trail a table. A row with values and a broken time is data, and is refused later."""
    index = table.names.index(clock)
    time = row.cells[index] if index < len(row.cells) else ""
    if cells.is_value(time):
        return True
    if any(_TOTAL.fullmatch(cell) for cell in row.cells) or re.fullmatch(
        r"[^\W\d]\D{3,}", time
    ):
        return False
    return any(map(cells.is_value, row.cells)) and not (
        table.separator == " " and len(row.cells) != len(table.names)
    )


def _select(table: Table, name: str, values: list[Any]) -> None:
    def key(text: str) -> Any:
        return cells.readings(text).get(table.decimal or ".", text.casefold())

    wanted, column = (
        {key(cells.clean(str(value))) for value in values},
        table.cells(name),
    )
    table.rows = [
        row for row, cell in zip(table.rows, column, strict=True) if key(cell) in wanted
    ]
    shown = f"{name} = {' or '.join(map(str, values))}"
    if not table.rows:
        raise JaxdelayError(
            f"no row has {shown}. Its values: {shorten(', '.join(dict.fromkeys(column)), 200)}"
        )
    table.notes.append(f"{len(table.rows):,} of {len(column):,} rows have {shown}")


def _point(option: str, value: Any, dated: bool) -> float:
    if dated:
        return times.moment(option, value)
    return finite(
        option,
        cells.readings(value).get(".", value) if isinstance(value, str) else value,
    )


def _between(
    table: Table, days: np.ndarray, dated: bool, start: Any, end: Any
) -> np.ndarray:
    keep = np.ones(len(days), bool)
    if start is not None:
        keep &= days >= _point("start", start, dated)
    if end is not None:
        last = _point("end", end, dated)
        keep &= (
            days < last + 1 if dated and last.is_integer() else days <= last
        )  # a date includes its whole day
    if not keep.any():
        raise JaxdelayError(f"no row lies between start = {start} and end = {end}")
    table.rows = [row for row, kept in zip(table.rows, keep, strict=True) if kept]
    return days[keep]


def _require_distinct(
    table: Table, clock: list[str], days: np.ndarray, dated: bool
) -> None:
    repeated = pd.Index(days).duplicated()
    if not repeated.any():
        return
    when = days[repeated][0]
    first, second = (
        table.rows[index].line for index in np.flatnonzero(days == when)[:2]
    )
    splits = [
        n
        for n in table.names
        if n not in clock
        and len(set(zip(days, table.cells(n), strict=True))) == len(days)
    ]
    advice = "Remove or add up the repeated rows"
    if splits:
        name = min(splits, key=lambda name: len(set(table.cells(name))))
        if name.casefold() in ("week", "month", "day"):
            advice = f"If {name} is part of the time, give time='{'+'.join([*clock, name])}' (--time)"
        elif len(set(table.cells(name))) <= max(2, len(days) / 2):
            flag = f"--where {name}={table.cells(name)[0]}"
            advice = (
                f"The column {name} tells them apart: choose rows with where ({flag})"
            )
    raise JaxdelayError(
        f"the time {times.show(when) if dated else f'{when:g}'} repeats, on lines {first} and {second}. {advice}"
    )


def _numeric(table: Table, clock: list[str]) -> list[str]:
    others = [name for name in table.names if name not in clock]
    names = [name for name in others if table.is_numeric(name)]
    if not names:
        raise JaxdelayError(
            f"it has no numeric column beside the time, {'+'.join(clock)}"
        )
    if len(names) < len(others):
        table.notes.append(
            f"columns of text are left out: {', '.join(name for name in others if name not in names)}"
        )
    return names


def _model_time(
    table: Table,
    clock: list[str],
    days: np.ndarray,
    dated: bool,
    origin: Any,
    unit: Any,
) -> pd.Index:
    zero = (
        _point("origin", origin, dated)
        if origin is not None
        else days.min()
        if dated
        else 0.0
    )
    label = str(unit or "days").lower()
    if isinstance(unit, str) and not cells.readings(unit):
        label = label.removesuffix("s") + "s"
        require_known("unit", [label], _UNITS)
        if not dated:
            raise JaxdelayError(
                f"{clock[0]} holds numbers, not dates, so give unit as a number, such as 7"
            )
        size = _UNITS[label]
    else:
        size = 1.0 if unit is None else _point("unit", unit, False)
        label = "days" if size == 1 else f"units of {size:g} days"
    if size <= 0:
        raise JaxdelayError(f"unit must be positive, not {unit}")
    plain = "as written" if (zero, size) == (0, 1) else f"less {zero:g}, over {size:g}"
    table.notes.append(
        f"time is {'+'.join(clock)}, "
        + (f"in {label} since {times.show(zero)}" if dated else plain)
    )
    with np.errstate(over="ignore"):
        index = pd.Index((days - zero) / size, name="time")
    if not index.is_unique or not np.isfinite(index).all():
        raise JaxdelayError(
            f"with origin {zero:g} and unit {size:g}, the times overflow or run together"
        )
    return index
