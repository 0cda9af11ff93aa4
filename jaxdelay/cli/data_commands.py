"""The command `data`, and the flags that read a file."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypedDict, Unpack

import click

import jaxdelay as jd
from jaxdelay.cli.flags import (
    JSON,
    Repeated,
    stack,
)
from jaxdelay.cli.output import MAX_ROWS, print_json, table
from jaxdelay.errors import JaxdelayError

if TYPE_CHECKING:
    import pandas as pd

_MAX_COLUMNS = 6  # a wider table is summarised


class ReadingFlags(TypedDict):
    """Of `READING`: a file of data, and how to read it."""

    file: str
    time: str | None
    where: Repeated
    columns: Repeated
    start: str | None
    end: str | None
    origin: str | None
    unit: str | None
    dayfirst: bool | None
    weeks: str | None
    decimal: str | None
    missing: Repeated
    encoding: str | None
    sheet: str | None
    combine: str | None
    by: str | None
    cumulative: Repeated
    censored: bool


READING = stack(
    click.argument("file"),
    click.option(
        "--time",
        metavar="COLUMN",
        help="The time column, or several as in year+week. "
        "NAME:month says what a column counts.",
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        help="Keep only these rows. Repeatable.",
    ),
    click.option(
        "--columns", multiple=True, metavar="NAMES", help="Read only these columns."
    ),
    click.option(
        "--start",
        metavar="TIME",
        help="The first time to keep, written as in the file.",
    ),
    click.option("--end", metavar="TIME", help="The last time to keep."),
    click.option("--origin", metavar="TIME", help="The time that becomes 0."),
    click.option(
        "--unit",
        metavar="UNIT",
        help="One unit of model time: hours, days, weeks, months, years or a number.",
    ),
    click.option(
        "--dayfirst/--monthfirst",
        default=None,
        help="How to read a date like 01/02/2020.",
    ),
    click.option(
        "--weeks",
        type=click.Choice(["iso", "mmwr"]),
        help="The numbering of weeks. It also makes 2020-03 or 202003 a week.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--missing",
        multiple=True,
        metavar="MARK",
        help="A further mark for missing values. Repeatable.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="The text encoding, if the guess is wrong."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--combine",
        type=click.Choice(["sum", "count"]),
        help="Add up the rows of one time, or count them.",
    ),
    click.option(
        "--by", metavar="COLUMN", help="Split the other columns, as into cases[child]."
    ),
    click.option(
        "--cumulative",
        multiple=True,
        metavar="NAMES",
        help="Columns of running totals, to difference.",
    ),
    click.option("--censored", is_flag=True, help="Keep cells such as <50 as limits."),
)


def _conditions(items: Iterable[str]) -> dict[str, str]:
    """The pairs of --where. An empty value chooses the rows where the cell is empty."""
    conditions = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not name or not equals:
            raise JaxdelayError(f"--where takes COLUMN=VALUE, not '{item}'")
        if name in conditions:
            raise JaxdelayError(f"--where gives {name} twice")
        conditions[name] = value
    return conditions


def read(flags: ReadingFlags) -> "pd.DataFrame":
    """Read the file, and say on standard error how it was read."""
    frame = jd.read_data(
        flags["file"],
        time=flags["time"],
        where=_conditions(flags["where"]),
        columns=flags["columns"],
        start=flags["start"],
        end=flags["end"],
        origin=flags["origin"],
        unit=flags["unit"],
        dayfirst=flags["dayfirst"],
        weeks=flags["weeks"],
        decimal=flags["decimal"],
        missing=flags["missing"],
        encoding=flags["encoding"],
        sheet=flags["sheet"],
        combine=flags["combine"],
        by=flags["by"],
        cumulative=flags["cumulative"],
        censored=flags["censored"],
    )
    notes = "; ".join(frame.attrs["notes"])
    click.echo(f"Read {len(frame):,} rows: {notes}.", err=True)
    return frame


def _print_rows(frame: "pd.DataFrame") -> None:
    rows = [
        [None if math.isnan(value) else f"{value:.10g}" for value in row]
        for row in frame.itertuples()
    ]
    table("", ["time", *frame], rows)


def _print_summary(frame: "pd.DataFrame") -> None:
    rows = []
    for name, column in frame.items():
        known = column.dropna().tolist()
        first = known[0] if known else None
        last = known[-1] if known else None
        rows.append([name, len(known), first, last, column.min(), column.max()])
    title = f"Times {frame.index[0]:g} to {frame.index[-1]:g}"
    table(title, ["column", "values", "first", "last", "lowest", "highest"], rows)


@click.command()
@READING
@JSON
def data(as_json: bool, **flags: Unpack[ReadingFlags]) -> None:
    """Read a FILE of data (CSV, TSV, spaced text or xlsx), and say how it was read."""
    frame = read(flags)
    if as_json:
        columns = {name: frame[name].to_numpy() for name in frame}
        print_json({"time": frame.index.to_numpy(), "columns": columns})
    elif len(frame) <= MAX_ROWS and frame.shape[1] <= _MAX_COLUMNS:
        _print_rows(frame)
    else:
        _print_summary(frame)


COMMANDS = (data,)
