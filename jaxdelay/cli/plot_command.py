"""The command that draws a saved result: plot."""

from typing import TYPE_CHECKING, Unpack, cast

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.flags import (
    PATH_KINDS,
    PICTURES,
    SHOW,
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

_FIT_KINDS = ("states", "free-runs", "residuals")
_SAME_VALUE = 1e-6  # relative: --at need not give every digit of a grid's value


class ViewFlags(PathViewFlags, ThresholdFlags):
    pass


@click.command()
@click.argument("result")
@click.argument("others", nargs=-1)
@click.option(
    "--out",
    "--plot",
    "out",
    metavar="FILE",
    required=True,
    help="The picture: .png, .pdf or .svg.",
)
@click.option(
    "--kind",
    type=click.Choice([*PATH_KINDS, *_FIT_KINDS]),
    default="paths",
    help="The plot of paths; or of a fit, in place of its profiles.",
)
@SHOW
@THRESHOLD
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Draw the slice at this value of a dimension.",
)
def plot(
    result: str, others: Repeated, out: str, at: Repeated, **flags: Unpack[ViewFlags]
) -> None:
    """Draw a saved RESULT: a .nc file, a fit's .json, or a store, finished or not.

    A forecast may be followed by OTHERS, to draw beside it. A diagram in
    two parameters may be followed by a sweep, to draw its curves over that map.
    """
    import xarray as xr

    target = check_target(out, PICTURES)
    loaded = jd.load_result(result)
    for name, value in parsing.pairs("--at", at, parsing.verbatim).items():
        if not isinstance(loaded, xr.Dataset):
            raise unknown("dimension", name, known=[])
        loaded = _slice_at(loaded, name, value)
    shown = parsing.listed(flags["show"]) or None
    if flags["kind"] in _FIT_KINDS and not isinstance(loaded, jd.Fit):
        raise JaxdelayError(f"--kind {flags['kind']} needs a fit, and {result} is none")
    if isinstance(loaded, dict):
        if len(others) > 1:
            raise JaxdelayError("curves go over the map of one sweep")
        over = cast(xr.Dataset, jd.load_result(others[0])) if others else None
        figure = jd.plots.bifurcation(loaded, shown, over=over)
    elif others or loaded.attrs["job"] == "forecast":
        forecasts = [loaded, *map(jd.load_result, others)]
        figure = jd.plots.forecast(cast(list[xr.Dataset], forecasts), shown)
    elif isinstance(loaded, jd.Fit):
        figure = _draw_fit(loaded, flags["kind"], shown)
    elif isinstance(loaded, xr.DataTree):
        figure = jd.plots.posterior(loaded, shown)
    else:
        figure = _draw(loaded, flags)
    save_figure(figure, target)


def _draw_fit(result: "jd.Fit", kind: str, shown: list[str] | None) -> "Figure":
    if kind == "states":
        return jd.plots.states(result, shown)
    if kind == "free-runs":
        return jd.plots.free_runs(result)
    if kind == "residuals":
        return jd.plots.residuals(result)
    return jd.plots.fit(result)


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


def _draw(result: "xr.Dataset", flags: ViewFlags) -> "Figure":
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
