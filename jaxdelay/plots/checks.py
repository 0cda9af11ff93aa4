"""Pictures that hold a fit against its data."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.fitting import afterwards
from jaxdelay.fitting.predictions import quantiles
from jaxdelay.fitting.result import Fit
from jaxdelay.look import Look
from jaxdelay.plots import bands
from jaxdelay.plots.canvas import PAGE_WIDTH, Z_95, Canvas
from jaxdelay.plots.palette import BLUE, GREY, ORANGE

_WIDE_PANEL = (PAGE_WIDTH, 2.3)  # inches
_RUNS = 1000
_MOST_LAGS = 20
_MOST_RESIDUAL_ROWS = 8


def states(
    result: Fit,
    show: Sequence[str] | None = None,
    *,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """The data over the filtered band, and the hidden states.

    `show` names states, elements or definitions; by default they are the states.
    """
    require_fit(result)
    canvas = Canvas(result, fig, look)
    filtered = result.states
    if show is None:
        show = [str(n) for n, each in filtered.items() if each.attrs["role"] == "state"]
    observed = bands.observed_series(filtered)
    series = [*observed.items(), *bands.series_named(filtered, show).items()]
    names, _, remark = bands.shown_columns([name for name, _ in series])
    axes = canvas.panels(len(names))
    for place, (ax, (name, values)) in enumerate(zip(axes, series, strict=False)):
        time = bands.clock(ax, values["time"], result.attrs)
        bands.draw_bands(ax, time, values.values, "95%, given the data so far")
        if place < len(observed):
            bands.draw_data(ax, result.attrs, result.predictions[name])
        ax.set_ylabel(canvas.labels.of(name))
        bands.label_time(ax, result.attrs, canvas.labels)
    return canvas.finish("filtered at the estimates", remark)


def free_runs(
    result: Fit, *, shown: int = 3, fig: Figure | None = None, **look: Unpack[Look]
) -> Figure:
    """The data over what the fitted model makes when it is shown none of them."""
    require_fit(result)
    canvas = Canvas(result, fig, look)
    shown = whole("shown", shown, 0, _RUNS)
    runs = bands.observed_series(afterwards.free_runs(result, _RUNS))
    columns, across, remark = bands.shown_columns(list(runs))
    axes = canvas.panels(len(columns), across, _WIDE_PANEL if across == 1 else None)
    for ax, column in zip(axes, columns, strict=True):
        values = runs[column].dropna("time", how="all")
        time = bands.clock(ax, values["time"], result.attrs)
        bands.draw_bands(ax, time, quantiles(values.values.T), "95% of free runs")
        for path in values.values[:shown]:
            ax.plot(time, path, color=ORANGE, lw=0.6, label="single runs")
        bands.draw_data(ax, result.attrs, result.predictions[column])
        ax.set_ylabel(canvas.labels.of(column))
        bands.label_time(ax, result.attrs, canvas.labels)
    return canvas.finish(f"{_RUNS:,} runs from the start, at the estimates", remark)


def residuals(
    result: Fit, *, fig: Figure | None = None, **look: Unpack[Look]
) -> Figure:
    """One-step-ahead residuals over time, their quantiles and their autocorrelation.

    If the model is right, they are independent and standard normal.
    """
    require_fit(result)
    canvas = Canvas(result, fig, look)
    predictions = afterwards.with_residuals(result)
    columns = list(predictions)[:_MOST_RESIDUAL_ROWS]
    axes = canvas.panels(3 * len(columns))
    for row, column in enumerate(columns):
        over_time, against_normal, by_lag = axes[3 * row : 3 * row + 3]
        scores = np.array(predictions[column]["residuals"], float)
        time = bands.clock(over_time, predictions[column]["time"], result.attrs)
        over_time.plot(time, scores, "o", color=BLUE, ms=2.5)
        over_time.set_ylabel(f"residual of {canvas.labels.of(column)}")
        bands.label_time(over_time, result.attrs, canvas.labels)
        scores = scores[np.isfinite(scores)]
        normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
        against_normal.axline((0, 0), slope=1, color=GREY, lw=1)
        against_normal.plot(normal, np.sort(scores), "o", color=BLUE, ms=2.5)
        against_normal.set(xlabel="normal quantile", ylabel="residual, in order")
        correlations = _autocorrelation(scores)
        by_lag.bar(np.arange(1, len(correlations) + 1), correlations, 0.6, color=BLUE)
        by_lag.set(xlabel="lag, in values", ylabel="autocorrelation")
        by_lag.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        for ax, limit in (
            (over_time, Z_95),
            (by_lag, Z_95 / max(len(scores), 1) ** 0.5),
        ):
            ax.axhline(0, color=GREY, lw=1)
            for sign in (-1, 1):
                label = "95% lie within these, if the model is right"
                ax.axhline(sign * limit, color=GREY, lw=1, ls="--", label=label)
    left_out = ""
    if len(columns) < len(predictions):
        left_out = f"only the first {len(columns)} columns are drawn"
    return canvas.finish("one-step-ahead residuals", left_out, scaled=axes[::3])


def _autocorrelation(values: Floats) -> list[float]:
    if len(values) < 3:
        return []
    centred = values - values.mean()
    lags = range(1, min(_MOST_LAGS, len(values) // 3) + 1)
    return [centred[lag:] @ centred[:-lag] / (centred @ centred or 1) for lag in lags]


def require_fit(result: object) -> None:
    if not isinstance(result, Fit):
        raise JaxdelayError("this plot needs the result of fit")
