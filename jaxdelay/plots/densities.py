"""Figures of the stationary density."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.public import Model
from jaxdelay.look import Look
from jaxdelay.plots.canvas import Canvas, add_colour_bar
from jaxdelay.plots.ensembles import Ensemble, Scenario
from jaxdelay.plots.gaussians import draw_gaussians, gaussians_near
from jaxdelay.plots.groups import MOST_LINES, draw_by_group, with_one_group_dim
from jaxdelay.plots.histograms import (
    Joint,
    density_label,
    edges_of,
    has_spread,
    heights_of,
    joint_densities,
)
from jaxdelay.plots.palette import BLUE, style_of, tint


def density(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    burn_in: float | None = None,
    model: Model | None = None,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """The stationary density of each state.

    It is a histogram over paths and over times after `burn_in` (half the run). Over it
    goes the Gaussian approximation at the nearest stable equilibrium, if there is one.
    A run with `vary` has an outline for each scenario. `model` is as for `paths`.
    """
    ensemble, canvas = Ensemble(run), Canvas(run, fig, look)
    states, labels, is_log = ensemble.chosen(states), canvas.labels, "x" in canvas.log
    late, detail = ensemble.late(burn_in)
    states = ensemble.elements(states) if ensemble.is_overlaid else states
    gaussians = {}
    if not ensemble.is_overlaid and not canvas.log:
        gaussians = gaussians_near(late[0].run, late[0].definition(model))
    for ax, state in zip(canvas.panels(len(states)), states, strict=True):
        values = with_one_group_dim(late[0].values(state))
        ax.set(
            xlabel=labels.of(state), ylabel=density_label(canvas.log.replace("y", ""))
        )
        if ensemble.is_overlaid:
            samples = [(s.label(labels), s.total(state).values) for s in late]
            _draw_outlines(ax, samples, is_log)
            ax.set_xlabel(ensemble.label_of_total(state, labels))
        elif values.ndim > 2:
            _draw_groups(ax, values, canvas)
        else:
            _draw_histogram(ax, values.values.ravel().astype(float), is_log)
            if state in gaussians:
                draw_gaussians(ax, gaussians[state])
        ax.locator_params("x", nbins=4)
    return canvas.finish(detail, ensemble.left_out)


def joint(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    burn_in: float | None = None,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """The joint stationary density of two states, by default the first two.

    `burn_in` is as for `density`. An array stands for its sum, and a run with `vary`
    has a panel for each scenario, on the same axes.
    """
    ensemble, canvas = Ensemble(run), Canvas(run, fig, look)
    pair = pair_of(ensemble, states)
    x_label, y_label = (ensemble.label_of_total(each, canvas.labels) for each in pair)
    late, detail = ensemble.late(burn_in)
    densities = densities_of(late, pair, canvas.log)
    axes = canvas.panels(len(late), 2)
    for ax, scenario, cells in zip(axes, late, densities, strict=True):
        mesh = ax.pcolormesh(*cells, cmap="Blues", rasterized=True)
        add_colour_bar(ax, mesh, density_label(canvas.log))
        ax.set(xlabel=x_label, ylabel=y_label)
        ax.set_title(scenario.label(canvas.labels), fontsize="small")
    return canvas.finish(detail, ensemble.left_out)


def pair_of(ensemble: Ensemble, states: Sequence[str] | None) -> list[str]:
    chosen = ensemble.chosen(states)[: 2 if states is None else None]
    if len(chosen) != 2:
        raise JaxdelayError(f"a joint density needs two states, not {len(chosen)}")
    return chosen


def densities_of(scenarios: list[Scenario], pair: list[str], log: str) -> list[Joint]:
    samples = [[each.total(state).values for state in pair] for each in scenarios]
    return joint_densities(samples, log)


def _draw_histogram(ax: Axes, values: Floats, is_log: bool) -> None:
    if has_spread(values):
        edges = edges_of(values, is_log)
        ax.stairs(
            heights_of(values, edges, is_log), edges, fill=True, color=tint(BLUE, 0.45)
        )
    ax.axvline(values.mean(), color="black", lw=1.1, label="mean")


def _draw_outlines(ax: Axes, samples: list[tuple[str, Floats]], is_log: bool) -> None:
    for index, (label, sample) in enumerate(samples):
        values, style = sample.ravel().astype(float), style_of(index, len(samples))
        if has_spread(values):
            edges = edges_of(values, is_log)
            heights = heights_of(values, edges, is_log)
            ax.stairs(heights, edges, lw=1.2, label=label, **style)
        else:
            ax.axvline(values.mean(), lw=1.2, label=label, **style)


def _draw_groups(ax: Axes, values: xr.DataArray, canvas: Canvas) -> None:
    groups, is_log = values[values.dims[-1]], "x" in canvas.log
    by_group = values.values.reshape(-1, len(groups)).T.astype(float)
    if len(groups) <= MOST_LINES:
        names = [canvas.labels.setting(groups.name, group) for group in groups.values]
        _draw_outlines(ax, list(zip(names, by_group, strict=True)), is_log)
        return
    edges = edges_of(by_group, is_log)
    grid = np.array([heights_of(row, edges, is_log) for row in by_group])
    middles = (edges[1:] + edges[:-1]) / 2
    draw_by_group(ax, middles, grid, groups, "density", canvas.labels)
