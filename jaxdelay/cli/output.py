"""Tables and JSON on standard output, and files."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from jaxdelay.files import atomically

MAX_ROWS = 40


def show(value: Any, se: float | None = None) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "-"}[value]
    if isinstance(value, str):
        return value
    return f"{value:.6g}" + (f" ± {se:.2g}" if se and math.isfinite(se) else "")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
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
        console.width = 10_000
    if title:
        console.print(Text(title, "bold"))
    console.print(grid)
    console.print()


def _strict(value: Any) -> Any:
    """Plain lists and dicts for strict JSON, with null for what is not finite."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    click.echo(json.dumps(_strict(value), allow_nan=False))


def dataset_json(result: Any) -> dict[str, Any]:
    return {
        "attrs": result.attrs,
        "coords": {name: coord.values for name, coord in result.coords.items()},
        "variables": {
            name: {"dims": list(v.dims), "values": v.values}
            for name, v in result.data_vars.items()
        },
    }


def save_figure(figure: Any, path: Path) -> None:
    with atomically(path) as scratch:
        figure.savefig(scratch)
    click.echo(f"Wrote {path}", err=True)


def deliver(
    result: Any,
    flags: dict[str, Any],
    tabulate: Callable[[Any], None],
    draw: Callable[[Any], Any],
    as_json: Any = dataset_json,
) -> None:
    """Save first and draw last, so that a plot that fails loses nothing."""
    if flags["out"]:
        from jaxdelay.io.results import save_result

        save_result(result, flags["out"])
        click.echo(f"Wrote {flags['out']}", err=True)
    if flags["as_json"]:
        print_json(as_json(result))
    else:
        tabulate(result)
    if flags["plot"]:
        save_figure(draw(result), flags["plot"])
