"""Sample paths."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxdelay.core.delays import StateNamed
from jaxdelay.core.model import FLAGS, Model
from jaxdelay.ensemble import layout
from jaxdelay.ensemble.passes import Control, Pass
from jaxdelay.ensemble.review.audit import audit
from jaxdelay.ensemble.review.report import cause_at, report_paths
from jaxdelay.ensemble.statistics import CURVE, Statistic
from jaxdelay.ensemble.workers import cores, local_workers
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run, resolve


def simulate(
    model: Model | str,
    *,
    increments: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Simulate sample paths.

    Args:
        model: A model, a built-in name or a path.
        increments: Your own Brownian increments, {noise: array of shape (paths, steps)}.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.
        **options: params, history, initial, t_end, dt, scheme, theta, max_delay, paths, seed,
            precision and save_every.

    Returns:
        Each state with dimensions (path, time), and `went_negative` and `diverged` for each path.

    >>> run = jd.simulate("svir", params={"sigma3": 0.5}, t_end=10, paths=100)
    >>> run["I"].shape
    (100, 1001)
    """
    if isinstance(increments, Mapping) and increments and options.get("paths") is None:
        options["paths"] = len(np.atleast_2d(next(iter(increments.values()))))
    run = resolve(model, options, without=("burn_in",))
    given = None if increments is None else _checked(increments, run)
    result = sample_paths(run, given, progress)
    advice.check_scheme(run)
    audit(run, {})
    diverged = np.flatnonzero(result["diverged"].values)
    cause = cause_at(run, {}, int(diverged[0]), given) if len(diverged) else None
    report_paths(run, [float(result[flag].values.mean()) for flag in FLAGS], cause)
    return result


def sample_paths(
    run: Run, increments: Mapping[str, np.ndarray] | None, progress: bool | None
) -> xr.Dataset:
    states, rows = run.model.states, -(-run.steps // run.stride) + 1
    curves = tuple(Statistic(state, CURVE, StateNamed(state)) for state in states)
    one = Pass.of(run, curves, stride=run.stride)
    plan = one.plan
    cut = layout.choose(
        (), run.paths, one.cost, plan.bytes_per_lane, rows * len(states), plan.cpu
    )
    working = (
        3 * max(cut.part, cut.tile.paths) * min(cores(), -(-run.paths // cut.part))
    )
    needed = (
        (run.paths + working) * rows * len(states) * plan.dtype.itemsize
        + 10 * run.paths
        + 50 * rows
    )
    if needed > 0.9 * free_memory():
        raise JaxdelayError(
            f"{run.paths:,} paths of {rows:,} rows need {needed / 1e9:,.1f} GB, and {free_memory() / 1e9:.1f} GB is "
            "free. Use sweep, which keeps statistics (and curves such as curve(I)) and no paths, or raise save_every"
        )
    arrays = {state: np.empty((run.paths, rows), plan.dtype) for state in states}
    arrays |= {flag: np.empty(run.paths, bool) for flag in FLAGS}

    def work(paths: range, control: Control) -> None:
        for name, column in one.measure(
            {}, paths, cut.tile, control, increments
        ).items():
            arrays[name][paths.start : paths.stop] = column[..., 0, :].T

    with (
        progress_bar("simulate", run.paths * one.cost, progress) as advance,
        local_workers(work, advance) as workers,
    ):
        for _ in workers.map(cut.parts(run.paths)):
            pass
    return xr.Dataset(
        {
            name: (("path", "time")[: array.ndim], array)
            for name, array in arrays.items()
        },
        {"path": np.arange(run.paths), "time": run.saved_times()},
        run.attrs(
            "simulate",
            **(
                {}
                if increments is None
                else {"noise_stream": "the caller's increments"}
            ),
        ),
    )


def _checked(increments: Any, run: Run) -> dict[str, np.ndarray]:
    if not isinstance(increments, Mapping):
        raise JaxdelayError(
            "increments must be a dict from noise name to an array of shape (paths, steps)"
        )
    require_known("noise in increments", increments, run.model.noises)
    result = {}
    for name in run.model.noises:
        if name not in increments:
            raise JaxdelayError(f"increments has nothing for the noise {name}")
        try:
            result[name] = np.asarray(increments[name], float)
        except (TypeError, ValueError):
            raise JaxdelayError(
                f"the increments of {name} must be an array of numbers"
            ) from None
        if result[name].shape != (run.paths, run.steps):
            raise JaxdelayError(
                f"the increments of {name} have shape {result[name].shape}, not (paths, steps) = {run.paths, run.steps}"
            )
        for path, step in np.argwhere(~np.isfinite(result[name]))[:1]:
            raise JaxdelayError(
                f"the increment of {name} at path {path}, step {step} is not finite"
            )
    return result
