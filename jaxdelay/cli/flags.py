"""The flags that commands share.

Each group has a decorator that declares it, and a TypedDict of what click then passes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias, TypedDict

import click

from jaxdelay.cli import parsing
from jaxdelay.files import check_target
from jaxdelay.look import LOG_AXES
from jaxdelay.options import ALL

CommandFunction: TypeAlias = Callable[..., None]  # takes its flags by keyword
Decorator: TypeAlias = Callable[[CommandFunction], CommandFunction]
Repeated: TypeAlias = tuple[str, ...]  # the text of each use of a repeatable flag

PICTURES = (".png", ".pdf", ".svg", ".eps")


class RunFlags(TypedDict):
    """Of `run_flags`. The plain run options, such as dt, come beside these."""

    model: str
    preset: str | None
    params: Repeated
    history: Repeated
    initial: Repeated


class LookFlags(TypedDict):
    """Of `LOOK`."""

    title: str | None
    size: tuple[float, float] | None
    log: str | None
    labels: dict[str, str]
    dpi: int | None


class OutputFlags(LookFlags):
    """Of `output_flags`."""

    out: Path | None
    plot: Path | None
    as_json: bool


class DesignFlags(TypedDict):
    """Of `DESIGN`: the points to run."""

    vary: Repeated
    design: str | None
    sample: str | None


class LargeJobFlags(TypedDict):
    """Of `LARGE_JOB`."""

    store: str | None
    cluster: str | None


class PathViewFlags(TypedDict):
    """Of `PATH_VIEW`."""

    kind: str
    show: Repeated


class ThresholdFlags(TypedDict):
    """Of `THRESHOLD`."""

    threshold: Repeated


def _repeated(flag: str, name: str, metavar: str, text: str) -> Decorator:
    return click.option(
        flag, name, multiple=True, metavar=metavar, help=f"{text} Repeatable."
    )


_RUN_OPTIONS: dict[str, Decorator] = {
    "params": _repeated(
        "--set", "params", "NAME=VALUE", "Set a parameter: a number, a list or a draw."
    ),
    "history": _repeated(
        "--history",
        "history",
        "STATE=VALUE",
        "Set a history: a number or an expression.",
    ),
    "initial": _repeated(
        "--initial", "initial", "STATE=VALUE", "Set a value at t = 0."
    ),
    "t_end": click.option("--t-end", type=float, help="The last time."),
    "dt": click.option("--dt", type=float, help="The step."),
    "scheme": click.option(
        "--scheme",
        metavar="NAME",
        help="euler, milstein, heun, sstm, nsfd, positive or implicit.",
    ),
    "theta": click.option(
        "--theta", type=float, help="The weight of sstm and nsfd. [default: 0.5]"
    ),
    "demography": click.option(
        "--demography",
        metavar="KIND",
        help="How flows move: none, diffusion or counts. [default: none]",
    ),
    "max_delay": click.option(
        "--max-delay",
        type=float,
        help="The longest delay, where it cannot be worked out.",
    ),
    "paths": click.option(
        "--paths", type=int, help="The number of paths. [default: 256]"
    ),
    "seed": click.option(
        "--seed", type=int, help="The seed of the noise. [default: 0]"
    ),
    "precision": click.option(
        "--precision", metavar="NAME", help="float64 (the default) or float32."
    ),
    "save_every": click.option(
        "--save-every", type=float, help="The time between saved rows."
    ),
    "burn_in": click.option(
        "--burn-in", type=float, help="Statistics start after this time."
    ),
    "engine": click.option(
        "--engine", metavar="NAME", help="auto (the default), fused or xla."
    ),
}


def stack(*decorators: Decorator) -> Decorator:
    """One decorator for many. The help lists their flags in this order."""

    def apply(function: CommandFunction) -> CommandFunction:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


PRESET = click.option("--preset", metavar="NAME", help="A preset of the model.")
JSON = click.option(
    "--json", "as_json", is_flag=True, help="Print strict JSON in place of a table."
)
DESIGN = stack(
    _repeated(
        "--vary",
        "vary",
        "NAME=VALUES",
        "Vary a parameter or a state's start: over a list (1,2,5), or n values from a "
        "to b (a:b:n or a:b:n:log).",
    ),
    click.option(
        "--design",
        metavar="FILE",
        help="Run the points of a CSV table, with a column for each parameter.",
    ),
    click.option(
        "--sample",
        metavar="METHOD:N",
        help="Run N points, lhs or sobol, in the ranges of --vary NAME=a:b.",
    ),
)
LARGE_JOB = stack(
    click.option("--store", metavar="FOLDER", help="A store to fill, or to resume."),
    click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler to run on."),
)
TRANSMISSION = click.option(
    "--transmission",
    multiple=True,
    metavar="NAMES",
    help="The parameters that the reproduction number divides.",
)
SHOW = click.option(
    "--show",
    multiple=True,
    metavar="NAMES",
    help="The states, definitions or statistics to plot.",
)
PATH_KINDS = ("paths", "together", "phase", "density", "joint", "surface")
PATH_VIEW = stack(
    click.option(
        "--kind",
        type=click.Choice(PATH_KINDS),
        default="paths",
        help="The plot of paths.",
    ),
    SHOW,
)
THRESHOLD = click.option(
    "--threshold",
    multiple=True,
    metavar="NAME[=LEVEL]",
    help="Plot where a threshold or statistic crosses 1, or LEVEL.",
)


LOOK = stack(
    click.option("--title", metavar="TEXT", help="The picture's title; '' for none."),
    click.option(
        "--size",
        metavar="WxH",
        callback=lambda _context, _option, text: parsing.inches("--size", text),
        help="Its width and height in inches, as in 3.5x2.5.",
    ),
    click.option("--log", type=click.Choice(LOG_AXES), help="Its logarithmic axes."),
    click.option(
        "--label",
        "labels",
        multiple=True,
        metavar="NAME=TEXT",
        callback=lambda _context, _option, items: parsing.pairs(
            "--label", items, parsing.verbatim
        ),
        help="Its words for a name, or for t. Repeatable.",
    ),
    click.option(
        "--dpi", type=click.IntRange(30, 2400), help="Its dots per inch. [default: 300]"
    ),
)


def run_flags(*, without: tuple[str, ...] = ()) -> Decorator:
    """MODEL, --preset, and a flag for each run option that the command takes."""
    options = [_RUN_OPTIONS[name] for name in ALL if name not in without]
    return stack(click.argument("model"), PRESET, *options)


def output_flags(*suffixes: str) -> Decorator:
    """--out, for a file with one of these suffixes; --plot and its look; and --json."""
    return stack(
        _target("--out", suffixes, f"Save as {' or '.join(suffixes)}."),
        _target("--plot", PICTURES, "Draw as .png, .pdf, .svg or .eps."),
        LOOK,
        JSON,
    )


def _target(flag: str, suffixes: tuple[str, ...], text: str) -> Decorator:
    """A flag for a file to write. Its path is checked at once, before the work."""

    def check(
        context: click.Context, option: click.Parameter, path: str | None
    ) -> Path | None:
        return None if path is None else check_target(path, suffixes)

    return click.option(flag, metavar="FILE", callback=check, help=text)
