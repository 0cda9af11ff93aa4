"""The figure of forecasts."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.fitting import frames
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST
from jaxdelay.fitting.predictions import quantiles
from jaxdelay.fitting.setting import data_of
from jaxdelay.plots import bands
from jaxdelay.plots.canvas import (
    GREY,
    heading,
    literal,
    panels,
    require_job,
    shared_legend,
)

_MOST_ROWS = 12
_PAST = 4  # horizons of data that are shown


def forecast(
    scenarios: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
    show: Sequence[str] | None = None,
    *,
    fig: Figure | None = None,
) -> Figure:
    """A fan after the data, for each observed column. Scenarios go side by side.

    They are named by their keys, or else by their `params`. `show` adds rows for
    states, elements or definitions.
    """
    named = _named(scenarios)
    observed = [bands.observed_series(each) for _, each in named]
    hidden = [bands.series_named(each, show or ()) for _, each in named]
    if any(each.keys() != observed[0].keys() for each in observed):
        raise JaxdelayError(
            "these forecasts observe different columns; draw them apart"
        )
    rows = [(name, observed) for name in observed[0]]
    rows += [(name, hidden) for name in hidden[0]]
    remark = f"; the first {_MOST_ROWS} of {len(rows)} series" * (
        len(rows) > _MOST_ROWS
    )
    rows, across = rows[:_MOST_ROWS], len(named)
    size = (7 if across == 1 else 4.4, 2.9)
    fig, axes = panels(fig, len(rows) * across, across, size)
    for row, (name, source) in enumerate(rows):
        first, *others = side_by_side = axes[row * across : (row + 1) * across]
        for ax in others:
            ax.sharey(first)
        for ax, (title, result), series in zip(
            side_by_side, named, source, strict=True
        ):
            time = bands.clock(ax, result["time"], result.attrs)
            levels = quantiles(np.asarray(series[name].values.T, float))
            bands.draw_bands(ax, time, levels, "95% of paths")
            if source is observed:
                _draw_past(ax, result, name)
            ax.set_title(literal(title) if row == 0 else "", fontsize=10)
        first.set_ylabel(literal(name))
    for place in range(across, len(axes)):
        axes[place].sharex(axes[place % across])
        axes[place].autoscale(axis="x")
    attrs = named[0][1].attrs
    heading(
        fig,
        attrs,
        f"forecast from a {attrs['source']}, {attrs['paths']:,} paths{remark}",
    )
    shared_legend(fig, *axes)
    return fig


def scenario_name(result: xr.Dataset) -> str:
    changes = json.loads(result.attrs["scenario"])
    texts = [
        f"{k} = {v:g}" if isinstance(v, float | int) else f"{k} = {v}"
        for k, v in changes.items()
    ]
    return shorten(", ".join(texts), 50) or "no change"


def _named(
    scenarios: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
) -> list[tuple[str, xr.Dataset]]:
    if isinstance(scenarios, dict):
        results, names = list(scenarios.values()), list(map(str, scenarios))
    else:
        results = (
            list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
        )
        names = []
    for result in results or [None]:
        require_job(result, ["forecast"])
    return list(zip(names or map(scenario_name, results), results, strict=True))


def _draw_past(ax: Axes, result: xr.Dataset, column: str) -> None:
    data = data_of(result.attrs)
    times = frames.times_of(data)
    values, sides = frames.column(data, column, may_be_empty=True), np.zeros(len(times))
    for sign, limits in frames.limits_of(data, column).items():
        values = np.where(np.isnan(limits), values, limits)
        sides[~np.isnan(limits)] = AT_MOST if sign[0] == "<" else ABOVE
    recent = times >= times[-1] - _PAST * result.attrs["horizon"]
    rows = {"time": times[recent], "observed": values[recent], "sides": sides[recent]}
    bands.draw_data(ax, result.attrs, rows)
    ax.axvline(bands.clock(ax, times[-1:], result.attrs)[0], color=GREY, lw=0.8, ls=":")
