"""The figure of a posterior."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import require_known
from jaxdelay.fitting.datasets import element
from jaxdelay.plots.canvas import (
    BLUE,
    ORANGE,
    heading,
    literal,
    panels,
    require_job,
    shared_legend,
)

_MOST_NAMES = 8
_PANEL = 2.0  # inches
_MOST_DOTS = 4000
_WIDE = 100  # draws whose ends differ by this factor get a logarithmic axis
_LONG_TAIL = 10  # if their top is also so far above their median


def posterior(
    result: xr.DataTree, show: Sequence[str] | None = None, *, fig: Figure | None = None
) -> Figure:
    """Each parameter's histogram, with those of the chains, and the draws of each pair.

    `show` names parameters, elements or thresholds; by default they are the free ones.
    """
    require_job(result, ["posterior"])
    known = result["summary"].to_dataset()["parameter"].values.tolist()
    wanted = [show] if isinstance(show, str) else show
    wanted = list(wanted or json.loads(result.attrs["medians"]))
    require_known("parameter", wanted, known)
    names, sampled = wanted[:_MOST_NAMES], result["posterior"].to_dataset()
    draws = [element(sampled, name).values for name in names]
    count = len(names)
    side = max(_PANEL, 5 / count)
    fig, axes = panels(fig, count**2, count, (side, min(side, 3.5)))
    for place, ax in enumerate(axes):
        row, column = divmod(place, count)
        if column > row:
            ax.remove()
            continue
        if row == column:
            _draw_histogram(ax, draws[row], names[row])
        else:
            stride = -(-draws[row].size // _MOST_DOTS)
            x, y = draws[column].ravel()[::stride], draws[row].ravel()[::stride]
            ax.plot(x, y, ".", color=BLUE, ms=3.5, alpha=0.3, mew=0, rasterized=True)
            ax.set(xscale=_scale(draws[column]), yscale=_scale(draws[row]))
            ax.set_ylabel(literal(names[row]) if column == 0 else "")
            ax.sharex(axes[column * count + column])
        ax.set_xlabel(literal(names[column]) if row == count - 1 else "")
        ax.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)
    chains, length = draws[0].shape
    remark = f"; the first {count} of {len(wanted)} parameters" * (len(wanted) > count)
    detail = f"{chains} chains of {length:,} draws; medians and 95% intervals{remark}"
    heading(fig, result.to_dataset().attrs, detail)
    shared_legend(fig, axes[0])
    return fig


def _scale(draws: Floats) -> str:
    low, median, high = np.nanquantile(draws, [0, 0.5, 0.995])
    return "log" if 0 < _WIDE * low < high and high > _LONG_TAIL * median else "linear"


def _draw_histogram(ax: Axes, draws: Floats, name: str) -> None:
    finite = draws[np.isfinite(draws)]
    scale = _scale(finite)
    edges = np.histogram_bin_edges(np.log(finite) if scale == "log" else finite, 25)
    bins = list(np.exp(edges) if scale == "log" else edges)
    for chain in draws:
        weights = np.full(len(chain), len(draws))
        ax.hist(
            chain,
            bins,
            weights=weights,
            histtype="step",
            color=BLUE,
            lw=0.5,
            label="each chain",
        )
    ax.hist(finite, bins, color=BLUE, alpha=0.3, label="all chains")
    low, median, high = np.quantile(finite, [0.025, 0.5, 0.975])
    ax.axvline(median, color=ORANGE, lw=1.2, label="median")
    ax.set(xscale=scale, yticks=[])
    ax.spines["left"].set_visible(False)
    ax.set_title(
        literal(f"{name} = {median:.3g}\n({low:.3g} to {high:.3g})"), fontsize=9
    )
