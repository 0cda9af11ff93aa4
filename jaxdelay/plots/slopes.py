"""Figures of sensitivities: a tornado chart, curves, and bars of global indices."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats, Indices
from jaxdelay.errors import JaxdelayError
from jaxdelay.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Z_95,
    heading,
    literal,
    panels,
    require_job,
    run_line,
)
from jaxdelay.plots.sweeps import sweep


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
_SERIES_COLOURS = (GREY, BLUE)
_MOST_BARS, _MOST_PANELS = 30, 24
_FILLED = 0.75  # the share of a parameter's row that its bars take


def sensitivity(result: xr.Dataset, *, fig: Figure | None = None) -> Figure:
    """Draw the result of `sensitivity` or `global_sensitivity`, with 95% intervals.

    One point gives a tornado chart of elasticities; a curve or a grid gives each
    parameter's gradient over it; global indices give bars.
    """
    require_job(result, ["sensitivity", "global_sensitivity"])
    if "parameter" not in result.dims:
        result = result.expand_dims("parameter")
    if result.attrs["job"] == "global_sensitivity":
        return _global_indices(result, fig)
    is_single_point = result["gradient"].size == result.sizes["parameter"]
    if is_single_point:
        return _tornado(result, fig)
    return sweep(_gradients_as_statistics(result), threshold={}, fig=fig)


def _global_indices(result: xr.Dataset, fig: Figure | None) -> Figure:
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
    label = f"{method.label} of {literal(result.attrs['of'])}"
    return _bar_chart(result, all_series, label, fig)


def _tornado(result: xr.Dataset, fig: Figure | None) -> Figure:
    value = result["elasticity"].values.ravel()
    if not np.isfinite(value).any():
        raise JaxdelayError(
            "there are no elasticities to draw: the value is 0 or not finite"
        )
    margin = Z_95 * result["elasticity_se"].values.ravel()
    series = _Series(value, low=value - margin, high=value + margin)
    label = f"elasticity of {literal(result.attrs['of'])}: % change for +1%"
    return _bar_chart(result, [series], label, fig)


def _gradients_as_statistics(result: xr.Dataset) -> xr.Dataset:
    """A sweep whose statistics are the gradients by each parameter."""
    if result.sizes["parameter"] > _MOST_PANELS:
        raise JaxdelayError(
            f"that is a panel for each of {result.sizes['parameter']:,} parameters. "
            f"Choose up to {_MOST_PANELS} with wrt, or with .sel(parameter=[...])"
        )
    view = xr.Dataset(attrs=result.attrs)
    for name in result["parameter"].values:
        slopes = result.sel(parameter=name, drop=True)
        label = f"d {result.attrs['of']} / d {name}"
        view[f"by {name}"] = slopes["gradient"].assign_attrs(long_name=label)
        view[f"by {name}_se"] = slopes["gradient_se"]
    return view


def _bar_chart(
    result: xr.Dataset, all_series: list[_Series], label: str, fig: Figure | None
) -> Figure:
    """A row for each parameter. The largest in the last series is at the top."""
    names = result["parameter"].values
    order = np.argsort(np.nan_to_num(np.abs(all_series[-1].value)))[-_MOST_BARS:]
    inches = 1.2 + 0.22 * len(order) * len(all_series) ** 0.7  # paired bars are thinner
    fig, (ax,) = panels(fig, 1, size=(6.4, inches))
    _draw_bars(ax, all_series, order)
    ax.axvline(0, color="black", lw=0.8)
    ax.set(
        yticks=np.arange(len(order)),
        yticklabels=list(map(literal, names[order])),
        xlabel=label,
    )
    if len(all_series) > 1:
        ax.legend(frameon=False, loc="lower right")
    detail = f"{run_line(result.attrs)}; 95% intervals"
    if len(order) < len(names):
        detail += f"; the largest {len(order)} of {len(names):,}"
    heading(fig, result.attrs, detail)
    return fig


def _draw_bars(ax: Axes, all_series: list[_Series], order: Indices) -> None:
    """The series side by side in each row. A lone series is coloured by its sign."""
    thickness = _FILLED / len(all_series)
    middle = (len(all_series) - 1) / 2
    for index, series in enumerate(all_series):
        value = series.value[order]
        below = value - series.low[order]
        above = series.high[order] - value
        by_sign = [BLUE if length >= 0 else ORANGE for length in value]
        ax.barh(
            np.arange(len(order)) + thickness * (middle - index),
            value,
            thickness,
            xerr=np.maximum([below, above], 0),
            color=_SERIES_COLOURS[index] if series.legend else by_sign,
            label=series.legend,
            error_kw={"capsize": 2, "lw": 1},
        )
