"""Figures of sensitivities: a tornado chart, curves over time, and bars of global indices."""

from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.errors import JaxdelayError
from jaxdelay.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    heading,
    literal,
    panels,
    require_job,
    run_line,
)
from jaxdelay.plots.sweeps import sweep

_INDICES: dict[str, tuple[str, dict[str, str | None]]] = {
    "sobol": ("Sobol index", {"first_order": "first order", "total_order": "total"}),
    "morris": ("Morris's mean absolute effect", {"mu_star": None}),
    "prcc": ("partial rank correlation", {"prcc": None}),
}


def sensitivity(result: xr.Dataset, *, fig: Any = None) -> Any:
    """Draw the result of `sensitivity` or `global_sensitivity`, with 95% intervals.

    One point gives a tornado chart of elasticities; a curve or a grid gives each parameter's gradient
    over it; global indices give bars.
    """
    require_job(result, ["sensitivity", "global_sensitivity"])
    result = result if "parameter" in result.dims else result.expand_dims("parameter")
    of = literal(result.attrs["of"])
    if result.attrs["job"] == "global_sensitivity":
        label, series = _INDICES[result.attrs["method"]]
        bars = {
            legend: [result[name + end].values for end in ("", "_low", "_high")]
            for name, legend in series.items()
        }
        return _bars(result, bars, f"{label} of {of}", fig)
    if result["gradient"].size == result.sizes["parameter"]:
        value, half = (
            result["elasticity"].values.ravel(),
            1.96 * result["elasticity_se"].values.ravel(),
        )
        if not np.isfinite(value).any():
            raise JaxdelayError(
                "there are no elasticities to draw: the value is 0 or not finite"
            )
        return _bars(
            result,
            {None: [value, value - half, value + half]},
            f"elasticity of {of}: % change for +1%",
            fig,
        )
    # Each parameter's gradient becomes a statistic of a sweep.
    view = xr.Dataset(attrs=result.attrs)
    for name in result["parameter"].values:
        own = result.sel(parameter=name, drop=True)
        view[f"by {name}"] = own["gradient"].assign_attrs(
            long_name=f"d {result.attrs['of']} / d {name}"
        )
        view[f"by {name}_se"] = own["gradient_se"]
    return sweep(view, threshold={}, fig=fig)


def _bars(
    result: xr.Dataset, series: dict[Any, list[np.ndarray]], label: str, fig: Any
) -> Any:
    names = result["parameter"].values
    order = np.argsort(np.nan_to_num(np.abs(list(series.values())[-1][0])))
    fig, (ax,) = panels(
        fig, 1, size=(6.4, 1.2 + 0.22 * len(names) * len(series) ** 0.7)
    )
    height = 0.75 / len(series)
    for index, (legend, columns) in enumerate(series.items()):
        value, low, high = (column[order] for column in columns)
        colours = (
            (GREY, BLUE)[index]
            if legend
            else [BLUE if one >= 0 else ORANGE for one in value]
        )
        places = np.arange(len(names)) + height * ((len(series) - 1) / 2 - index)
        errors = np.maximum([value - low, high - value], 0)
        ax.barh(
            places,
            value,
            height,
            xerr=errors,
            color=colours,
            label=legend,
            error_kw={"capsize": 2, "lw": 1},
        )
    ax.axvline(0, color="black", lw=0.8)
    ax.set(yticks=np.arange(len(names)), yticklabels=names[order], xlabel=label)
    if len(series) > 1:
        ax.legend(frameon=False, loc="lower right")
    heading(fig, result.attrs, f"{run_line(result.attrs)}; 95% intervals")
    return fig
