"""Axes in three dimensions."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import warn
from jaxdelay.plots.canvas import PAGE_WIDTH, Canvas
from jaxdelay.plots.labels import typeset_number

Solid: TypeAlias = Any  # matplotlib's Axes3D, which has no types

_ZOOM = 0.86  # leaves room for the labels, which the layout does not see
_TICKS = 4
_PLAIN_POWERS = range(-1, 4)  # of ten


def solid_panels(canvas: Canvas, count: int) -> list[Solid]:
    size = (5.0, 3.7) if count == 1 else (PAGE_WIDTH / 2, 3.1)
    with matplotlib.rc_context({"grid.color": "#dddddd", "grid.linewidth": 0.5}):
        axes: list[Solid] = canvas.panels(count, 2, size, projection="3d")
    for ax in axes:
        ax.set_box_aspect(None, zoom=_ZOOM)
        ax.tick_params(pad=0)
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.set_major_locator(MaxNLocator(_TICKS))
            axis.set_pane_color("white")
    return axes


def label_solid(ax: Solid, labels: Sequence[str], log: str) -> None:
    """Once it is drawn. For a logarithmic axis it holds exponents: see `placed`."""
    for which, label in zip("xyz", labels, strict=True):
        axis = getattr(ax, f"{which}axis")
        if which in log:
            axis.set_major_locator(MaxNLocator(_TICKS, integer=True))
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"$10^{{{x:g}}}$"))
        elif not isinstance(axis.get_major_locator(), FixedLocator):
            label += _shorten_ticks(axis, getattr(ax, f"get_{which}lim")())
        axis.set_label_text(label, fontsize="small")
    ax.zaxis.set_rotate_label(False)
    ax.zaxis.label.set_rotation(90)
    ax.zaxis.set_tick_params(pad=2)


def _shorten_ticks(axis: Solid, limits: tuple[float, float]) -> str:
    """Long ones would run into the axis. Gives the factor that is taken out of them."""
    power = math.floor(math.log10(max(map(abs, limits))))
    power = 0 if power in _PLAIN_POWERS else power
    axis.set_major_formatter(FuncFormatter(lambda x, _: typeset_number(x / 10**power)))
    return rf" ($\times 10^{{{power}}}$)" if power else ""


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
