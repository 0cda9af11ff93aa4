"""The command that draws a saved result: plot."""

from typing import TYPE_CHECKING, Unpack

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.flags import (
    PATH_VIEW,
    PICTURES,
    THRESHOLD,
    PathViewFlags,
    Repeated,
    ThresholdFlags,
)
from jaxdelay.cli.output import save_figure
from jaxdelay.errors import JaxdelayError, require_known, unknown
from jaxdelay.files import check_target

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SAME_VALUE = 1e-6  # relative: --at need not give every digit of a grid's value


class ViewFlags(PathViewFlags, ThresholdFlags):
    pass


@click.command()
@click.argument("result")
@click.option(
    "--out",
    "--plot",
    "out",
    metavar="FILE",
    required=True,
    help="The picture: .png, .pdf or .svg.",
)
@PATH_VIEW
@THRESHOLD
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Draw the slice at this value of a dimension.",
)
def plot(result: str, out: str, at: Repeated, **flags: Unpack[ViewFlags]) -> None:
    """Draw a saved RESULT: a .nc file, a fit's .json, or a store, finished or not."""
    target = check_target(out, PICTURES)
    loaded = jd.load_result(result)
    for name, value in parsing.pairs("--at", at, parsing.verbatim).items():
        if isinstance(loaded, jd.Fit):
            raise unknown("dimension", name, known=[])
        loaded = _slice_at(loaded, name, value)
    save_figure(_draw(loaded, flags), target)


def _slice_at(result: "xr.Dataset", name: str, text: str) -> "xr.Dataset":
    """The result at one value or label of a dimension, which its title then names."""
    require_known("dimension", [name], list(map(str, result.dims)))
    grid = result[name].values
    if grid.dtype.kind in "fi":
        value = parsing.number(f"--at {name}", text)
        place, text = int(abs(grid - value).argmin()), f"{value:g}"
        if abs(grid[place] - value) > _SAME_VALUE * abs(value):
            raise JaxdelayError(
                f"{name} has no value {value:g}; the nearest is {grid[place]:.8g}"
            )
    else:
        require_known(f"label of {name}", [text], grid.tolist())
        place = grid.tolist().index(text)
    title = result.attrs["title"] or result.attrs["model"]
    return result.isel({name: place}).assign_attrs(title=f"{title}, {name} = {text}")


def _draw(result: "xr.Dataset | jd.Fit", flags: ViewFlags) -> "Figure":
    if isinstance(result, jd.Fit):
        return jd.plots.fit(result)
    job = result.attrs["job"]
    if job == "simulate":
        return draw_paths(result, flags)
    if job == "sweep":
        stats = parsing.listed(flags["show"]) or None
        levels = arguments.threshold_levels(flags["threshold"])
        return jd.plots.sweep(result, stats, threshold=levels)
    if job == "convergence":
        return jd.plots.convergence(result)
    return jd.plots.sensitivity(result)


def draw_paths(run: "xr.Dataset", flags: PathViewFlags) -> "Figure":
    states = parsing.listed(flags["show"]) or None
    if flags["kind"] == "phase":
        return jd.plots.phase(run, states)
    if flags["kind"] == "density":
        return jd.plots.density(run, states)
    return jd.plots.paths(run, states)


COMMANDS = (plot,)
