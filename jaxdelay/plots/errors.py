"""The figure of a convergence study."""

import json
import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.plots.canvas import GREY, Z_95, heading, literal, panels, require_job

_MOST_STATES = 8  # lines in a panel
_GUIDE_LIFT = 1.6  # the declared slope starts this factor above the errors, to be seen


def convergence(result: xr.Dataset, *, fig: Figure | None = None) -> Figure:
    """Strong and weak error against dt, with 95% intervals and the declared slopes."""
    require_job(result, ["convergence"])
    attrs = result.attrs
    strong_order, weak_order = json.loads(attrs["declared_orders"])
    fig, (left, right) = panels(fig, 2, size=(4.8, 3.8))
    _draw_panel(left, result, "strong", strong_order)
    _draw_panel(right, result, "weak", weak_order)
    heading(fig, attrs, f"{attrs['scheme']}, {attrs['paths']:,} paths")
    return fig


def _draw_panel(ax: Axes, result: xr.Dataset, kind: str, declared_order: float) -> None:
    """One kind of error for every state, below a line proportional to dt^order."""
    dt = result["dt"].values
    states = result["state"].values
    worst = states[np.argsort(-result[kind].fillna(0).isel(dt=0).values)[:_MOST_STATES]]
    for state in states[np.isin(states, worst)]:
        _draw_state(ax, result, kind, state)
    if len(worst) < len(states):
        ax.set_title(f"the largest {len(worst)} of {len(states):,}", fontsize=9)
    largest = float(result[kind].fillna(0).isel(dt=0).max())
    if largest > 0:
        guide = _GUIDE_LIFT * largest * (dt / dt[0]) ** declared_order
        ax.plot(dt, guide, "--", color=GREY, label=f"slope {declared_order:g}")
        ax.set_yscale("log")
    label = f"{kind} error at t = {result.attrs['t_end']:g}"
    ax.set(xscale="log", xlabel="dt", ylabel=label)
    ax.set_xticks(dt, [f"{step:.3g}" for step in dt])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize=9)


def _draw_state(ax: Axes, result: xr.Dataset, kind: str, state: str) -> None:
    errors = result.sel(state=state)
    order = float(errors[f"{kind}_order"])
    fitted = "order not resolved" if math.isnan(order) else f"order {order:.2f}"
    ax.errorbar(
        errors["dt"].values,
        errors[kind],
        Z_95 * errors[f"{kind}_se"],
        marker="o",
        ms=4,
        capsize=2,
        label=literal(f"{state}: {fitted}"),
    )
