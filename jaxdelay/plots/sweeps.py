"""Figures of sweeps: a line, a heat map, or a scatter of a table's points."""

import itertools
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Unpack

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.jobs.details import run_line
from jaxdelay.look import Look
from jaxdelay.plots.canvas import PAGE_WIDTH, Canvas, require_job
from jaxdelay.plots.groups import MOST_LINES, group_dims
from jaxdelay.plots.palette import BLUE, ORANGE
from jaxdelay.plots.sweep_panels import (
    Panel,
    Threshold,
    axis_label,
    draw_heat_map,
    draw_lines,
)

# The colour and the line style of each threshold in turn.
_STYLES = ((ORANGE, "--"), ("black", "-"), ("black", ":"), (ORANGE, "-."))
# Up to this many lines read better than a heat map: over a parameter, and over time.
_MAX_LINES, _MAX_CURVES = 4, 8
_MAX_SCATTERS_IN_A_ROW = 4


def sweep(
    result: xr.Dataset,
    stats: Sequence[str] | str | None = None,
    *,
    threshold: Mapping[str, float] | str | None = None,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """A panel for each statistic: a line over one dimension, or a heat map over two.

    Args:
        result: A sweep, with at most two dimensions (parameters or time) left; choose
            the others with `.sel`.
        stats: The variables to draw; by default all the statistics.
        threshold: Where to draw a contour, as {variable: level}; a name alone has the
            level 1. The default is the model's first threshold at 1, if it gets there;
            {} draws none.
    """
    require_job(result, ["sweep", "sensitivity"])
    canvas = Canvas(result, fig, look)
    draw_sweep(canvas, result, stats, threshold)
    return canvas.finish(run_line(result.attrs))


def draw_sweep(
    canvas: Canvas,
    result: xr.Dataset,
    stats: Sequence[str] | str | None,
    threshold: Mapping[str, float] | str | None,
) -> list[Axes]:
    """Gives the panels that are heat maps."""
    names, levels = chosen_variables(result, stats), _levels(result, threshold)
    require_known("variable", levels, list(map(str, result.data_vars)))
    result = squeezed_and_sorted(result)
    if "point" in result.dims:
        _draw_scatters(canvas, result, names)
        return []
    parts = [(name, *each) for name in names for each in _by_group(result, name)]
    for name, part, _ in parts:
        _require_drawable(name, part[name])
    maps = []
    has_maps = any(_is_a_map(part[name]) for name, part, _ in parts)
    axes = canvas.panels(len(parts), 2 if has_maps else None)
    for ax, (name, part, group) in zip(axes, parts, strict=True):
        panel = Panel(ax, part, name, _styled(levels), canvas)
        if group is not None:
            title = canvas.labels.setting(group, part[group].item())
            ax.set_title(title, fontsize="small")
        if _is_a_map(part[name]):
            draw_heat_map(panel)
            maps.append(ax)
        else:
            draw_lines(panel)
    return maps


def _by_group(result: xr.Dataset, name: str) -> list[tuple[xr.Dataset, Hashable]]:
    """A third dimension of a few groups gives a part for each, with that dimension."""
    values = result[name]
    for dim in group_dims(values) if values.ndim == 3 else ():
        if values.sizes[dim] <= MOST_LINES:
            return [(result.isel({dim: at}), dim) for at in range(values.sizes[dim])]
    return [(result, None)]


def chosen_variables(
    result: xr.Dataset, stats: Sequence[str] | str | None
) -> list[str]:
    names = [stats] if isinstance(stats, str) else list(stats or _statistics(result))
    require_known("variable", names, list(map(str, result.data_vars)))
    return names


def _statistics(result: xr.Dataset) -> list[str]:
    """The statistics that the result holds, in the order they were asked for."""
    held = [
        str(name)
        for name, variable in result.data_vars.items()
        if variable.attrs.get("role") == "statistic"
    ]
    order = json.loads(result.attrs.get("stats", "{}")) or held
    return [name for name in order if name in held]


def _levels(
    result: xr.Dataset, threshold: Mapping[str, float] | str | None
) -> dict[str, float]:
    """The `threshold` argument of `sweep`, as a level for each variable."""
    if isinstance(threshold, str):
        return {threshold: 1.0}
    if threshold is not None:
        return dict(threshold or {})
    of_model = json.loads(result.attrs.get("thresholds", "[]"))
    if not of_model or of_model[0] not in result.data_vars:
        return {}
    first = of_model[0]
    gets_there = result[first].min() < 1 < result[first].max()
    return {first: 1.0} if gets_there else {}


def _styled(levels: Mapping[str, float]) -> list[Threshold]:
    styles = itertools.cycle(_STYLES)
    return [Threshold(name, level, *next(styles)) for name, level in levels.items()]


def squeezed_and_sorted(result: xr.Dataset) -> xr.Dataset:
    """Drop the dimensions of a grid that have one value, and sort the rest."""
    fixed = [dim for dim, size in result.sizes.items() if size == 1 and dim != "point"]
    result = result.squeeze(fixed)
    numeric = [dim for dim in result.dims if result[dim].dtype.kind == "f"]
    return result.sortby(numeric)


def _is_a_map(values: xr.DataArray) -> bool:
    if values.ndim != 2:
        return False
    if groups := group_dims(values):
        return min(values.sizes[dim] for dim in groups) > MOST_LINES
    return min(values.shape) > (_MAX_CURVES if "time" in values.dims else _MAX_LINES)


def _require_drawable(name: str, values: xr.DataArray) -> None:
    fault = f"a plot needs one or two dimensions, and {name} has {values.ndim}"
    if values.ndim == 0:
        raise JaxdelayError(f"{fault}; vary a parameter, or use curve(...)")
    if values.ndim > 2:
        dims = ", ".join(map(str, values.dims))
        raise JaxdelayError(f"{fault} ({dims}); fix one with .sel or --at")


def _draw_scatters(canvas: Canvas, result: xr.Dataset, names: list[str]) -> None:
    """For a table of points: each statistic against each parameter."""
    for name in names:
        if result[name].ndim > 1:
            raise JaxdelayError(
                f"{name} has several values at each point; choose a "
                f"{result[name].dims[1]} with .sel or --at"
            )
    varied = json.loads(result.attrs["varied"])
    pairs = list(itertools.product(names, varied))
    columns = min(len(varied), _MAX_SCATTERS_IN_A_ROW)
    size = (PAGE_WIDTH / columns, 1.9) if columns > 3 else None
    axes = canvas.panels(len(pairs), columns, size)
    for ax, (name, parameter) in zip(axes, pairs, strict=True):
        x, y = result[parameter], result[name]
        ax.plot(x, y, ".", color=BLUE, ms=3, mew=0, rasterized=True)
        labels = canvas.labels
        ax.set(xlabel=labels.varied(parameter), ylabel=axis_label(y, labels))
