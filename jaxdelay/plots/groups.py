"""Arrays in pictures: a line for each of a few groups, and a heat map for many."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Dimension, Key
from jaxdelay.errors import require_known
from jaxdelay.plots.canvas import add_colour_bar
from jaxdelay.plots.labels import Labels, literal
from jaxdelay.plots.palette import MAP

MOST_LINES = 8  # more groups are drawn as a heat map
_MOST_TICKS = 10


def group_dims(values: xr.DataArray) -> list[Hashable]:
    """The model's dimensions, whose labels are texts or whole numbers."""
    others = ("path", "point", "time")
    return [d for d in values.dims if d not in others and values[d].dtype.kind != "f"]


def chosen(result: xr.Dataset, text: str, known: Sequence[str]) -> xr.DataArray:
    """A variable, or one element of it such as I[adult]."""
    key = Key(text, ()) if text in known else Key.of(str(text))
    require_known("state", [key.name], known)
    values = result[key.name]
    if not key.subscripts:
        return values
    dims = group_dims(values)
    axes = tuple(Dimension(str(d), tuple(values[d].values.tolist())) for d in dims)
    positions = np.unravel_index(key.place_in(axes), [axis.size for axis in axes])
    return values.isel(dict(zip(dims, positions, strict=True))).rename(text)


def with_one_group_dim(values: xr.DataArray) -> xr.DataArray:
    """Several dimensions as one, with labels such as "child, north"."""
    dims = group_dims(values)
    if len(dims) < 2:
        return values
    name = ", ".join(map(str, dims))
    stacked = values.stack({name: dims})
    labels = [", ".join(map(str, each)) for each in stacked[name].values]
    return stacked.drop_vars([name, *dims]).assign_coords({name: labels})


def label_ticks(axis: Axis, labels: np.ndarray) -> None:
    """For groups that are drawn at 0, 1, 2, ..."""
    stride = next(
        step * 10**power
        for power in range(7)
        for step in (1, 2, 5)
        if len(labels) <= _MOST_TICKS * step * 10**power
    )
    places = np.arange(stride - 1, len(labels), stride)
    texts = [literal(label) for label in labels[places]]
    is_crowded = axis.axis_name == "x" and sum(map(len, texts)) > 40  # type: ignore[attr-defined]
    axis.set_ticks(places, texts, rotation=90 if is_crowded else 0)


def draw_by_group(
    ax: Axes, x: Floats, grid: Floats, groups: xr.DataArray, label: str, labels: Labels
) -> None:
    """A heat map of values over (group, x)."""
    rows = np.arange(len(groups))
    mesh = ax.pcolormesh(x, rows, grid, shading="nearest", cmap=MAP, rasterized=True)
    add_colour_bar(ax, mesh, label)
    label_ticks(ax.yaxis, groups.values)
    ax.set_ylabel(labels.of(groups.name))
