"""The figure of a fit."""

import json
import math
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.interpolate import PchipInterpolator

from jaxdelay.arrays.types import Floats
from jaxdelay.fitting.result import Fit
from jaxdelay.look import Look
from jaxdelay.model.starts import AT_ZERO
from jaxdelay.plots import bands
from jaxdelay.plots.canvas import PAGE_WIDTH, Canvas
from jaxdelay.plots.checks import require_fit
from jaxdelay.plots.labels import Labels, typeset_number
from jaxdelay.plots.palette import BLUE, GREY, ORANGE, tint

_PROFILES_IN_A_ROW = 4
_SERIES_HEIGHT, _PROFILE_HEIGHT = 2.2, 1.9  # in inches
_SHOWN_BELOW = 5  # how far below the interval's level a profile is drawn
_WIDE = 100  # an interval whose ends differ by this factor gets a logarithmic axis


def fit(result: Fit, *, fig: Figure | None = None, **look: Unpack[Look]) -> Figure:
    """The data, in bands that predict each row from those before, and the profiles.

    A profile is the best log-likelihood at each value of one parameter, less the best
    of all. `log` acts on the panels of the data.
    """
    require_fit(result)
    canvas = Canvas(result, fig, look)
    rows = math.ceil(len(result.profiles) / _PROFILES_IN_A_ROW)
    columns, across, left_out = bands.shown_columns(list(result.predictions))
    series_rows = math.ceil(len(columns) / across)
    heights = [_SERIES_HEIGHT * series_rows, _PROFILE_HEIGHT * rows]
    figure = canvas.begin((PAGE_WIDTH, sum(heights)))
    parts = figure.add_gridspec(2, 1, height_ratios=heights)

    series = canvas.panels(len(columns), across, within=parts[0])
    for ax, column in zip(series, columns, strict=True):
        _draw_series(ax, result, column, canvas.labels)
    axes = canvas.panels(len(result.profiles), _PROFILES_IN_A_ROW, within=parts[1])
    for ax, name in zip(axes, result.profiles, strict=True):
        _draw_profile(ax, result, name, canvas.labels)
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel("relative profile\nlog-likelihood")
    return canvas.finish(result.summary, left_out, scaled=series)


def _draw_series(ax: Axes, result: Fit, column: str, labels: Labels) -> None:
    prediction = result.predictions[column]
    time = bands.clock(ax, prediction["time"], result.attrs)
    bands.draw_bands(ax, time, np.array(prediction["quantiles"]), "95% predictive band")
    bands.draw_data(ax, result.attrs, prediction)
    bands.label_time(ax, result.attrs, labels)
    ax.set_ylabel(labels.of(column))


def _draw_profile(ax: Axes, result: Fit, name: str, labels: Labels) -> None:
    """The points, and the curve that the interval was read from."""
    profile, estimate = result.profiles[name], result.estimates[name]
    low, high = result.intervals[name]
    x, y = np.array(profile["value"]), np.array(profile["log_likelihood"])
    level = profile["level"]
    heights = np.array(profile.get("smoothed", y))
    top, floor = heights.max(), level - _SHOWN_BELOW

    shown = y > floor
    ends = [end for end in (low, high) if x.min() < end < x.max()]
    extent = np.append(x[shown], ends)
    # Without their smoothed heights, a filter's points give no curve to the same ends.
    if "smoothed" in profile or not result.particles:
        kept = heights > floor
        curve = _curve(x[kept], heights[kept] - top, ends, level - top)
        ax.plot(*curve, color=BLUE, lw=1)
    ax.plot(x[shown], y[shown] - top, "o", color=BLUE, ms=2.5)
    ax.axhline(level - top, color=GREY, ls="--", lw=1)
    left, right = max(low, extent.min()), min(high, extent.max())
    ax.axvspan(
        left, right, color=tint(ORANGE, 0.15), lw=0, zorder=0, label="95% interval"
    )
    ax.axvline(estimate, color=ORANGE, lw=1.2)
    ends_in_words = " to ".join(typeset_number(end, 3) for end in (low, high))
    ax.set_title(f"{typeset_number(estimate, 4)} ({ends_in_words})", fontsize="small")
    is_a_start = f"{name}{AT_ZERO}" in json.loads(result.attrs["params"])
    ax.set_xlabel(labels.of(name + AT_ZERO * is_a_start))
    if (low > 0 or math.isinf(high)) and 0 < _WIDE * left < right:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params("x", nbins=3)


def _curve(
    x: Floats, y: Floats, ends: list[float], level: float
) -> tuple[Floats, Floats]:
    """A curve through the points and the ends, monotone from each to the next.

    So it crosses the level at the ends, and nowhere outside them.
    """
    knots, first = np.unique(np.append(ends, x), return_index=True)
    heights = np.append([level] * len(ends), y)[first]
    if len(knots) < 2:
        return knots, heights
    ranks = np.linspace(0, len(knots) - 1, 10 * (len(knots) - 1) + 1)
    grid = np.interp(ranks, np.arange(len(knots)), knots)
    return grid, PchipInterpolator(knots, heights)(grid)
