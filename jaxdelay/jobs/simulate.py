"""Sample paths."""

import math
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxdelay.arrays.types import Floats, Values
from jaxdelay.core.functions import StateNamed
from jaxdelay.engines import Offer
from jaxdelay.engines.protocol import Tile, Workload
from jaxdelay.ensemble.measure import Control, Lanes, measure, rehearse
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import CURVE, Statistic
from jaxdelay.ensemble.review.report import report_simulation
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.model.definition import FLAGS
from jaxdelay.model.public import Model
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run, resolve
from jaxdelay.workers.threads import cores, local_workers
from jaxdelay.workers.units import Layout, arrange

_COPIES_AT_WORK = 3  # of a unit's rows: the engine's, the joined calls', and the unit's
_BYTES_PER_PATH, _BYTES_PER_ROW = 10, 50  # of flags and coordinates, and their making
_MEMORY_SHARE = 0.9


def simulate(
    model: Model | str,
    *,
    increments: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Simulate sample paths.

    Args:
        model: A model, a built-in name or a path.
        increments: Your own Brownian increments, {noise: array of (paths, steps)}.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial, t_end, dt, scheme, theta, max_delay, paths,
            seed, precision, save_every and engine.

    Returns:
        Each state with dimensions (path, time), and `went_negative` and `diverged` for
        each path.

    >>> run = jd.simulate("svir", params={"sigma3": 0.5}, t_end=10, paths=100)
    >>> run["I"].shape
    (100, 1001)
    """
    if isinstance(increments, Mapping) and increments and options.get("paths") is None:
        first = next(iter(increments.values()))
        options["paths"] = len(np.atleast_2d(first))
    run = resolve(model, options, without=("burn_in",))
    given = None if increments is None else _checked(increments, run)
    result = sample_paths(run, given, progress)
    advice.check_scheme(run)
    report_simulation(run, result, given)
    return result


def sample_paths(
    run: Run, increments: Values | None, progress: bool | None
) -> xr.Dataset:
    """The result of `simulate`, with no checks and no warnings."""
    states = run.model.states
    rows = math.ceil(run.steps / run.stride) + 1
    curves = tuple(Statistic(state, CURVE, StateNamed(state)) for state in states)
    whole = Pass.of(run, curves, stride=run.stride)
    lane_bytes, values = whole.plan.bytes_per_lane, rows * len(states)
    workload = Workload(1, run.paths, whole.cost, lane_bytes, values)

    def rehearse_on(tile: Tile) -> None:
        rehearse(whole, Lanes({}, range(run.paths), tile), increments)

    engine, layout = arrange(run.engine, Offer.here(run.engine), workload, rehearse_on)
    _require_memory(run, rows, layout)
    arrays: Values = {
        state: np.empty((run.paths, rows), run.precision) for state in states
    }
    arrays |= {flag: np.empty(run.paths, bool) for flag in FLAGS}

    def fill(paths: range, control: Control) -> None:
        lanes = Lanes({}, paths, layout.tile, engine)
        measured = measure(whole, lanes, control, increments)
        for name, column in (measured.values | measured.flags).items():
            arrays[name][paths.start : paths.stop] = column[..., 0, :].T

    with (
        progress_bar("simulate", run.paths * whole.cost, progress) as advance,
        local_workers(fill, advance) as workers,
    ):
        for _ in workers.map(layout.parts(run.paths)):
            pass

    attrs = run.attrs("simulate", engine=engine)
    if increments is not None:
        attrs["noise_stream"] = "the caller's increments"
    data = {name: (("path", "time")[: a.ndim], a) for name, a in arrays.items()}
    coords = {"path": np.arange(run.paths), "time": run.saved_times()}
    return xr.Dataset(data, coords, attrs)


def _require_memory(run: Run, rows: int, layout: Layout) -> None:
    threads = min(cores(), math.ceil(run.paths / layout.part))
    at_work = _COPIES_AT_WORK * max(layout.part, layout.tile.paths) * threads
    per_path = rows * len(run.model.states) * np.dtype(run.precision).itemsize
    needed = (run.paths + at_work) * per_path
    needed += _BYTES_PER_PATH * run.paths + _BYTES_PER_ROW * rows
    free = free_memory()
    if needed > _MEMORY_SHARE * free:
        raise JaxdelayError(
            f"{run.paths:,} paths of {rows:,} rows need {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Use sweep, which keeps statistics (and "
            "curves such as curve(I)) and no paths, or raise save_every"
        )


def _checked(increments: object, run: Run) -> Values:
    if not isinstance(increments, Mapping):
        raise JaxdelayError(
            "increments must be a dict from noise name to an array of shape "
            "(paths, steps)"
        )
    require_known("noise in increments", increments, run.model.noises)
    arrays = {}
    for noise in run.model.noises:
        if noise not in increments:
            raise JaxdelayError(f"increments has nothing for the noise {noise}")
        arrays[noise] = _as_array(noise, increments[noise], run)
    return arrays


def _as_array(noise: str, given: ArrayLike, run: Run) -> Floats:
    place = f"the increments of {noise}"
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise JaxdelayError(f"{place} must be an array of numbers") from None
    if array.shape != (run.paths, run.steps):
        raise JaxdelayError(
            f"{place} have shape {array.shape}, "
            f"not (paths, steps) = {run.paths, run.steps}"
        )
    if not np.isfinite(array).all():
        path, step = np.argwhere(~np.isfinite(array))[0]
        raise JaxdelayError(
            f"the increment of {noise} at path {path}, step {step} is not finite"
        )
    return array
