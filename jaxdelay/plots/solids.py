"""Axes in three dimensions."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import warn
from jaxdelay.plots.canvas import PAGE_WIDTH, Canvas
from jaxdelay.plots.labels import typeset_number

Solid: TypeAlias = Any  # matplotlib's Axes3D, which has no types

_ZOOM = 0.9  # leaves room for the labels, which the layout does not see
_TICKS = 4


def solid_panels(canvas: Canvas, count: int) -> list[Solid]:
    size = (5.0, 3.7) if count == 1 else (PAGE_WIDTH / 2, 3.1)
    with matplotlib.rc_context({"grid.color": "#dddddd", "grid.linewidth": 0.5}):
        axes: list[Solid] = canvas.panels(count, 2, size, projection="3d")
    for ax in axes:
        ax.set_box_aspect(None, zoom=_ZOOM)
        ax.tick_params(pad=0)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.set_major_locator(MaxNLocator(_TICKS))
            axis.set_major_formatter(FuncFormatter(lambda v, _: typeset_number(v)))
            axis.set_pane_color("white")
    return axes


def label_solid(ax: Solid, labels: Sequence[str], log: str) -> None:
    """These axes have no logarithmic scale, so they hold exponents: see `placed`."""
    ax.set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
    ax.zaxis.set_rotate_label(False)
    ax.zaxis.label.set_rotation(90)
    for which in log:
        axis = getattr(ax, f"{which}axis")
        axis.set_major_locator(MaxNLocator(_TICKS, integer=True))
        axis.set_major_formatter(FuncFormatter(lambda power, _: f"$10^{{{power:g}}}$"))


def placed(coordinates: Iterable[Floats], log: str) -> list[Floats]:
    """Where (x, y, z) lie on such axes."""
    found = []
    for which, values in zip("xyz", coordinates, strict=True):
        if which in log:
            if (values < 0).any():
                warn(f"values below 0 do not show on the logarithmic {which} axis")
            values = np.log10(np.where(values > 0, values, np.nan))
        found.append(values)
    return found
