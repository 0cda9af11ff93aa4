"""Surfaces in three dimensions: of a sweep, or of a joint density."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.details import run_line
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Canvas, require_job
from jaxdelay.plots.densities import densities_of, pair_of
from jaxdelay.plots.ensembles import Ensemble
from jaxdelay.plots.groups import group_dims, label_ticks
from jaxdelay.plots.histograms import density_label
from jaxdelay.plots.palette import MAP
from jaxdelay.plots.solids import Solid, label_solid, placed, solid_panels
from jaxdelay.plots.sweep_panels import is_logarithmic, map_dims, places
from jaxdelay.plots.sweeps import chosen_variables, squeezed_and_sorted

_MOST_CELLS = 200  # along a side; a finer grid is drawn through every few of its nodes
_ELEVATION, _AZIMUTH = 25, -125  # degrees: both axes then rise away from the reader


def surface(
    result: xr.Dataset,
    show: Sequence[str] | str | None = None,
    *,
    burn_in: float | None = None,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """A sweep's statistics over its two dimensions, or a run's joint density.

    `show` names the statistics or thresholds of a sweep, or two states of a run.
    `burn_in` is as for `density`.
    """
    require_job(result, ["sweep", "simulate"])
    canvas = Canvas(result, fig, look)
    if result.attrs["job"] == "simulate":
        return _of_a_run(Ensemble(result), show, burn_in, canvas)
    names, result = chosen_variables(result, show), squeezed_and_sorted(result)
    for name in names:
        if result[name].ndim != 2 or "point" in result.dims:
            raise JaxdelayError(
                f"a surface needs a grid in two dimensions, and {name} is over "
                f"({', '.join(map(str, result[name].dims))})"
            )
    for ax, name in zip(solid_panels(canvas, len(names)), names, strict=True):
        _draw_variable(ax, result[name], canvas)
    return canvas.finish(run_line(result.attrs), scaled=[])


def _of_a_run(
    ensemble: Ensemble,
    show: Sequence[str] | None,
    burn_in: float | None,
    canvas: Canvas,
) -> Figure:
    pair = pair_of(ensemble, show)
    labels = [ensemble.label_of_total(state, canvas.labels) for state in pair]
    late, detail = ensemble.late(burn_in)
    densities = densities_of(late, pair, canvas.log)
    axes = solid_panels(canvas, len(late))
    for ax, scenario, (*edges, heights) in zip(axes, late, densities, strict=True):
        x, y = ((each[1:] + each[:-1]) / 2 for each in edges)
        _draw_surface(ax, x, y, heights, canvas.log)
        label_solid(ax, [*labels, density_label(canvas.log)], canvas.log)
        ax.set_title(scenario.label(canvas.labels), fontsize="small")
    return canvas.finish(detail, ensemble.left_out, [])


def _draw_variable(ax: Solid, values: xr.DataArray, canvas: Canvas) -> None:
    dims, labels, log = map_dims(values), canvas.labels, ""
    for which, dim in zip("xy", dims, strict=True):
        if dim in group_dims(values):
            label_ticks(getattr(ax, f"{which}axis"), values[dim].values)
        elif which in canvas.log or is_logarithmic(values[dim].values):
            log += which
    x, y = (places(values, dim) for dim in dims)
    _draw_surface(ax, x, y, values.transpose(*dims[::-1]).values, log)
    label_solid(ax, [*map(labels.varied, dims), labels.variable(str(values.name))], log)


def _draw_surface(ax: Solid, x: Floats, y: Floats, heights: Floats, log: str) -> None:
    x, y, heights = placed([x, y, np.where(np.isfinite(heights), heights, np.nan)], log)
    mesh = {"rcount": _MOST_CELLS, "ccount": _MOST_CELLS, "antialiased": False}
    ax.plot_surface(
        *np.meshgrid(x, y), heights, cmap=MAP, lw=0, rasterized=True, **mesh
    )
    ax.view_init(_ELEVATION, _AZIMUTH)
