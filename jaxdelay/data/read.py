"""`read_data`: a file's numeric columns, indexed by model time."""

from collections.abc import Mapping, Sequence

import pandas as pd

from jaxdelay.data import (
    series,
    span,
    untimed,
)
from jaxdelay.data.advice import naming
from jaxdelay.data.clock import (
    Hints,
    Times,
)
from jaxdelay.data.gathering import gathered
from jaxdelay.data.opening import open_table
from jaxdelay.data.request import Moment, Request, listed
from jaxdelay.data.table import Table
from jaxdelay.data.times import read_times
from jaxdelay.files import PathLike


def read_data(
    path: PathLike,
    time: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, object] | None = None,
    columns: Sequence[str] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    origin: Moment | None = None,
    unit: str | float | None = None,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    combine: str | None = None,
    by: str | None = None,
    cumulative: Sequence[str] | str = (),
    censored: bool = False,
) -> pd.DataFrame:
    """Read CSV, TSV, spaced text or xlsx.

    What is ambiguous is an error that lists the flags to settle it. Each flag is the
    argument of the same name.

    Args:
        path: The file.
        time: The time column, or several joined as in "year+week". A name may say
            what its column counts, as in "year+period:month".
        where: Keep the rows that have these values, by column.
        columns: The columns to read; by default all that are numeric.
        start, end: The first and last time to keep, as the file writes times, or
            as 2020-03-01 if they are dates.
        origin: The time that becomes 0. By default numbers stay as they are, and
            dates count from the earliest row.
        unit: One unit of model time: a number, or for dates one of hours, days,
            weeks, months and years.
        dayfirst: Whether 01/02/2020 is in February.
        weeks: "iso" or "mmwr". It also says that 2020-03 or 202003 is a week.
        decimal: "." or ",".
        missing: Further marks for a missing value, such as "-999".
        encoding: The text encoding, if the guess is wrong.
        sheet: The sheet of a workbook.
        combine: "sum" adds up the rows of one time. "count" counts them into a
            column of that name, where a day with no row is 0.
        by: A column whose values split the others, as into cases[child] and
            cases[adult].
        cumulative: Columns of running totals, to difference. Their first row is then
            missing.
        censored: Whether to keep cells such as <50 as limits. Those of `cases` go to
            the column `cases<`, or `cases<=`, `cases>` or `cases>=`.

    Returns:
        A DataFrame of floats in time order. Its `attrs["notes"]` says how the file
        was read. If the file has dates, `attrs["calendar"]` has the date of time 0 and
        the days in a unit.

    >>> text = "Date;Cases\\n14.03.2020;12\\n13.03.2020;7\\n"
    >>> _ = pathlib.Path("cases.csv").write_text(text)
    >>> jd.read_data("cases.csv")["Cases"].to_dict()
    {0.0: 7.0, 1.0: 12.0}
    """
    request = Request(
        time=time,
        where=where,
        columns=columns,
        start=start,
        end=end,
        origin=origin,
        unit=unit,
        dayfirst=dayfirst,
        weeks=weeks,
        decimal=decimal,
        missing=missing,
        encoding=encoding,
        sheet=sheet,
        combine=combine,
        by=by,
        censored=censored,
    )
    frame = read_in_file_order(path, request)
    if not frame.index.is_monotonic_increasing:
        frame.attrs["notes"].append("the rows were put in time order")
    frame = frame.sort_index()
    if not cumulative:
        return frame
    with naming(path):
        return series.differenced(frame, list(map(str, listed(cumulative))))


def read_in_file_order(path: PathLike, request: Request) -> pd.DataFrame:
    """The same, with the rows as the file has them."""
    request = request.checked()
    hints = request.hints
    with naming(path):
        table, clock = open_table(path, request)
        times = read_times(table, clock, hints)
        _note_unused_hints(table, times, hints)
        kept = span.read_range(times, hints)
        untimed.settle(table, clock, times, kept, request.combine)
        frame = gathered(table, clock, times, kept, request)
        frame.index, calendar = span.model_time(
            table, clock, times, frame.index.to_numpy(), hints, request.unit
        )
    frame.attrs["notes"] = table.notes
    if calendar:
        frame.attrs["calendar"] = calendar
    return frame


def _note_unused_hints(table: Table, times: Times, hints: Hints) -> None:
    if hints.weeks and times.weeks is None:
        table.note("weeks has no effect, since the time is not a year and a week")
    if hints.order and times.order != hints.order:
        table.note("dayfirst has no effect on the rows, whose times have one reading")
