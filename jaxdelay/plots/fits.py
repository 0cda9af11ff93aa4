"""The figure of a fit."""

from typing import Any

import numpy as np

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.result import Fit
from jaxdelay.plots.canvas import BLUE, GREY, ORANGE, heading, literal, panels


def fit(result: Fit, *, fig: Any = None) -> Any:
    """The data with bands that predict each row from those before, above the profile likelihoods."""
    if not isinstance(result, Fit):
        raise JaxdelayError("this plot needs the result of fit")
    series, rows = len(result.predictions), -(-len(result.profiles) // 4)
    fig, _ = panels(fig, 0, size=(10, 2.6 * series + 2.3 * rows))
    top, bottom = fig.subfigures(2, 1, height_ratios=[2.6 * series, 2.3 * rows])
    axes = panels(top, series, columns=1)[1]
    for ax, (name, own) in zip(axes, result.predictions.items(), strict=True):
        time, quantiles = own["time"], own["quantiles"]
        ax.fill_between(
            time,
            quantiles[0],
            quantiles[4],
            color=BLUE,
            alpha=0.2,
            lw=0,
            label="95% predictive band",
        )
        ax.fill_between(
            time, quantiles[1], quantiles[3], color=BLUE, alpha=0.4, lw=0, label="50%"
        )
        ax.plot(time, quantiles[2], color=BLUE, lw=1, label="median")
        ax.plot(
            time,
            own["observed"],
            "o",
            color="black",
            ms=4 if len(time) < 60 else 2,
            label="data",
        )
        ax.set(xlabel="time", ylabel=literal(name))
    axes[0].legend(
        frameon=False, fontsize=9, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    for ax, (name, own) in zip(
        panels(bottom, len(result.profiles), columns=4)[1],
        result.profiles.items(),
        strict=True,
    ):
        x, y = np.array(own["value"]), np.array(own["log_likelihood"])
        x, y = x[y > own["level"] - 5], y[y > own["level"] - 5]
        ax.plot(x, y - y.max(), "o-", color=BLUE, ms=3, lw=1)
        ax.axhline(own["level"] - y.max(), color=GREY, ls="--", lw=1)
        low, high = result.intervals[name]
        ax.axvspan(
            max(low, x.min()), min(high, x.max()), color=ORANGE, alpha=0.15, lw=0
        )
        ax.axvline(result.estimates[name], color=ORANGE, lw=1.2)
        ax.set(
            xlabel=f"{name} = {result.estimates[name]:.4g}\n({low:.3g} to {high:.3g})",
            ylabel="profile less its top",
        )
        ax.locator_params("x", nbins=4)
    heading(fig, result.attrs, result.summary)
    return fig
