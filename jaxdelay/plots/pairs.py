"""The figure of a posterior."""

import json
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import require_known
from jaxdelay.fitting.datasets import element
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Canvas, require_job
from jaxdelay.plots.labels import typeset_number
from jaxdelay.plots.palette import BLUE, ORANGE, tint

_MOST_NAMES = 8
_PANEL = 1.6  # inches
_MOST_DOTS = 4000
_WIDE = 100  # draws whose ends differ by this factor get a logarithmic axis
_LONG_TAIL = 10  # if their top is also so far above their median


def posterior(
    result: xr.DataTree,
    show: Sequence[str] | None = None,
    *,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """Each parameter's histogram, with those of the chains, and the draws of each pair.

    `show` names parameters, elements or thresholds; by default they are the free ones.
    Any `log` puts every parameter whose draws are all above 0 on a logarithmic axis.
    """
    require_job(result, ["posterior"])
    canvas = Canvas(result, fig, look)
    known = result["summary"].to_dataset()["parameter"].values.tolist()
    wanted = [show] if isinstance(show, str) else show
    wanted = list(wanted or json.loads(result.attrs["medians"]))
    require_known("parameter", wanted, known)
    names, sampled = wanted[:_MOST_NAMES], result["posterior"].to_dataset()
    draws = [element(sampled, name).values for name in names]
    count = len(names)
    side = max(_PANEL, 5 / count)
    axes = canvas.panels(count**2, count, (side, min(side, 3.1)))
    scales = [_scale(each, bool(canvas.log)) for each in draws]
    labels = list(map(canvas.labels.of, names))
    for place, ax in enumerate(axes):
        row, column = divmod(place, count)
        if column > row:
            ax.remove()
            continue
        if row == column:
            _draw_histogram(ax, draws[row], scales[row])
        else:
            stride = -(-draws[row].size // _MOST_DOTS)
            x, y = draws[column].ravel()[::stride], draws[row].ravel()[::stride]
            ax.plot(x, y, ".", color=tint(BLUE, 0.8), ms=2.6, mew=0, rasterized=True)
            ax.set(xscale=scales[column], yscale=scales[row])
            ax.set_ylabel(labels[row] if column == 0 else "")
            ax.sharex(axes[column * count + column])
        ax.set_xlabel(labels[column] if row == count - 1 else "")
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=4)
    chains, length = draws[0].shape
    left_out = ""
    if count < len(wanted):
        left_out = f"only the first {count} of {len(wanted)} parameters are drawn"
    detail = f"{chains} chains of {length:,} draws; medians and 95% intervals"
    return canvas.finish(detail, left_out, scaled=[])


def _scale(draws: Floats, is_log_wanted: bool) -> str:
    low, median, high = np.nanquantile(draws, [0, 0.5, 0.995])
    is_skewed = _WIDE * low < high and high > _LONG_TAIL * median
    return "log" if low > 0 and (is_log_wanted or is_skewed) else "linear"


def _draw_histogram(ax: Axes, draws: Floats, scale: str) -> None:
    finite = draws[np.isfinite(draws)]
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
    ax.hist(finite, bins, color=tint(BLUE, 0.3), zorder=0, label="all chains")
    low, median, high = np.quantile(finite, [0.025, 0.5, 0.975])
    ax.axvline(median, color=ORANGE, lw=1.2, label="median")
    ax.set(xscale=scale, yticks=[])
    ax.spines["left"].set_visible(False)
    texts = [typeset_number(value, 3) for value in (median, low, high)]
    ax.set_title("{} ({} to {})".format(*texts), fontsize="small")
