"""Figures of sensitivities: a tornado chart, curves, and bars of global indices."""

from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats, Indices
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.details import run_line
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Z_95, Canvas, require_job
from jaxdelay.plots.labels import Labels
from jaxdelay.plots.palette import BLUE, ORANGE, tint
from jaxdelay.plots.sweeps import draw_sweep


class _Method(NamedTuple):
    """How a method's global indices are drawn."""

    label: str  # of the axis
    legends: dict[str, str | None]  # by variable; a lone variable needs none


class _Series(NamedTuple):
    """A bar for each parameter, with its 95% interval."""

    value: Floats
    low: Floats
    high: Floats
    legend: str | None = None


_METHODS = {
    "sobol": _Method(
        "Sobol index", {"first_order": "first order", "total_order": "total"}
    ),
    "morris": _Method("Morris's mean absolute effect", {"mu_star": None}),
    "prcc": _Method("partial rank correlation", {"prcc": None}),
}
_SERIES_COLOURS = (tint(BLUE, 0.35), BLUE)
_MOST_BARS, _MOST_PANELS = 30, 24
_FILLED = 0.75  # the share of a parameter's row that its bars take


def sensitivity(
    result: xr.Dataset, *, fig: Figure | None = None, **look: Unpack[Look]
) -> Figure:
    """Draw the result of `sensitivity` or `global_sensitivity`, with 95% intervals.

    One point gives a tornado chart of elasticities; a curve or a grid gives each
    parameter's gradient over it; global indices give bars.
    """
    require_job(result, ["sensitivity", "global_sensitivity"])
    canvas = Canvas(result, fig, look)
    if "parameter" not in result.dims:
        result = result.expand_dims("parameter")
    if result.attrs["job"] == "global_sensitivity":
        return _global_indices(result, canvas)
    is_single_point = result["gradient"].size == result.sizes["parameter"]
    if is_single_point:
        return _tornado(result, canvas)
    draw_sweep(canvas, _gradients_as_statistics(result, canvas.labels), None, {})
    return canvas.finish(run_line(result.attrs))


def _global_indices(result: xr.Dataset, canvas: Canvas) -> Figure:
    method = _METHODS[result.attrs["method"]]
    all_series = [
        _Series(
            value=result[name].values,
            low=result[f"{name}_low"].values,
            high=result[f"{name}_high"].values,
            legend=legend,
        )
        for name, legend in method.legends.items()
    ]
    label = f"{method.label} of {canvas.labels.statistic(result.attrs['of'])}"
    return _bar_chart(result, all_series, label, canvas)


def _tornado(result: xr.Dataset, canvas: Canvas) -> Figure:
    value = result["elasticity"].values.ravel()
    if not np.isfinite(value).any():
        raise JaxdelayError(
            "there are no elasticities to draw: the value is 0 or not finite"
        )
    margin = Z_95 * result["elasticity_se"].values.ravel()
    series = _Series(value, low=value - margin, high=value + margin)
    label = f"elasticity of {canvas.labels.statistic(result.attrs['of'])}"
    return _bar_chart(result, [series], label, canvas)


def _gradients_as_statistics(result: xr.Dataset, labels: Labels) -> xr.Dataset:
    """A sweep whose statistics are the gradients by each parameter."""
    if result.sizes["parameter"] > _MOST_PANELS:
        raise JaxdelayError(
            f"that is a panel for each of {result.sizes['parameter']:,} parameters. "
            f"Choose up to {_MOST_PANELS} with wrt, or with .sel(parameter=[...])"
        )
    view = xr.Dataset(attrs=result.attrs)
    for name in result["parameter"].values:
        slopes = result.sel(parameter=name, drop=True)
        label = f"slope of {labels.statistic(result.attrs['of'])}\nby {labels.of(name)}"
        view[f"by {name}"] = slopes["gradient"].assign_attrs(label=label)
        view[f"by {name}_se"] = slopes["gradient_se"]
    return view


def _bar_chart(
    result: xr.Dataset, all_series: list[_Series], label: str, canvas: Canvas
) -> Figure:
    """A row for each parameter. The largest in the last series is at the top."""
    names = result["parameter"].values
    order = np.argsort(np.nan_to_num(np.abs(all_series[-1].value)))[-_MOST_BARS:]
    inches = 0.6 + 0.22 * len(order) * len(all_series) ** 0.7  # paired bars are thinner
    (ax,) = canvas.panels(1, size=(5, inches))
    _draw_bars(ax, all_series, order)
    ax.axvline(0, color="black", lw=0.8)
    ax.set_yticks(np.arange(len(order)), [canvas.labels.of(n) for n in names[order]])
    ax.tick_params("y", labelsize="medium")
    ax.set_xlabel(label)
    detail = run_line(result.attrs)
    if any((series.high > series.low).any() for series in all_series):
        detail = "; ".join(filter(None, (detail, "95% intervals")))
    left_out = ""
    if len(order) < len(names):
        left_out = f"only the largest {len(order)} of {len(names):,} are drawn"
    return canvas.finish(detail, left_out)


def _draw_bars(ax: Axes, all_series: list[_Series], order: Indices) -> None:
    """The series side by side in each row. A lone series is coloured by its sign."""
    thickness = _FILLED / len(all_series)
    middle = (len(all_series) - 1) / 2
    for index, series in enumerate(all_series):
        value = series.value[order]
        below = value - series.low[order]
        above = series.high[order] - value
        errors = np.maximum([below, above], 0)
        by_sign = [BLUE if length >= 0 else ORANGE for length in value]
        ax.barh(
            np.arange(len(order)) + thickness * (middle - index),
            value,
            thickness,
            xerr=errors if np.nansum(errors) else None,
            color=_SERIES_COLOURS[index] if series.legend else by_sign,
            label=series.legend,
            error_kw={"capsize": 2, "lw": 1},
        )
