"""Figures of sample paths."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.jobs.simulate import sample_paths
from jaxdelay.language.load import load_model
from jaxdelay.language.overrides import override
from jaxdelay.model.definition import FLAGS, Definition
from jaxdelay.model.public import Model, definition_of
from jaxdelay.plots.canvas import (
    BLUE,
    ORANGE,
    heading,
    panels,
    require_job,
    run_line,
    shared_legend,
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

    A model built from Python functions is not in the result: pass it as `model` for the
    noise-free line.
    """
    require_job(run, ["simulate"])
    states = _chosen_states(run, states)
    run, caption = _without_diverged(run)
    fig, axes = panels(fig, len(states))
    noise_free = _noise_free(run, model)
    time = run["time"].values
    for ax, state in zip(axes, states, strict=True):
        values = run[state].values
        _draw_samples(ax, time, values, shown)
        if len(values) >= _MIN_PATHS_FOR_BAND:
            _draw_band(ax, time, values)
        if noise_free is not None:
            _draw_noise_free(ax, noise_free["time"], noise_free[state])
        ax.set(xlabel="time", ylabel=state, xmargin=0)
    heading(fig, run.attrs, caption)
    shared_legend(fig, axes[0])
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

    `model` is as for `paths`.
    """
    require_job(run, ["simulate"])
    chosen = _chosen_states(run, states)
    run, caption = _without_diverged(run)
    if states is None:
        chosen = chosen[:2]
    if len(chosen) != 2:
        raise JaxdelayError("a phase portrait needs two states")
    x_state, y_state = chosen
    x, y = run[x_state].values, run[y_state].values

    fig, (ax,) = panels(fig, 1, size=(6, 4.2))
    for index in range(len(x[:shown])):
        label = "sample paths" if index == 0 else None
        ax.plot(x[index], y[index], color=BLUE, lw=0.6, alpha=0.6, label=label)
    noise_free = _noise_free(run, model)
    if noise_free is not None:
        _draw_noise_free(ax, noise_free[x_state], noise_free[y_state])
    ax.plot(x[0, 0], y[0, 0], "o", color="black", label="start")
    ax.set(xlabel=x_state, ylabel=y_state)
    heading(fig, run.attrs, caption)
    shared_legend(fig, ax)
    return fig


def density(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    burn_in: float | None = None,
    fig: Figure | None = None,
) -> Figure:
    """The stationary density of each state.

    It is a histogram over paths and over times after `burn_in` (half the run).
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
    for ax, state in zip(axes, states, strict=True):
        late = run[state].values[:, time > burn_in]
        _draw_histogram(ax, late.ravel().astype(float))
        ax.set(xlabel=state, ylabel="density")
        ax.locator_params("x", nbins=5)
    heading(fig, run.attrs, f"t > {burn_in:g}; {caption}")
    shared_legend(fig, axes[0])
    return fig


def _chosen_states(run: xr.Dataset, states: Sequence[str] | None) -> list[str]:
    known = [str(name) for name in run.data_vars if name not in FLAGS]
    if states is None:
        return known
    chosen = [states] if isinstance(states, str) else list(states)
    require_known("state", chosen, known)
    return chosen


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
    """The same run with the diffusion left out, or None if its model is unknown."""
    definition = _definition_behind(run, model)
    if definition is None:
        return None
    equations = replace(definition.equations, diffusion=None)
    options = {name: run.attrs.get(name) for name in _SHARED_OPTIONS}
    quiet_run = resolve(
        replace(definition, equations=equations),
        options | {"paths": 1},
        without=["burn_in"],
    )
    solution = sample_paths(quiet_run, increments=None, progress=False).isel(path=0)
    time = run["time"].values
    return solution.sel(time=slice(time[0], time[-1]))


def _definition_behind(run: xr.Dataset, model: Model | None) -> Definition | None:
    """The model, with the parameters and the start that the run had."""
    if model is None:
        try:
            return definition_of(load_model(run))
        except JaxdelayError:
            return None
    return override(
        definition_of(model),
        json.loads(run.attrs["params"]),
        _stored_starts(run.attrs["history"]),
        _stored_starts(run.attrs["initial"]),
    )


def _stored_starts(text: str) -> dict[str, float | str]:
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


def _draw_noise_free(ax: Axes, x: xr.DataArray, y: xr.DataArray) -> None:
    ax.plot(x, y, color=ORANGE, lw=1.5, ls="--", label="without noise")


def _draw_histogram(ax: Axes, values: Floats) -> None:
    rounding = _RELATIVE_SPREAD * np.abs(values).max() + _ABSOLUTE_SPREAD
    if np.ptp(values) > rounding:
        bins = int(np.clip(len(values) ** _BINS_POWER, _MIN_BINS, _MAX_BINS))
        ax.hist(values, bins, density=True, color=BLUE, alpha=0.7)
    ax.axvline(values.mean(), color="black", lw=1.2, label="mean")
