"""The figure of a convergence study."""

import json
from typing import Any

import xarray as xr

from jaxdelay.plots.canvas import GREY, heading, panels, require_job


def convergence(result: xr.Dataset, *, fig: Any = None) -> Any:
    """Strong and weak error against dt, with 95% intervals and the slope that the scheme declares."""
    require_job(result, ["convergence"])
    (fig, axes), dt = panels(fig, 2, size=(4.8, 3.8)), result["dt"].values
    for ax, kind, order in zip(
        axes,
        ("strong", "weak"),
        json.loads(result.attrs["declared_orders"]),
        strict=True,
    ):
        for state in result["state"].values:
            own = result.sel(state=state)
            fitted = (
                f"order {float(own[f'{kind}_order']):.2f}"
                if own[f"{kind}_order"].notnull()
                else "order not resolved"
            )
            ax.errorbar(
                dt,
                own[kind],
                1.96 * own[f"{kind}_se"],
                marker="o",
                ms=4,
                capsize=2,
                label=f"{state}: {fitted}",
            )
        if (top := float(result[kind].fillna(0).isel(dt=0).max())) > 0:
            ax.plot(
                dt,
                1.6 * top * (dt / dt[0]) ** order,
                "--",
                color=GREY,
                label=f"slope {order:g}",
            )
            ax.set_yscale("log")
        ax.set(
            xscale="log",
            xlabel="dt",
            ylabel=f"{kind} error at t = {result.attrs['t_end']:g}",
        )
        ax.set_xticks(dt, [f"{step:.3g}" for step in dt])
        ax.set_xticks([], minor=True)
        ax.legend(frameon=False, fontsize=9)
    heading(
        fig, result.attrs, f"{result.attrs['scheme']}, {result.attrs['paths']:,} paths"
    )
    return fig
