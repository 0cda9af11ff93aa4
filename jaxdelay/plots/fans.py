"""The figure of forecasts."""

import json
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.fitting import frames
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST
from jaxdelay.fitting.predictions import quantiles
from jaxdelay.fitting.setting import data_of
from jaxdelay.look import Look
from jaxdelay.plots import bands
from jaxdelay.plots.canvas import PAGE_WIDTH, Canvas, require_job
from jaxdelay.plots.labels import Labels, literal
from jaxdelay.plots.palette import GREY

_MOST_ROWS = 12
_PAST = 4  # horizons of data that are shown


def forecast(
    scenarios: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
    show: Sequence[str] | None = None,
    *,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """A fan after the data, for each observed column. Scenarios go side by side.

    They are named by their keys, or else by their `params`. `show` adds rows for
    states, elements or definitions.
    """
    named = _named(scenarios)
    attrs = named[0][1].attrs
    canvas = Canvas(named[0][1], fig, look)
    observed = [bands.observed_series(each) for _, each in named]
    hidden = [bands.series_named(each, show or ()) for _, each in named]
    if any(each.keys() != observed[0].keys() for each in observed):
        raise JaxdelayError(
            "these forecasts observe different columns; draw them apart"
        )
    rows = [(name, observed) for name in observed[0]]
    rows += [(name, hidden) for name in hidden[0]]
    left_out = ""
    if len(rows) > _MOST_ROWS:
        left_out = f"only the first {_MOST_ROWS} of {len(rows)} series are drawn"
    rows, across = rows[:_MOST_ROWS], len(named)
    size = (max(PAGE_WIDTH / across, 2.4) if across > 1 else 5, 2.2)
    axes = canvas.panels(len(rows) * across, across, size)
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
            bands.label_time(ax, result.attrs, canvas.labels)
            if row == 0:
                words = title or _changes(result, canvas.labels)
                ax.set_title(words, fontsize="medium")
        first.set_ylabel(canvas.labels.of(name))
    for place in range(across, len(axes)):
        axes[place].sharex(axes[place % across])
        axes[place].autoscale(axis="x")
    detail = f"forecast from a {attrs['source']}, {attrs['paths']:,} paths"
    return canvas.finish(detail, left_out)


def _changes(result: xr.Dataset, labels: Labels) -> str:
    changes = json.loads(result.attrs["scenario"])
    texts = [
        labels.setting(k, v if isinstance(v, float) else shorten(str(v), 30))
        for k, v in changes.items()
    ]
    return "\n".join(texts) or "no change"


def _named(
    scenarios: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset],
) -> list[tuple[str, xr.Dataset]]:
    if isinstance(scenarios, dict):
        results, names = list(scenarios.values()), list(map(literal, scenarios))
    else:
        results = (
            list(scenarios) if isinstance(scenarios, list | tuple) else [scenarios]
        )
        names = []
    for result in results or [None]:
        require_job(result, ["forecast"])
    return list(zip(names or [""] * len(results), results, strict=True))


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
