"""The figure of a convergence study."""

import json
import math
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.look import Look
from jaxdelay.plots.canvas import Z_95, Canvas, require_job
from jaxdelay.plots.labels import Labels
from jaxdelay.plots.palette import GREY, Style, style_of

_KINDS = ("strong", "weak")
_MOST_STATES = 8  # lines in a panel
_GUIDE_LIFT = 1.6  # the declared slope starts this factor above the errors, to be seen


def convergence(
    result: xr.Dataset, *, fig: Figure | None = None, **look: Unpack[Look]
) -> Figure:
    """Strong and weak error against dt, with 95% intervals and the declared slopes."""
    require_job(result, ["convergence"])
    attrs, canvas = result.attrs, Canvas(result, fig, look)
    states = result["state"].values
    errors = result["strong"].fillna(0).isel(dt=0).values
    worst = np.sort(np.argsort(-errors)[:_MOST_STATES])
    axes = canvas.panels(2, size=(3.6, 2.9))
    orders = json.loads(attrs["declared_orders"])
    for ax, kind, order in zip(axes, _KINDS, orders, strict=True):
        for index, place in enumerate(worst):
            of_state, style = result.isel(state=place), style_of(index, len(worst))
            _draw_state(ax, of_state, kind, style, canvas.labels)
        _draw_guide(ax, result, kind, order)
    left_out = ""
    if len(worst) < len(states):
        left_out = f"only the largest {len(worst)} of {len(states):,} are drawn"
    return canvas.finish(f"{attrs['scheme']}, {attrs['paths']:,} paths", left_out)


def _draw_guide(ax: Axes, result: xr.Dataset, kind: str, order: float) -> None:
    """A line proportional to dt^order, above the errors, and the axes."""
    dt = result["dt"].values
    largest = float(result[kind].fillna(0).isel(dt=0).max())
    if largest > 0:
        guide = _GUIDE_LIFT * largest * (dt / dt[0]) ** order
        ax.plot(dt, guide, color=GREY, lw=0.8)
        ax.set_yscale("log")
        ax.set_title(f"the grey line has slope {order:g}", fontsize="small")
    label = f"{kind} error at $t$ = {result.attrs['t_end']:g}"
    ax.set(xscale="log", xlabel=r"step $\Delta t$", ylabel=label)
    ax.set_xticks(dt, [f"{step:.3g}" for step in dt])
    ax.set_xticks([], minor=True)


def _draw_state(
    ax: Axes, errors: xr.Dataset, kind: str, style: Style, labels: Labels
) -> None:
    orders = [float(errors[f"{each}_order"]) for each in _KINDS]
    strong, weak = ("unresolved" if math.isnan(o) else f"{o:.2f}" for o in orders)
    label = f"{labels.of(errors['state'].item())}: orders {strong} and {weak}"
    margin = Z_95 * errors[f"{kind}_se"]
    dt, error = errors["dt"].values, errors[kind].values
    ax.plot(dt, error, marker="o", ms=3.5, lw=1.2, label=label, **style)
    ax.errorbar(dt, error, margin, fmt="none", capsize=2, lw=1, color=style["color"])
