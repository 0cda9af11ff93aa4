"""What the pictures of fits and forecasts share: bands over time, and the data."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from numpy.typing import ArrayLike

from jaxdelay.arrays.types import Floats
from jaxdelay.fitting.datasets import dates_of, element
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST, EXACT
from jaxdelay.plots import groups
from jaxdelay.plots.canvas import Attributes
from jaxdelay.plots.labels import Labels
from jaxdelay.plots.palette import BLUE, tint

_MOST_COLUMNS, _MOST_STACKED = 24, 4
_MANY_POINTS = 60
_OUTER, _INNER = tint(BLUE, 0.2), tint(BLUE, 0.5)
# For ticks that are years, months, days, hours, minutes or seconds apart.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_FIRST_TICKS = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]  # of the next larger unit
_OFFSETS = ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y"]
_MARKERS = {EXACT: ("o", "data"), AT_MOST: ("v", "at most"), ABOVE: ("^", "above")}


def clock(ax: Axes, times: ArrayLike, attrs: Attributes) -> np.ndarray:
    """The places of these times on an axis, which has dates if the data had them."""
    if "calendar" not in attrs:
        return np.asarray(times, float)
    locator = AutoDateLocator(minticks=3, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, None, _TICKS, _OFFSETS, _FIRST_TICKS)
    ax.xaxis.set_major_formatter(formatter)
    return dates_of(np.asarray(times, float), json.loads(attrs["calendar"]))


def label_time(ax: Axes, attrs: Attributes, labels: Labels) -> None:
    """Dates speak for themselves."""
    if "calendar" not in attrs:
        ax.set_xlabel(labels.time)


def draw_bands(ax: Axes, time: np.ndarray, quantiles: Floats, label: str) -> None:
    """Of the five levels that fits keep. Rows that have none are passed over."""
    known = np.isfinite(quantiles).all(0)
    time, (lowest, low, median, high, highest) = time[known], quantiles[:, known]
    if len(time) == 1:
        ax.vlines(time, lowest, highest, _OUTER, lw=8, label=label)
        ax.vlines(time, low, high, _INNER, lw=8, label="50%")
        ax.plot(time, median, "_", color=BLUE, label="median")
        return
    ax.fill_between(time, lowest, highest, color=_OUTER, lw=0, label=label)
    ax.fill_between(time, low, high, color=_INNER, lw=0, label="50%")
    ax.plot(time, median, color=BLUE, lw=1, label="median")


def draw_data(ax: Axes, attrs: Attributes, rows: Mapping[str, Any]) -> None:
    """`rows` has `time`, `observed` and perhaps `sides`. A limit points its way."""
    time, values = clock(ax, rows["time"], attrs), np.array(rows["observed"], float)
    sides = np.array(rows.get("sides", np.zeros(len(time))))
    size = 3 if len(time) < _MANY_POINTS else 2
    for side, (marker, label) in _MARKERS.items():
        if (chosen := sides == side).any():
            style = (
                {"mfc": "white", "ms": size + 2, "mew": 0.8} if side else {"ms": size}
            )
            ax.plot(
                time[chosen],
                values[chosen],
                marker,
                color="black",
                label=label,
                **style,
            )


def shown_columns(columns: list[str]) -> tuple[list[str], int, str]:
    """Those that fit in a figure, how many go across it, and what that leaves out."""
    across = 1 if len(columns) <= _MOST_STACKED else 3
    if len(columns) <= _MOST_COLUMNS:
        return columns, across, ""
    remark = f"only the first {_MOST_COLUMNS} of {len(columns)} series are drawn"
    return columns[:_MOST_COLUMNS], across, remark


def series_named(
    result: xr.Dataset, names: Sequence[str] | str
) -> dict[str, xr.DataArray]:
    """By label, with an array as each of its elements."""
    known = [str(name) for name in result.data_vars if "time" in result[name].dims]
    found = {}
    for name in [names] if isinstance(names, str) else names:
        values = groups.with_one_group_dim(groups.chosen(result, name, known))
        if values.ndim == 2:
            found[name] = values
            continue
        (dim,) = groups.group_dims(values)
        for place, label in enumerate(values[dim].values):
            found[f"{name}[{label}]"] = values.isel({dim: place})
    return found


def observed_series(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """By the data's name for each."""
    columns = json.loads(result.attrs["columns"])
    return {column: element(result, name) for column, name in columns.items()}
