"""Figures of sample paths."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.core.model import FLAGS, Model, derive
from jaxdelay.ensemble.simulate import sample_paths
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.load import load_model, override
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


def _prepare(
    run: xr.Dataset, states: Sequence[str] | None
) -> tuple[xr.Dataset, list[str], str]:
    """The paths that did not diverge, the states to draw, and a caption that counts the rest."""
    require_job(run, ["simulate"])
    known = [str(name) for name in run.data_vars if name not in FLAGS]
    states = (
        known
        if states is None
        else [states]
        if isinstance(states, str)
        else list(states)
    )
    require_known("state", states, known)
    run = run if "path" in run.dims else run.expand_dims("path")
    lost = (
        run["diverged"].values
        if "diverged" in run
        else np.zeros(run.sizes["path"], bool)
    )
    if lost.all():
        raise JaxdelayError("every path diverged, so there is nothing to draw")
    caption = run_line({**run.attrs, "paths": len(lost)}) + (
        f"; {lost.sum():,} that diverged are left out" if lost.any() else ""
    )
    return run.isel(path=~lost) if lost.any() else run, states, caption


def _noise_free(run: xr.Dataset, model: Model | None) -> xr.Dataset | None:
    """The same run with the diffusion left out."""
    attrs = run.attrs
    if model is None:
        with contextlib.suppress(JaxdelayError):
            model = load_model(run)
    else:
        starts = (
            {k: v for k, v in json.loads(attrs[kind]).items() if v is not None}
            for kind in ("history", "initial")
        )
        model = override(model, json.loads(attrs["params"]), *starts)
    if model is None:
        return None
    options = {
        key: attrs.get(key)
        for key in ("t_end", "dt", "scheme", "theta", "max_delay", "save_every")
    }
    quiet = derive(model)
    quiet._equations = replace(model._equations, diffusion=None)
    solution = sample_paths(
        resolve(quiet, options | {"paths": 1}, without=["burn_in"]), None, False
    ).isel(path=0)
    return solution.sel(time=slice(*run["time"].values[[0, -1]]))


def paths(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    model: Model | None = None,
    shown: int = 5,
    fig: Any = None,
) -> Any:
    """Sample paths, the median and a 90% band, beside the noise-free solution.

    A model built from Python functions is not in the result: pass it as `model` for the noise-free line.
    """
    run, states, caption = _prepare(run, states)
    (fig, axes), quiet, time = (
        panels(fig, len(states)),
        _noise_free(run, model),
        run["time"].values,
    )
    for ax, state in zip(axes, states, strict=True):
        values = run[state].values
        for index, path in enumerate(values[:shown]):
            ax.plot(
                time,
                path,
                color=BLUE,
                lw=0.6,
                alpha=0.5 if len(values) > 1 else 1,
                label=None if index else "sample paths",
            )
        if len(values) >= 20:
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
            ax.fill_between(
                time, low, high, color=BLUE, alpha=0.18, lw=0, label="90% of paths"
            )
            ax.plot(time, median, color="black", lw=1.2, label="median")
        if quiet is not None:
            ax.plot(
                quiet["time"],
                quiet[state],
                color=ORANGE,
                lw=1.5,
                ls="--",
                label="without noise",
            )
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
    fig: Any = None,
) -> Any:
    """The phase portrait of two states, by default the first two. `model` is as for `paths`."""
    run, chosen, caption = _prepare(run, states)
    if len(chosen) < 2 or (states is not None and len(chosen) > 2):
        raise JaxdelayError("a phase portrait needs two states")
    (x, y), (fig, (ax,)) = chosen[:2], panels(fig, 1, size=(6, 4.2))
    for index, pair in enumerate(
        zip(run[x].values[:shown], run[y].values[:shown], strict=True)
    ):
        ax.plot(
            *pair,
            color=BLUE,
            lw=0.6,
            alpha=0.6,
            label=None if index else "sample paths",
        )
    if (quiet := _noise_free(run, model)) is not None:
        ax.plot(
            quiet[x], quiet[y], color=ORANGE, lw=1.5, ls="--", label="without noise"
        )
    ax.plot(run[x].values[0, 0], run[y].values[0, 0], "o", color="black", label="start")
    ax.set(xlabel=x, ylabel=y)
    heading(fig, run.attrs, caption)
    shared_legend(fig, ax)
    return fig


def density(
    run: xr.Dataset,
    states: Sequence[str] | None = None,
    *,
    burn_in: float | None = None,
    fig: Any = None,
) -> Any:
    """The stationary density of each state: a histogram over paths and times after `burn_in` (half the run)."""
    run, states, caption = _prepare(run, states)
    time = run["time"].values
    burn_in = time[-1] / 2 if burn_in is None else burn_in
    if not burn_in < time[-1]:
        raise JaxdelayError(
            f"burn_in ({burn_in:g}) must be less than the last time ({time[-1]:g})"
        )
    fig, axes = panels(fig, len(states))
    for ax, state in zip(axes, states, strict=True):
        values = run[state].values[:, time > burn_in].ravel().astype(float)
        if np.ptp(values) > 1e-12 * np.abs(values).max() + 1e-200:
            ax.hist(
                values,
                int(np.clip(len(values) ** 0.4, 10, 80)),
                density=True,
                color=BLUE,
                alpha=0.7,
            )
        ax.axvline(values.mean(), color="black", lw=1.2, label="mean")
        ax.set(xlabel=state, ylabel="density")
        ax.locator_params("x", nbins=5)
    heading(fig, run.attrs, f"t > {burn_in:g}; {caption}")
    shared_legend(fig, axes[0])
    return fig
