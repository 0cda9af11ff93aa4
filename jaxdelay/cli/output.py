"""Tables and JSON on standard output, and files."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import click

from jaxdelay.cli.flags import LookFlags, OutputFlags
from jaxdelay.errors import JaxdelayError
from jaxdelay.files import atomically
from jaxdelay.look import Look

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from jaxdelay.analysis.bifurcation.result import Bifurcations
    from jaxdelay.fitting.result import Fit

Cell: TypeAlias = str | float | bool | None
Row: TypeAlias = Sequence[Cell]
Result = TypeVar("Result", bound="xr.Dataset | xr.DataTree | Fit | Bifurcations")

MAX_ROWS = 40  # about a screen: a longer table is summarised
_MOST_PIXELS = 5e8  # they take 2 GB
_UNLIMITED_WIDTH = 10_000  # in a pipe or a file, a row stays on one line


def show(value: Cell, se: float | None = None) -> str:
    """A cell as text. A number has its standard error, if that is finite and not 0."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if se and math.isfinite(se):
        return f"{value:.6g} ± {se:.2g}"
    return f"{value:.6g}"


def table(title: str, header: Sequence[str], rows: Iterable[Row]) -> None:
    """Cells are text, never markup, and are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        grid.add_column(Text(name), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(show(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = _UNLIMITED_WIDTH
    if title:
        console.print(Text(title, "bold"))
    console.print(grid)
    console.print()


def _strict(value: object) -> object:
    """Plain lists and dicts for strict JSON, with null for what is not finite."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):  # an array or a number of NumPy
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_json(value: object) -> None:
    click.echo(json.dumps(_strict(value), allow_nan=False))


def dataset_json(result: "xr.Dataset") -> dict[str, object]:
    coords = {name: coord.values for name, coord in result.coords.items()}
    variables = {
        name: {"dims": list(variable.dims), "values": variable.values}
        for name, variable in result.data_vars.items()
    }
    return {"attrs": result.attrs, "coords": coords, "variables": variables}


def look_of(flags: LookFlags) -> Look:
    return Look(
        title=flags["title"],
        size=flags["size"],
        log=flags["log"],
        labels=flags["labels"],
    )


def save_figure(figure: "Figure", path: Path, dpi: int | None) -> None:
    dots = dpi or figure.dpi
    if math.prod(figure.get_size_inches() * dots) > _MOST_PIXELS:
        raise JaxdelayError("that picture has too many pixels: lower --size or --dpi")
    with atomically(path) as scratch:
        figure.savefig(scratch, dpi=dots)
    click.echo(f"Wrote {path}", err=True)


def deliver(
    result: Result,
    flags: OutputFlags,
    *,
    tabulate: Callable[[Result], None],
    draw: Callable[[Look], "Figure"],
    to_json: Callable[[Result], object],
) -> None:
    """Save first and draw last, so that a plot that fails loses nothing."""
    if flags["out"]:
        from jaxdelay.io.results import save_result

        save_result(result, flags["out"])
        click.echo(f"Wrote {flags['out']}", err=True)
    if flags["as_json"]:
        print_json(to_json(result))
    else:
        tabulate(result)
    if flags["plot"]:
        save_figure(draw(look_of(flags)), flags["plot"], flags["dpi"])
    elif flags["dpi"] or any(look_of(flags).values()):
        click.echo("Note: there is no picture without --plot.", err=True)
