"""One statistic of a sweep on a grid, as lines or as a heat map, with thresholds."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError
from jaxdelay.plots.canvas import Z_95, Canvas, add_colour_bar
from jaxdelay.plots.contours import OUTLINE, label_curve
from jaxdelay.plots.groups import group_dims, label_ticks
from jaxdelay.plots.labels import Labels, literal, typeset_name, typeset_number
from jaxdelay.plots.palette import BLUE, GREY, MAP, Style, style_of, tint

_MARKED_BELOW = 30  # points on a line; the markers of more would run together
# A map gets a contour at 0 if each sign reaches this share of the largest magnitude.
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


class Panel(NamedTuple):
    ax: Axes
    result: xr.Dataset
    name: str  # of the variable that it shows
    thresholds: Sequence[Threshold]
    canvas: Canvas

    @property
    def values(self) -> xr.DataArray:
        return self.result[self.name]

    def label_of(self, threshold: Threshold) -> str:
        words = axis_label(self.result[threshold.variable], self.canvas.labels)
        return f"{words} = {typeset_number(threshold.level)}"


def axis_label(values: xr.DataArray, labels: Labels) -> str:
    """A picture that makes its own variables gives each its `label`."""
    name, role = str(values.name), values.attrs.get("role")
    words: str = values.attrs.get("label") or labels.variable(name)
    is_unnamed = words == literal(name) and role != "threshold"
    return literal(values.attrs.get("long_name", name)) if is_unnamed else words


def places(values: xr.DataArray, dim: Hashable) -> Floats:
    """Groups are drawn at 0, 1, 2, ..."""
    is_labelled = dim in group_dims(values)
    return np.arange(values.sizes[dim]) if is_labelled else values[dim].values


def map_dims(values: xr.DataArray) -> list[Hashable]:
    """Time, or else the first dimension, runs from left to right."""
    return sorted(values.dims, key=lambda dim: dim != "time")


def is_logarithmic(axis: Floats) -> bool:
    """Whether ascending values crowd towards 0, as those spaced by ratios do."""
    return bool(
        len(axis) >= _LOG_MIN_POINTS
        and axis[0] > 0
        and axis[-1] > _LOG_RATIO * axis[0]
        and np.median(axis) < _LOG_MEDIAN_SHARE * axis[-1]
    )


def draw_lines(panel: Panel) -> None:
    """Along time or the longer dimension, with a line for each value of any other."""
    ax, values, labels = panel.ax, panel.values, panel.canvas.labels
    numeric = [dim for dim in values.dims if dim not in group_dims(values)]
    longest = max(numeric or values.dims, key=lambda dim: values.sizes[dim])
    along = "time" if "time" in values.dims else longest
    if others := [dim for dim in values.dims if dim != along]:
        _draw_family(panel, along, others[0])
    else:
        _draw_line(panel, along, Style(color=BLUE, linestyle="-"), None)
        _draw_quantiles(panel, along)
        for threshold in panel.thresholds:
            _mark_crossings(panel, along, threshold, threshold.colour)
    if any(band.get_alpha() for band in ax.collections):
        ax.fill_between([], [], color=tint(GREY, 0.4), lw=0, label="95% interval")
    ax.set(xlabel=labels.varied(along), ylabel=axis_label(values, labels))
    if along in group_dims(values):
        label_ticks(ax.xaxis, values[along].values)
    elif is_logarithmic(values[along].values):
        ax.set_xscale("log")


def _draw_family(panel: Panel, along: Hashable, across: Hashable) -> None:
    """A line for each value of `across`. Its crossings take its colour."""
    count = panel.result.sizes[across]
    for index in range(count):
        part = panel._replace(result=panel.result.isel({across: index}))
        style = style_of(index, count)
        label = panel.canvas.labels.setting(across, part.result[across].item())
        _draw_line(part, along, style, label)
        for threshold in panel.thresholds:
            _mark_crossings(part, along, threshold, style["color"])


def _draw_line(panel: Panel, along: Hashable, style: Style, label: str | None) -> None:
    """The mean, in its 95% band if it has a standard error."""
    ax, mean = panel.ax, panel.values
    x = places(mean, along)
    marker = "o" if len(x) < _MARKED_BELOW else None
    ax.plot(x, mean, marker=marker, ms=3, lw=1.3, label=label, **style)
    error = panel.result.get(f"{panel.name}_se")
    if error is not None and (error > 0).any():
        low, high = mean - Z_95 * error, mean + Z_95 * error
        ax.fill_between(x, low, high, color=style["color"], alpha=0.3, lw=0)


def _draw_quantiles(panel: Panel, along: Hashable) -> None:
    """The band from the lowest level to the highest, if the sweep kept any."""
    levels = panel.result.get(f"{panel.name}_quantile")
    if levels is None or levels.sizes.get("quantile", 0) < 2:
        return
    low, high = levels.isel(quantile=0), levels.isel(quantile=-1)
    ends = [f"{100 * float(each['quantile']):g}%" for each in (low, high)]
    label, colour = "paths, from {} to {}".format(*ends), tint(BLUE, 0.15)
    x = places(panel.values, along)
    panel.ax.fill_between(x, low, high, color=colour, lw=0, zorder=0.5, label=label)


def _mark_crossings(
    panel: Panel, along: Hashable, threshold: Threshold, colour: ColorType
) -> None:
    """A vertical line at each crossing, if the variable depends on `along` alone."""
    variable = panel.result[threshold.variable]
    if variable.dims != (along,):
        return
    for crossing in _zeros(places(variable, along), variable.values - threshold.level):
        style, label = threshold.line_style, panel.label_of(threshold)
        panel.ax.axvline(crossing, color=colour, ls=style, lw=1.1, label=label)


def _zeros(x: Floats, y: Floats) -> list[float]:
    """Where the straight lines between the points (x, y) change sign."""
    negative = y < 0
    changes = np.flatnonzero(negative[:-1] != negative[1:])
    return [x[i] + (x[i + 1] - x[i]) * y[i] / (y[i] - y[i + 1]) for i in changes]


def draw_heat_map(panel: Panel) -> None:
    ax, values, labels = panel.ax, panel.values, panel.canvas.labels
    x_dim, y_dim = map_dims(values)
    edges = _set_axis(panel, "x", x_dim), _set_axis(panel, "y", y_dim)
    grid = values.transpose(y_dim, x_dim).values
    colours = colormaps[MAP].with_extremes(bad="white")
    mesh = ax.pcolormesh(*edges, grid, cmap=colours, rasterized=True)
    add_colour_bar(ax, mesh, axis_label(values, labels))
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    thresholds = list(panel.thresholds)
    if _has_both_signs(grid) and panel.name not in (t.variable for t in thresholds):
        thresholds.insert(0, Threshold(panel.name, 0, "black", "-."))
    for threshold in thresholds:
        _draw_contour(panel, threshold)
    if not np.isfinite(grid).all():
        ax.plot([], [], "s", mfc="white", mec="black", label="no value")


def _set_axis(panel: Panel, which: str, dim: Hashable) -> Floats:
    """Gives the edges of the cells, which lie halfway between values on its scale."""
    ax, values = panel.ax, panel.values
    at, label = places(values, dim), panel.canvas.labels.varied(dim)
    ax.set(**{f"{which}label": label})
    if dim in group_dims(values):
        label_ticks(getattr(ax, f"{which}axis"), values[dim].values)
    elif which in panel.canvas.log or is_logarithmic(at):
        if at[0] <= 0:
            raise JaxdelayError(
                f"the {which} axis cannot be logarithmic, since {dim} has the value "
                f"{at[0]:g}. Leave that out of the sweep, or out of the result by .sel"
            )
        ax.set(**{f"{which}scale": "log"})
        return np.exp(_edges(np.log(at)))
    return _edges(at)


def _edges(middles: Floats) -> Floats:
    between = (middles[1:] + middles[:-1]) / 2
    first, last = 2 * middles[0] - between[0], 2 * middles[-1] - between[-1]
    return np.concatenate([[first], between, [last]])


def _has_both_signs(grid: Floats) -> bool:
    finite = grid[np.isfinite(grid)]
    if not finite.size:
        return False
    lesser_reach = min(-finite.min(), finite.max())
    return bool(lesser_reach > _BOTH_SIGNS * np.abs(finite).max())


def _draw_contour(panel: Panel, threshold: Threshold) -> None:
    ax, values, label = panel.ax, panel.values, panel.label_of(threshold)
    name, level, colour, style = threshold
    x_dim, y_dim = map_dims(values)
    heights = panel.result[name].broadcast_like(values).transpose(y_dim, x_dim).values
    if (heights < level).any() and (heights > level).any():
        x, y = places(values, x_dim), places(values, y_dim)
        contour = ax.contour(x, y, heights, [level], colors=[colour], linestyles=style)
        contour.set(linewidth=1.5, path_effects=OUTLINE)
        text = typeset_number(level)
        if name != panel.name:  # or the colour bar names it
            text = f"{typeset_name(name)} = {text}"
        label_curve(ax, contour.allsegs[0], text)
    else:
        label += " (not in view)"
    # A contour has no entry in a legend, so an empty line stands for it.
    ax.plot([], [], color=colour, ls=style, label=label)
