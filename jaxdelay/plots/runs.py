"""Figures of sample paths."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.simulate import kept, sample_paths
from jaxdelay.language.load import load_model
from jaxdelay.language.overrides import override
from jaxdelay.language.public import Model, definition_of
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import FLAGS, Definition
from jaxdelay.model.demography import with_demography
from jaxdelay.model.document import Entry
from jaxdelay.plots import groups
from jaxdelay.plots.canvas import (
    BLUE,
    ORANGE,
    Attributes,
    heading,
    literal,
    panels,
    require_job,
    run_line,
    shared_legend,
)
from jaxdelay.plots.gaussians import draw_gaussians, gaussians_near
from jaxdelay.plots.groups import (
    MOST_LINES,
    colour_of,
    draw_by_group,
    total,
    with_one_group_dim,
)
from jaxdelay.run.resolve import resolve

_MIN_PATHS_FOR_BAND = 20  # with fewer, 5% of the paths is less than a path
# The options of a run that its noise-free solution shares.
_SHARED_OPTIONS = ("t_end", "dt", "scheme", "theta", "max_delay", "save_every")

# A histogram of n values has n^0.4 bins, within these limits.
_BINS_POWER = 0.4
_MIN_BINS, _MAX_BINS = 10, 80
# Values that differ by less are one value to rounding, and cannot be cut into bins.
_RELATIVE_SPREAD, _ABSOLUTE_SPREAD = 1e-12, 1e-200


def paths(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    model: Model | None = None,
    shown: int = 5,
    fig: Figure | None = None,
) -> Figure:
    """Sample paths, the median and a 90% band, beside the noise-free solution.

    An array has the median and band of each group, or with many groups a heat map of
    their medians. One element is named as in "I[adult]". A model built from Python
    functions is not in the result: pass it as `model` for the noise-free line.
    """
    require_job(run, ["simulate"])
    states = _chosen_states(run, states)
    run, caption = _without_diverged(run)
    fig, axes = panels(fig, len(states))
    drawn = [with_one_group_dim(_values(run, state)) for state in states]
    scalars = [ax for ax, values in zip(axes, drawn, strict=True) if values.ndim == 2]
    noise_free = _noise_free(run, model) if scalars else None
    time = run["time"].values
    for ax, state, values in zip(axes, states, drawn, strict=True):
        ax.set(xlabel="time", ylabel=literal(state), xmargin=0)
        if values.ndim > 2:
            _draw_groups(ax, values)
            continue
        _draw_samples(ax, time, values.values, shown)
        if len(values) >= _MIN_PATHS_FOR_BAND:
            _draw_band(ax, time, values.values)
        if noise_free is not None:
            _draw_noise_free(ax, noise_free["time"], _values(noise_free, state))

    if len(scalars) < len(axes) and any(ax.lines for ax in axes if ax not in scalars):
        has_bands = run.sizes["path"] >= _MIN_PATHS_FOR_BAND
        caption += "; each group's median" + (" and 90% of paths" if has_bands else "")
    heading(fig, run.attrs, caption)
    shared_legend(fig, *axes)
    return fig


def phase(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    model: Model | None = None,
    shown: int = 5,
    fig: Figure | None = None,
) -> Figure:
    """The phase portrait of two states, by default the first two.

    An array stands for its sum. `model` is as for `paths`.
    """
    require_job(run, ["simulate"])
    chosen = _chosen_states(run, states)
    run, caption = _without_diverged(run)
    if states is None:
        chosen = chosen[:2]
    if len(chosen) != 2:
        raise JaxdelayError("a phase portrait needs two states")
    x_state, y_state = chosen
    x_sum, y_sum = total(_values(run, x_state)), total(_values(run, y_state))
    x, y = x_sum.values, y_sum.values

    fig, (ax,) = panels(fig, 1, size=(6, 4.2))
    for index in range(len(x[:shown])):
        label = "sample paths" if index == 0 else None
        ax.plot(x[index], y[index], color=BLUE, lw=0.6, alpha=0.6, label=label)
    noise_free = _noise_free(run, model)
    if noise_free is not None:
        _draw_noise_free(ax, *(total(_values(noise_free, state)) for state in chosen))
    ax.plot(x[0, 0], y[0, 0], "o", color="black", label="start")
    ax.set(xlabel=literal(x_sum.name), ylabel=literal(y_sum.name))
    heading(fig, run.attrs, caption)
    shared_legend(fig, ax)
    return fig


def density(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    burn_in: float | None = None,
    model: Model | None = None,
    fig: Figure | None = None,
) -> Figure:
    """The stationary density of each state.

    It is a histogram over paths and over times after `burn_in` (half the run). Over it
    goes the Gaussian approximation at the nearest stable equilibrium, if there is one.
    `model` is as for `paths`.
    """
    require_job(run, ["simulate"])
    states = _chosen_states(run, states)
    run, caption = _without_diverged(run)
    time = run["time"].values
    if burn_in is None:
        burn_in = time[-1] / 2
    if not burn_in < time[-1]:
        raise JaxdelayError(
            f"burn_in ({burn_in:g}) must be less than the last time ({time[-1]:g})"
        )
    fig, axes = panels(fig, len(states))
    gaussians = gaussians_near(
        run.isel(time=time > burn_in), definition_behind(run.attrs, model)
    )
    for ax, state in zip(axes, states, strict=True):
        late = with_one_group_dim(_values(run, state)).isel(time=time > burn_in)
        ax.set(xlabel=literal(state), ylabel="density")
        if late.ndim > 2:
            _draw_group_histograms(ax, late)
        else:
            _draw_histogram(ax, late.values.ravel().astype(float))
            if state in gaussians:
                draw_gaussians(ax, gaussians[state])
        ax.locator_params("x", nbins=5)
    heading(fig, run.attrs, f"t > {burn_in:g}; {caption}")
    shared_legend(fig, *axes)
    return fig


def _saved(run: xr.Dataset) -> list[str]:
    return [str(name) for name in run.data_vars if name not in FLAGS]


def _values(run: xr.Dataset, text: str) -> xr.DataArray:
    return groups.chosen(run, text, _saved(run))


def _chosen_states(run: xr.Dataset, states: Sequence[str] | None) -> list[str]:
    if states is None:
        saved = _saved(run)  # regimes and running totals have a role
        return [s for s in saved if "role" not in run[s].attrs] or saved
    texts = [states] if isinstance(states, str) else list(states)
    for text in texts:
        _values(run, text)  # which refuses an unknown one
    return texts


def _without_diverged(run: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The paths that did not diverge, and a caption that counts the rest."""
    if "path" not in run.dims:
        run = run.expand_dims("path")
    if "diverged" in run:
        diverged = run["diverged"].values
    else:
        diverged = np.zeros(run.sizes["path"], bool)
    if diverged.all():
        raise JaxdelayError("every path diverged, so there is nothing to draw")
    caption = run_line({**run.attrs, "paths": len(diverged)})
    if diverged.any():
        run = run.isel(path=~diverged)
        caption += f"; {diverged.sum():,} that diverged are left out"
    return run, caption


def _noise_free(run: xr.Dataset, model: Model | None) -> xr.Dataset | None:
    """The same run with the diffusion left out, if there is such a run."""
    definition = definition_behind(run.attrs, model)
    if definition is None or any(e.is_random for e in definition.equations.events):
        return None
    definition = with_demography(definition, CONTINUOUS)
    equations = replace(definition.equations, diffusion=None)
    options = {name: run.attrs.get(name) for name in _SHARED_OPTIONS}
    quiet_run = resolve(
        replace(definition, equations=equations),
        options | {"paths": 1},
        without=["burn_in"],
    )
    own = Vocabulary(definition).quantities
    if not set(_saved(run)) <= set(own):  # the caller has added to the result
        return None
    quiet_run, curves = kept(quiet_run, _saved(run))
    quiet_run = replace(quiet_run, model=quiet_run.model.at_medians())
    solution = sample_paths(quiet_run, None, False, curves).isel(path=0)
    # The run may be a slice, such as one age group.
    picked = {
        d: run[d].values for d in solution.dims if d != "time" and d in run.coords
    }
    solution = solution.sel(picked)
    time = run["time"].values
    return solution.sel(time=slice(time[0], time[-1]))


def definition_behind(attrs: Attributes, model: Model | None) -> Definition | None:
    """The model, with the parameters and the start that a result had."""
    if model is None:
        try:
            return definition_of(load_model(xr.Dataset(attrs=attrs)))
        except JaxdelayError:
            return None
    return override(
        definition_of(model),
        json.loads(attrs["params"]),
        _stored_starts(attrs["history"]),
        _stored_starts(attrs["initial"]),
    )


def _stored_starts(text: str) -> dict[str, Entry]:
    """By state. A Python function is stored as null, and is left to the model."""
    starts = json.loads(text)
    return {state: start for state, start in starts.items() if start is not None}


def _draw_samples(ax: Axes, time: Floats, values: Floats, shown: int) -> None:
    alpha = 0.5 if len(values) > 1 else 1
    for index, path in enumerate(values[:shown]):
        label = "sample paths" if index == 0 else None
        ax.plot(time, path, color=BLUE, lw=0.6, alpha=alpha, label=label)


def _draw_band(ax: Axes, time: Floats, values: Floats) -> None:
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
    ax.fill_between(time, low, high, color=BLUE, alpha=0.18, lw=0, label="90% of paths")
    ax.plot(time, median, color="black", lw=1.2, label="median")


def _draw_groups(ax: Axes, values: xr.DataArray) -> None:
    """Of values over (path, time, group)."""
    time, labels = values["time"].values, values[values.dims[-1]]
    low, median, high = np.quantile(values.values, [0.05, 0.5, 0.95], axis=0).mT
    if len(labels) > MOST_LINES:
        draw_by_group(ax, time, median, labels, literal(f"median of {values.name}"))
        return
    for index, label in enumerate(labels.values):
        colour, text = colour_of(index, len(labels)), f"{labels.name} = {label}"
        ax.plot(time, median[index], color=colour, lw=1.4, label=literal(text))
        if len(values) >= _MIN_PATHS_FOR_BAND:
            ax.fill_between(
                time, low[index], high[index], color=colour, alpha=0.18, lw=0
            )


def _draw_group_histograms(ax: Axes, values: xr.DataArray) -> None:
    labels = values[values.dims[-1]]
    by_group = values.values.reshape(-1, len(labels)).T.astype(float)
    if len(labels) > MOST_LINES:
        edges = np.histogram_bin_edges(
            by_group, _bins(by_group[0]) if _has_spread(by_group) else 1
        )
        grid = np.array([np.histogram(row, edges, density=True)[0] for row in by_group])
        draw_by_group(ax, (edges[1:] + edges[:-1]) / 2, grid, labels, "density")
        return
    for index, (label, row) in enumerate(zip(labels.values, by_group, strict=True)):
        colour, text = (
            colour_of(index, len(labels)),
            literal(f"{labels.name} = {label}"),
        )
        if _has_spread(row):
            ax.hist(
                row, _bins(row), density=True, histtype="step", color=colour, label=text
            )
        else:
            ax.axvline(row.mean(), color=colour, lw=1.2, label=text)


def _has_spread(values: Floats) -> bool:
    return bool(
        np.ptp(values) > _RELATIVE_SPREAD * np.abs(values).max() + _ABSOLUTE_SPREAD
    )


def _bins(values: Floats) -> int:
    return int(np.clip(len(values) ** _BINS_POWER, _MIN_BINS, _MAX_BINS))


def _draw_noise_free(ax: Axes, x: xr.DataArray, y: xr.DataArray) -> None:
    ax.plot(x, y, color=ORANGE, lw=1.5, ls="--", label="without noise")


def _draw_histogram(ax: Axes, values: Floats) -> None:
    if _has_spread(values):
        ax.hist(values, _bins(values), density=True, color=BLUE, alpha=0.7)
    ax.axvline(values.mean(), color="black", lw=1.2, label="mean")
