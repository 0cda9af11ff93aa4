"""The commands that take data: data and fit."""

import dataclasses
from typing import Any

import click

import jaxdelay as jd
from jaxdelay.cli import flags as f
from jaxdelay.cli.output import MAX_ROWS, deliver, print_json, table

_READING = f.stack(
    click.argument("file"),
    click.option(
        "--time",
        metavar="COLUMN",
        help="The time column, or year+week or year+month+day.",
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
        help="The first time to keep: a date or a number, as in the file.",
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
        "--weeks", type=click.Choice(["iso", "mmwr"]), help="The numbering of weeks."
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
)
_PLAIN = (
    "start",
    "end",
    "origin",
    "unit",
    "dayfirst",
    "weeks",
    "decimal",
    "missing",
    "encoding",
    "sheet",
)


def _read(flags: dict[str, Any]) -> Any:
    where, columns = f.pairs("--where", flags["where"]), f.listed(flags["columns"])
    frame = jd.read_data(
        flags["file"],
        flags["time"],
        where=where,
        columns=columns,
        **{k: flags[k] for k in _PLAIN},
    )
    click.echo(
        f"Read {len(frame):,} rows: {'; '.join(frame.attrs['notes'])}.", err=True
    )
    return frame


@click.command()
@_READING
@f.JSON
def data(**flags: Any) -> None:
    """Read a FILE of data (CSV, TSV, spaced text or xlsx), and say how it was read."""
    frame = _read(flags)
    if flags["as_json"]:
        print_json(
            {
                "time": frame.index.to_numpy(),
                "columns": {name: frame[name].to_numpy() for name in frame},
            }
        )
    elif len(frame) <= MAX_ROWS and frame.shape[1] <= 6:
        table(
            "",
            ["time", *frame],
            [
                [f"{value:.10g}" if value == value else None for value in row]
                for row in frame.itertuples()
            ],
        )
    else:
        rows = [
            [
                name,
                own.count(),
                *(own.dropna().iloc[[0, -1]] if own.count() else [None] * 2),
                own.min(),
                own.max(),
            ]
            for name, own in frame.items()
        ]
        title = f"Times {frame.index[0]:g} to {frame.index[-1]:g}"
        table(title, ["column", "values", "first", "last", "lowest", "highest"], rows)


@click.command()
@f.run_flags("t_end", "paths", "save_every", "burn_in")
@_READING
@click.option(
    "--observe",
    multiple=True,
    required=True,
    metavar="COLUMN=LAW",
    help="Such as 'cases=poisson(I)'.",
)
@click.option(
    "--free",
    multiple=True,
    required=True,
    metavar="NAMES",
    help="The parameters or initial states to fit.",
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="The bounds of a free parameter. Repeatable.",
)
@click.option(
    "--t0",
    type=float,
    help="The time on the data's clock at which the model starts. [default: 0]",
)
@click.option(
    "--particles", type=int, help="The filter's particles. [default: by its noise]"
)
@click.option("--starts", default=4, show_default=True, help="The number of searches.")
@f.output_flags(".json")
def fit(**flags: Any) -> None:
    """Fit a MODEL to a FILE of data by maximum likelihood.

    A column is a state observed exactly, or normal(mean, sd), lognormal(median, sd_log), poisson(mean)
    or negbin(mean, size). With --history STATE=COLUMN, the rows up to --t0 are that state's history.
    """
    from jaxdelay.cli import tables

    model, options = f.model_and_options(flags)
    observe, bounds = (
        f.pairs("--observe", flags["observe"]),
        f.pairs("--bounds", flags["bounds"], f.span),
    )
    options |= {name: flags[name] for name in ("t0", "particles", "starts")}
    result = jd.fit(
        model, _read(flags), observe, f.listed(flags["free"]), bounds=bounds, **options
    )
    deliver(
        result, flags, tables.fit, lambda done: jd.plots.fit(done), dataclasses.asdict
    )


COMMANDS = (data, fit)
