"""Figures of sample paths over time."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import whole
from jaxdelay.language.public import Model
from jaxdelay.look import Look
from jaxdelay.model.definition import Definition
from jaxdelay.plots.canvas import Canvas
from jaxdelay.plots.ensembles import Ensemble, Scenario
from jaxdelay.plots.groups import MOST_LINES, draw_by_group, with_one_group_dim
from jaxdelay.plots.labels import Labels, literal
from jaxdelay.plots.palette import BLUE, GREY, ORANGE, Style, style_of, tint

_MIN_PATHS_FOR_BAND = 20  # with fewer, 5% of the paths is less than a path
_MOST_BANDS = 4  # of scenarios, which lie over one another
_BAND = "90% of paths"


def paths(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    model: Model | None = None,
    shown: int = 5,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """A panel for each state: sample paths, the median and a 90% band.

    An array has the median and band of each group, or with many groups a heat map of
    their medians. A run with `vary` has one path of each scenario, on the same noise,
    and there an array has a panel for each of a few groups, or else for its sum.

    Args:
        run: A result of `simulate`.
        states: States, definitions that were kept, or elements such as "I[adult]".
        model: A model of Python functions, which no result holds. With it, the solution
            without noise is drawn too, as it is for a text model.
        shown: The number of sample paths. With 0, each scenario shows its median.
    """
    ensemble, canvas = Ensemble(run), Canvas(run, fig, look)
    states, shown = ensemble.chosen(states), whole("shown", shown, 0)
    ensemble.require_times()
    states = ensemble.elements(states) if ensemble.is_overlaid else states
    axes = canvas.panels(len(states))
    for ax in axes:
        ax.set(xlabel=canvas.labels.time, xmargin=0)
    by_state = list(zip(axes, states, strict=True))
    if ensemble.is_overlaid:
        for ax, state in by_state:
            _draw_scenarios(ax, ensemble, state, shown, canvas.labels)
        remark = "" if shown else "medians"
    else:
        remark = _draw_alone(by_state, ensemble.first, model, shown, canvas.labels)
    return canvas.finish(_with(ensemble.detail, remark), ensemble.left_out)


def together(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    fig: Figure | None = None,
    **look: Unpack[Look],
) -> Figure:
    """The states on one axis: the first path, in the band of 90% of them.

    Arrays stand for their sums if their elements would be many lines. A run with `vary`
    has a panel for each scenario.
    """
    ensemble, canvas = Ensemble(run), Canvas(run, fig, look)
    states, labels = ensemble.chosen(states), canvas.labels
    ensemble.require_times()
    if len(elements := ensemble.elements(states)) <= MOST_LINES:
        states = elements
    axes = canvas.panels(len(ensemble.scenarios))
    for ax, scenario in zip(axes, ensemble.scenarios, strict=True):
        for index, state in enumerate(states):
            values, style = scenario.total(state).values, style_of(index, len(states))
            label = ensemble.label_of_total(state, labels)
            ax.plot(ensemble.time, values[0], lw=1.2, label=label, **style)
            _draw_clear_band(ax, ensemble.time, values, style)
        _add_key_to_bands(ax)
        ax.set(xlabel=labels.time, xmargin=0)
        ax.set_title(scenario.label(labels), fontsize="small")
        if ax is not axes[0]:
            ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return canvas.finish(ensemble.detail, ensemble.left_out)


def draw_noise_free(ax: Axes, *coordinates: Floats) -> None:
    ax.plot(*coordinates, color=ORANGE, lw=1.4, ls="--", label="without noise")


def _with(detail: str, remark: str) -> str:
    return f"{detail}; {remark}" if remark else detail


def _draw_alone(
    by_state: list[tuple[Axes, str]],
    scenario: Scenario,
    model: Model | None,
    shown: int,
    labels: Labels,
) -> str:
    """Gives a remark for the heading."""
    time, remark = scenario.run["time"].values, ""
    has_scalars = any(scenario.values(state).ndim == 2 for _, state in by_state)
    quiet = scenario.noise_free(model) if has_scalars else None
    for ax, state in by_state:
        values = with_one_group_dim(scenario.values(state))
        ax.set_ylabel(labels.of(state))
        if values.ndim > 2:
            _draw_groups(ax, values, labels, has_scalars)
            remark = "each group's median" if len(values) > 1 else ""
            continue
        _draw_samples(ax, time, values.values, shown, is_alone=quiet is None)
        if values.attrs.get("role") == "regime":
            _name_regimes(ax, state, scenario.definition(model))
        if quiet is not None:
            draw_noise_free(ax, quiet.run["time"].values, quiet.values(state).values)
    return remark


def _name_regimes(ax: Axes, regime: str, model: Definition | None) -> None:
    """A result holds their positions, from 1."""
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    for each in model.equations.dimensions if model else ():
        if each.name == regime and each.size <= MOST_LINES:
            ax.set_yticks(range(1, each.size + 1), list(map(literal, each.labels)))


def _draw_samples(
    ax: Axes, time: Floats, values: Floats, shown: int, is_alone: bool
) -> None:
    if not np.ptp(values, axis=0).any():  # one path, or no noise
        label = None if is_alone else "sample path"
        ax.plot(time, values[0], color=BLUE, lw=1, label=label)
        return
    has_band = len(values) >= _MIN_PATHS_FOR_BAND
    colour, width = (tint(BLUE, 0.65), 0.5) if has_band else (BLUE, 0.7)
    for path in values[:shown]:
        ax.plot(time, path, color=colour, lw=width, label="sample paths")
    if has_band:
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        ax.fill_between(time, low, high, color=tint(BLUE, 0.18), lw=0, label=_BAND)
        ax.plot(time, median, color="black", lw=1.1, label="median")


def _draw_scenarios(
    ax: Axes, ensemble: Ensemble, state: str, shown: int, labels: Labels
) -> None:
    count = len(ensemble.scenarios)
    for index, scenario in enumerate(ensemble.scenarios):
        values, style = scenario.total(state).values, style_of(index, count)
        line = values[0] if shown else np.median(values, axis=0)
        layer = 3 - index / count  # the first is often the smoothest, so it goes on top
        label = scenario.label(labels)
        ax.plot(ensemble.time, line, lw=1.1, zorder=layer, label=label, **style)
        if count <= _MOST_BANDS:
            _draw_clear_band(ax, ensemble.time, values, style)
    _add_key_to_bands(ax)
    ax.set_ylabel(ensemble.label_of_total(state, labels))


def _draw_groups(
    ax: Axes, values: xr.DataArray, labels: Labels, beside_scalars: bool
) -> None:
    """Of values over (path, time, group).

    Beside scalars they leave black and orange to the median and the noise-free line.
    """
    time, groups = values["time"].values, values[values.dims[-1]]
    medians = np.median(values.values, axis=0).T
    if len(groups) > MOST_LINES:
        draw_by_group(ax, time, medians, groups, labels.of(values.name), labels)
        return
    for index, group in enumerate(groups.values):
        style = style_of(index + beside_scalars, len(groups) + 2 * beside_scalars)
        label = labels.setting(groups.name, group)
        ax.plot(time, medians[index], lw=1.3, label=label, **style)
        _draw_clear_band(ax, time, values.values[..., index], style)
    _add_key_to_bands(ax)


def _draw_clear_band(ax: Axes, time: Floats, values: Floats, style: Style) -> None:
    """One that others show through."""
    if len(values) >= _MIN_PATHS_FOR_BAND and np.ptp(values, axis=0).any():
        low, high = np.quantile(values, [0.05, 0.95], axis=0)
        ax.fill_between(time, low, high, color=style["color"], alpha=0.18, lw=0)


def _add_key_to_bands(ax: Axes) -> None:
    if ax.collections:
        ax.fill_between([], [], color=tint(GREY, 0.3), lw=0, label=_BAND)
