"""Sample paths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxdelay.arrays.types import Floats, Values
from jaxdelay.core.dimensions import Key, coordinates, distinct_names, shape_of
from jaxdelay.core.functions import StateNamed
from jaxdelay.engines import Offer
from jaxdelay.engines.protocol import Tile, Workload
from jaxdelay.ensemble.job import dims_of
from jaxdelay.ensemble.measure import Control, Lanes, measure, rehearse
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import CURVE, Statistic
from jaxdelay.ensemble.review.report import report_simulation
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.public import Model
from jaxdelay.language.scope import quoting
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import FLAGS, RESERVED, Definition
from jaxdelay.names import as_defined
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.machine import free_memory
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run, resolve
from jaxdelay.workers.threads import cores, local_workers
from jaxdelay.workers.units import Layout, arrange

_COPIES_AT_WORK = 3  # of a unit's rows: the engine's, the joined calls', and the unit's
_BYTES_PER_PATH, _BYTES_PER_ROW = 10, 50  # of flags and coordinates, and their making
_MEMORY_SHARE = 0.9


def simulate(
    model: Model | str,
    *,
    keep: Sequence[str] | str | None = None,
    increments: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Simulate sample paths.

    Args:
        model: A model, a built-in name or a path.
        keep: The states, definitions and series to save; by default the states.
        increments: Your own Brownian increments, {noise: array of (paths, steps)}. An
            array of noises has its own axes after those.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial, t_end, dt, scheme, theta, max_delay, paths,
            seed, precision, save_every and engine.

    Returns:
        Each state with dimensions (path, time) and then its own, and `went_negative`
        and `diverged` for each path.

    >>> run = jd.simulate("svir", params={"sigma3": 0.5}, t_end=10, paths=100)
    >>> run["I"].shape
    (100, 1001)
    """
    if isinstance(increments, Mapping) and increments and options.get("paths") is None:
        first = next(iter(increments.values()))
        options["paths"] = len(np.atleast_2d(first))
    run = resolve(model, options, without=("burn_in",))
    given = None if increments is None else _checked(increments, run)
    run, curves = kept(run, keep)
    plan_for(run)  # which refuses bad input before any advice is given
    advice.check_scheme(run, observed=tuple(each.of for each in curves if each.of))
    result = sample_paths(run, given, progress, curves)
    report_simulation(run, result, given)
    return result


def kept(run: Run, keep: object = None) -> tuple[Run, tuple[Statistic, ...]]:
    """The run with any past values that its curves read, and the curves."""
    axes = run.model.equations.axes
    if keep is None:
        return run, tuple(Statistic(s, CURVE, StateNamed(s), axes[s]) for s in axes)
    model, curves = curves_of(run.model, keep)
    return replace(run, model=model), curves


def curves_of(
    model: Definition, keep: object
) -> tuple[Definition, tuple[Statistic, ...]]:
    """The model with any past values that these quantities read, and their curves."""
    vocabulary = Vocabulary(model)
    known = vocabulary.quantities
    if not isinstance(keep, str | list | tuple) or not keep:
        raise JaxdelayError('keep must be a list of names, such as ["I"]')
    names = [
        as_defined(name, known) for name in ([keep] if isinstance(keep, str) else keep)
    ]
    require_known("state or definition to keep", names, known)
    curves = []
    for name in dict.fromkeys(names):
        if name in RESERVED:
            raise JaxdelayError(f"the name '{name}' is used by results; choose another")
        with quoting("keep", name):
            curves.append(Statistic(name, CURVE, *vocabulary.along_paths(name)[0]))
    return vocabulary.model, tuple(curves)


def sample_paths(
    run: Run,
    increments: Values | None,
    progress: bool | None,
    curves: tuple[Statistic, ...] = (),
) -> xr.Dataset:
    """The result of `simulate`, with no checks and no warnings."""
    curves = curves or kept(run)[1]
    rows = math.ceil(run.steps / run.stride) + 1
    whole = Pass.of(run, curves, stride=run.stride)
    lane_bytes, values = whole.plan.bytes_per_lane, rows * whole.values_per_row
    workload = Workload(1, run.paths, whole.cost, lane_bytes, values)

    def rehearse_on(tile: Tile) -> None:
        rehearse(whole, Lanes({}, range(run.paths), tile), increments)

    engine, layout = arrange(run.engine, Offer.here(run.engine), workload, rehearse_on)
    _require_memory(run, rows, values, layout)
    arrays: Values = {
        each.name: np.empty((run.paths, rows, *shape_of(each.axes)), run.precision)
        for each in curves
    }
    arrays |= {flag: np.empty(run.paths, bool) for flag in FLAGS}

    def fill(paths: range, control: Control) -> None:
        lanes = Lanes({}, paths, layout.tile, engine)
        measured = measure(whole, lanes, control, increments)
        for name, column in (measured.values | measured.flags).items():
            arrays[name][paths.start : paths.stop] = np.moveaxis(
                column[..., 0, :], -1, 0
            )

    with (
        progress_bar("simulate", run.paths * whole.cost, progress) as advance,
        local_workers(fill, advance) as workers,
    ):
        for _ in workers.map(layout.parts(run.paths)):
            pass

    attrs = run.attrs("simulate", engine=engine)
    if increments is not None:
        attrs["noise_stream"] = "the caller's increments"
    coords: Values = {"path": np.arange(run.paths), "time": run.saved_times()}
    eq, data = run.model.equations, {}
    roles = dict.fromkeys(eq.totals, "running total") | dict.fromkeys(
        eq.regimes, "regime"
    )
    for each in curves:
        role = {"role": roles[each.name]} if each.name in roles else {}
        data[each.name] = ("path", *dims_of(each)), arrays[each.name], role
        coords |= coordinates(each.axes)
    data |= {flag: (("path",), arrays[flag], {}) for flag in FLAGS}
    return xr.Dataset(data, coords, attrs)


def _require_memory(run: Run, rows: int, values: int, layout: Layout) -> None:
    threads = min(cores(), math.ceil(run.paths / layout.part))
    at_work = _COPIES_AT_WORK * max(layout.part, layout.tile.paths) * threads
    per_path = values * np.dtype(run.precision).itemsize
    needed = (run.paths + at_work) * per_path
    needed += _BYTES_PER_PATH * run.paths + _BYTES_PER_ROW * rows
    free = free_memory()
    if needed > _MEMORY_SHARE * free:
        raise JaxdelayError(
            f"{run.paths:,} paths of {rows:,} rows need {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Use sweep, which keeps statistics (and "
            "curves such as curve(I)) and no paths, or raise save_every, or keep less"
        )


def _checked(increments: object, run: Run) -> Values:
    if not isinstance(increments, Mapping):
        raise JaxdelayError(
            "increments must be a dict from noise name to an array of shape "
            "(paths, steps)"
        )
    by_name = {Key.of(noise).name: noise for noise in run.model.noises}
    given = {by_name.get(name) or name: values for name, values in increments.items()}
    require_known("noise in increments", given, run.model.noises)
    arrays = {}
    for noise in run.model.noises:
        if noise not in given:
            raise JaxdelayError(f"increments has nothing for the noise {noise}")
        arrays[noise] = _as_array(noise, given[noise], run)
    return arrays


def _as_array(noise: str, given: ArrayLike, run: Run) -> Floats:
    place = f"the increments of {noise}"
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise JaxdelayError(f"{place} must be an array of numbers") from None
    axes = run.model.equations.noise_axes(noise)
    if array.shape != (wanted := (run.paths, run.steps, *shape_of(axes))):
        names = ", ".join(["paths", "steps", *distinct_names(axes)])
        raise JaxdelayError(
            f"{place} have shape {array.shape}, not ({names}) = {wanted}"
        )
    if not np.isfinite(array).all():
        path, step, *_ = np.argwhere(~np.isfinite(array))[0]
        raise JaxdelayError(
            f"the increment of {noise} at path {path}, step {step} is not finite"
        )
    return array
