"""One statistic of a sweep on a grid, as lines or as a heat map, with thresholds."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.typing import ColorType

from jaxdelay.arrays.types import Floats
from jaxdelay.plots.canvas import BLUE, Z_95, literal
from jaxdelay.plots.groups import colour_of, group_dims, label_ticks

_MARKED_BELOW = 30  # points on a line; the markers of more would run together
_MISSING = "#cccccc"  # the colour of a cell without a value
# A map is centred on 0 if each sign reaches this share of the largest magnitude.
_BOTH_SIGNS = 0.05

# An axis is logarithmic if it has enough points to tell, spans a wide ratio, and has
# its median within a small share of its largest value.
_LOG_MIN_POINTS, _LOG_RATIO, _LOG_MEDIAN_SHARE = 4, 30, 0.2


class Threshold(NamedTuple):
    """A line to draw where a variable crosses a level."""

    variable: str
    level: float
    colour: str
    line_style: str

    @property
    def label(self) -> str:
        return f"{self.variable} = {self.level:g}"


def axis_label(values: xr.DataArray) -> str:
    return literal(values.attrs.get("long_name", values.name))


def draw_lines(
    ax: Axes, result: xr.Dataset, name: str, thresholds: Sequence[Threshold]
) -> None:
    """Along time or the longer dimension, with a line for each value of any other."""
    values = result[name]
    numeric = [dim for dim in values.dims if dim not in group_dims(values)]
    longest = max(numeric or values.dims, key=lambda dim: values.sizes[dim])
    along = "time" if "time" in values.dims else longest
    others = [dim for dim in values.dims if dim != along]
    if others:
        _draw_family(ax, result, name, along, others[0], thresholds)
    else:
        _draw_line(ax, result, name, along, BLUE, "mean, with 95% band")
        for threshold in thresholds:
            colour = threshold.colour
            _mark_crossings(ax, result, along, threshold, colour, in_legend=True)
    ax.set(xlabel=literal(along), ylabel=axis_label(values))
    _scale(ax, "x", values, along)
    ax.legend(frameon=False, fontsize=9)


def _places(values: xr.DataArray, dim: Hashable) -> Floats:
    """Groups are drawn at 0, 1, 2, ..."""
    is_labelled = dim in group_dims(values)
    return np.arange(values.sizes[dim]) if is_labelled else values[dim].values


def _scale(ax: Axes, which: str, values: xr.DataArray, dim: Hashable) -> None:
    if dim in group_dims(values):
        label_ticks(getattr(ax, f"{which}axis"), values[dim].values)
    elif _is_logarithmic(values[dim].values):
        ax.set(**{f"{which}scale": "log"})


def _draw_family(
    ax: Axes,
    result: xr.Dataset,
    name: str,
    along: Hashable,
    across: Hashable,
    thresholds: Sequence[Threshold],
) -> None:
    """A line for each value of `across`. Its crossings take its colour."""
    count = result.sizes[across]
    for index in range(count):
        part = result.isel({across: index})
        colour, value = colour_of(index, count), part[across].item()
        label = (
            f"{across} = {value:g}"
            if isinstance(value, float)
            else f"{across} = {value}"
        )
        _draw_line(ax, part, name, along, colour, literal(label))
        for threshold in thresholds:
            _mark_crossings(ax, part, along, threshold, colour, in_legend=index == 0)


def _draw_line(
    ax: Axes,
    part: xr.Dataset,
    name: str,
    along: Hashable,
    colour: ColorType,
    label: str,
) -> None:
    """The mean, in its 95% band if it has a standard error."""
    x, mean = _places(part[name], along), part[name]
    marker = "o" if len(x) < _MARKED_BELOW else None
    ax.plot(x, mean, color=colour, marker=marker, ms=3.5, label=label)
    if f"{name}_se" in part:
        margin = Z_95 * part[f"{name}_se"]
        ax.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.25, lw=0)


def _mark_crossings(
    ax: Axes,
    part: xr.Dataset,
    along: Hashable,
    threshold: Threshold,
    colour: ColorType,
    in_legend: bool,
) -> None:
    """A vertical line at each crossing, if the variable depends on `along` alone."""
    variable = part[threshold.variable]
    if variable.dims != (along,):
        return
    crossings = _zeros(part[along].values, variable.values - threshold.level)
    for index, crossing in enumerate(crossings):
        label = threshold.label if in_legend and index == 0 else None
        ax.axvline(crossing, color=colour, ls=threshold.line_style, lw=1.2, label=label)


def _zeros(x: Floats, y: Floats) -> list[float]:
    """Where the straight lines between the points (x, y) change sign."""
    negative = y < 0
    changes = np.flatnonzero(negative[:-1] != negative[1:])
    return [x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1]) for i in changes]


def draw_heat_map(
    ax: Axes, result: xr.Dataset, name: str, thresholds: Sequence[Threshold]
) -> None:
    """Time, or else the first dimension, runs from left to right."""
    values = result[name]
    x_dim, y_dim = sorted(values.dims, key=lambda dim: dim != "time")
    x, y = _places(values, x_dim), _places(values, y_dim)
    grid = values.transpose(y_dim, x_dim).values
    _draw_cells(ax, x, y, grid, axis_label(values))
    for threshold in thresholds:
        surface = result[threshold.variable].broadcast_like(values)
        _draw_contour(ax, x, y, surface.transpose(y_dim, x_dim).values, threshold)

    has_gaps = not np.isfinite(grid).all()
    if has_gaps:
        ax.plot([], [], "s", color=_MISSING, label="unfinished or diverged")
    if thresholds or has_gaps:
        ax.legend(fontsize=9, loc="upper left", framealpha=0.9)
    ax.set(xlabel=literal(x_dim), ylabel=literal(y_dim))
    _scale(ax, "x", values, x_dim)
    _scale(ax, "y", values, y_dim)


def _draw_cells(ax: Axes, x: Floats, y: Floats, grid: Floats, label: str) -> None:
    signed = _has_both_signs(grid)
    colours = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad=_MISSING)
    norm = CenteredNorm() if signed else None
    mesh = ax.pcolormesh(x, y, grid, cmap=colours, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _has_both_signs(grid: Floats) -> bool:
    finite = grid[np.isfinite(grid)]
    if not finite.size:
        return False
    lesser_reach = min(-finite.min(), finite.max())
    return bool(lesser_reach > _BOTH_SIGNS * np.abs(finite).max())


def _draw_contour(
    ax: Axes, x: Floats, y: Floats, surface: Floats, threshold: Threshold
) -> None:
    level, colour, style = threshold.level, threshold.colour, threshold.line_style
    label = threshold.label
    if (surface < level).any() and (surface > level).any():
        contour = ax.contour(
            x, y, surface, [level], colors=[colour], linestyles=style, linewidths=1.8
        )
        outline = patheffects.withStroke(linewidth=3.5, foreground="white")
        contour.set(path_effects=[outline])
    else:
        label += " (not in view)"
    # A contour has no entry in a legend, so an empty line stands for it.
    ax.plot([], [], color=colour, ls=style, label=label)


def _is_logarithmic(axis: Floats) -> bool:
    """Whether ascending values crowd towards 0, as those spaced by ratios do."""
    return bool(
        len(axis) >= _LOG_MIN_POINTS
        and axis[0] > 0
        and axis[-1] > _LOG_RATIO * axis[0]
        and np.median(axis) < _LOG_MEDIAN_SHARE * axis[-1]
    )
