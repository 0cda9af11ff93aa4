"""The figure of a fit."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.interpolate import PchipInterpolator

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.result import Fit
from jaxdelay.plots.bands import clock, draw_bands, draw_data, shown_columns
from jaxdelay.plots.canvas import BLUE, GREY, ORANGE, heading, literal, panels

_PROFILES_IN_A_ROW = 4
_SERIES_HEIGHT, _PROFILE_HEIGHT = 2.6, 2.3  # in inches
_SHOWN_BELOW = 5  # how far below the interval's level a profile is drawn
_WIDE = 100  # an interval whose ends differ by this factor gets a logarithmic axis


def fit(result: Fit, *, fig: Figure | None = None) -> Figure:
    """The data, in bands that predict each row from those before, and the profiles."""
    if not isinstance(result, Fit):
        raise JaxdelayError("this plot needs the result of fit")
    rows = math.ceil(len(result.profiles) / _PROFILES_IN_A_ROW)
    columns, across, caption = shown_columns(list(result.predictions))
    series_rows = math.ceil(len(columns) / across)
    heights = [_SERIES_HEIGHT * series_rows, _PROFILE_HEIGHT * rows]
    figure, _ = panels(fig, 0, size=(10, sum(heights)))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=heights).flat

    _, axes = panels(top, len(columns), columns=across)
    for ax, column in zip(axes, columns, strict=True):
        _draw_series(ax, result, column)
    axes[across // 2].legend(
        frameon=False, fontsize=9, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    _, axes = panels(bottom, len(result.profiles), columns=_PROFILES_IN_A_ROW)
    for ax, name in zip(axes, result.profiles, strict=True):
        _draw_profile(ax, result, name)
    heading(figure, result.attrs, result.summary + caption)
    return figure


def _draw_series(ax: Axes, result: Fit, column: str) -> None:
    prediction = result.predictions[column]
    time = clock(ax, prediction["time"], result.attrs)
    draw_bands(ax, time, np.array(prediction["quantiles"]), "95% predictive band")
    draw_data(ax, result.attrs, prediction)
    ax.set(ylabel=literal(column))


def _draw_profile(ax: Axes, result: Fit, name: str) -> None:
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
    ax.plot(x[shown], y[shown] - top, "o", color=BLUE, ms=3)
    ax.axhline(level - top, color=GREY, ls="--", lw=1)
    left, right = max(low, extent.min()), min(high, extent.max())
    ax.axvspan(left, right, color=ORANGE, alpha=0.15, lw=0)
    ax.axvline(estimate, color=ORANGE, lw=1.2)
    label = f"{name} = {estimate:.4g}\n({low:.3g} to {high:.3g})"
    ax.set(xlabel=literal(label), ylabel="profile less its top")
    if (low > 0 or math.isinf(high)) and 0 < _WIDE * left < right:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.locator_params("x", nbins=4)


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
