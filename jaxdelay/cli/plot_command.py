"""The command that draws a saved result: plot."""

from typing import TYPE_CHECKING, Unpack, cast

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.flags import (
    LOOK,
    PATH_KINDS,
    PICTURES,
    SHOW,
    THRESHOLD,
    LookFlags,
    PathViewFlags,
    Repeated,
    ThresholdFlags,
)
from jaxdelay.cli.output import look_of, save_figure
from jaxdelay.errors import JaxdelayError, require_known, unknown
from jaxdelay.files import check_target
from jaxdelay.look import Look

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_FIT_KINDS = ("states", "free-runs", "residuals")
# The other kinds of a run are passed over for any other result.
_JOBS_OF_KINDS = {
    **dict.fromkeys(_FIT_KINDS, ("fit",)),
    **dict.fromkeys(("together", "joint"), ("simulate",)),
    "map": ("sweep",),
    "surface": ("sweep", "simulate"),
}
_SAME_VALUE = 1e-6  # relative: --at need not give every digit of a grid's value


class ViewFlags(PathViewFlags, ThresholdFlags):
    pass


class PlotFlags(ViewFlags, LookFlags):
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
    help="The picture: .png, .pdf, .svg or .eps.",
)
@click.option(
    "--kind",
    type=click.Choice([*PATH_KINDS, "map", *_FIT_KINDS]),
    default="paths",
    help="For a run, from paths to surface; for a sweep, map or surface; "
    "for a fit, the last three.",
)
@SHOW
@THRESHOLD
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Draw the slice at this value of a dimension.",
)
@LOOK
def plot(
    result: str, others: Repeated, out: str, at: Repeated, **flags: Unpack[PlotFlags]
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
    shown, look = parsing.listed(flags["show"]) or None, look_of(flags)
    _require_kind(result, loaded.attrs["job"], flags["kind"])
    if isinstance(loaded, dict):
        if len(others) > 1:
            raise JaxdelayError("curves go over the map of one sweep")
        over = cast(xr.Dataset, jd.load_result(others[0])) if others else None
        figure = jd.plots.bifurcation(loaded, shown, over=over, **look)
    elif others or loaded.attrs["job"] == "forecast":
        forecasts = [loaded, *map(jd.load_result, others)]
        figure = jd.plots.forecast(cast(list[xr.Dataset], forecasts), shown, **look)
    elif isinstance(loaded, jd.Fit):
        figure = _draw_fit(loaded, flags["kind"], shown, look)
    elif isinstance(loaded, xr.DataTree):
        figure = jd.plots.posterior(loaded, shown, **look)
    else:
        figure = _draw(loaded, flags, look)
    save_figure(figure, target, flags["dpi"])


def _require_kind(path: str, job: str, kind: str) -> None:
    if (jobs := _JOBS_OF_KINDS.get(kind)) and job not in jobs:
        raise JaxdelayError(
            f"--kind {kind} needs a {' or a '.join(jobs)} result, "
            f"and {path} is that of {job}"
        )


def _draw_fit(
    result: "jd.Fit", kind: str, shown: list[str] | None, look: Look
) -> "Figure":
    if kind == "states":
        return jd.plots.states(result, shown, **look)
    if kind == "free-runs":
        return jd.plots.free_runs(result, **look)
    if kind == "residuals":
        return jd.plots.residuals(result, **look)
    return jd.plots.fit(result, **look)


def _slice_at(result: "xr.Dataset", name: str, text: str) -> "xr.Dataset":
    """The result at one value or label of a dimension."""
    start = name.removesuffix("(0)")  # which a run and a sweep spell differently
    name = next((n for n in (name, start, f"{start}(0)") if n in result.dims), name)
    require_known("dimension", [name], list(map(str, result.dims)))
    grid = result[name].values
    if grid.dtype.kind in "fi":
        value = parsing.number(f"--at {name}", text)
        place = int(abs(grid - value).argmin())
        if abs(grid[place] - value) > _SAME_VALUE * abs(value):
            raise JaxdelayError(
                f"{name} has no value {value:g}; the nearest is {grid[place]:.8g}"
            )
    else:
        require_known(f"label of {name}", [text], grid.tolist())
        place = grid.tolist().index(text)
    return result.isel({name: place})


def _draw(result: "xr.Dataset", flags: ViewFlags, look: Look) -> "Figure":
    job = result.attrs["job"]
    if job == "simulate":
        return draw_paths(result, flags, look)
    if job == "sweep":
        return draw_sweep(result, flags, look)
    if job == "convergence":
        return jd.plots.convergence(result, **look)
    return jd.plots.sensitivity(result, **look)


def draw_paths(run: "xr.Dataset", flags: PathViewFlags, look: Look) -> "Figure":
    """Each kind is named as its function is."""
    draw = getattr(jd.plots, flags["kind"])
    figure: Figure = draw(run, parsing.listed(flags["show"]) or None, **look)
    return figure


def draw_sweep(result: "xr.Dataset", flags: ViewFlags, look: Look) -> "Figure":
    stats = parsing.listed(flags["show"]) or None
    if flags["kind"] == "surface":
        return jd.plots.surface(result, stats, **look)
    levels = arguments.threshold_levels(flags["threshold"])
    return jd.plots.sweep(result, stats, threshold=levels, **look)


COMMANDS = (plot,)
