"""Sample paths."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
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
from jaxdelay.ensemble.designs import Design, Vary, design_for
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
_ONE_POINT = Design({})


def simulate(
    model: Model | str,
    vary: Vary = None,
    *,
    keep: Sequence[str] | str | None = None,
    increments: Mapping[str, ArrayLike] | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Simulate sample paths.

    Args:
        model: A model, a built-in name or a path.
        vary: Scenarios, as for `sweep`: values by parameter, or by state for its start.
            Each has the same noise, and pictures lay them over one another.
        keep: The states, definitions and series to save; by default the states.
        increments: Your own Brownian increments in place of the seed's, as {noise:
            array of (paths, steps)}. Each is W(t + dt) - W(t), with the variance dt.
            An array of noises has its own axes after those.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial, t_end, dt, scheme, theta, max_delay, paths,
            seed, precision, save_every and engine.

    Returns:
        Each state with dimensions (path, time) and then its own, and `went_negative`
        and `diverged` for each path. Those of `vary` come first, with I(0) for the
        start of I.

    >>> run = jd.simulate("svir", params={"sigma3": 0.5}, t_end=10, paths=100)
    >>> run["I"].shape
    (100, 1001)
    """
    if isinstance(increments, Mapping) and increments and options.get("paths") is None:
        first = next(iter(increments.values()))
        options["paths"] = len(np.atleast_2d(first))
    run = resolve(model, options, without=("burn_in",))
    given = None if increments is None else _checked(increments, run)
    run, design = design_for(run, vary, options.get("params"))
    design = replace(design, spellings={})  # the state's own name is taken
    run, curves = kept(run, keep)
    plan_for(run, design.spread())  # which refuses bad input before any advice is given
    advice.check_scheme(run, design.spread(), tuple(c.of for c in curves if c.of))
    result = sample_paths(run, given, progress, curves, design)
    report_simulation(run, design, result, given)
    return result


def scenarios_of(run: xr.Dataset) -> Iterator[tuple[dict[str, float], xr.Dataset]]:
    """The values that a result or a slice of one varies, with the paths at each."""
    varied = [n for n in json.loads(run.attrs.get("varied", "[]")) if n in run.coords]
    dims = [dim for dim in (*varied, "point") if dim in run.dims]
    for index in np.ndindex(*(run.sizes[dim] for dim in dims)):
        part = run.isel(dict(zip(dims, index, strict=True)))
        yield {name: float(part[name]) for name in varied}, part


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
    design: Design = _ONE_POINT,
) -> xr.Dataset:
    """The result of `simulate`, with no checks and no warnings."""
    curves = curves or kept(run)[1]
    if clash := {each.name for each in curves} & set(design.names):
        raise JaxdelayError(f"{min(clash)} is varied, so leave it out of keep")
    rows = math.ceil(run.steps / run.stride) + 1
    whole = Pass.of(run, curves, design.spread(), run.stride)
    lane_bytes, values = whole.plan.bytes_per_lane, rows * whole.values_per_row
    # Every path is kept, so scenarios take turns, in one kernel and in its usual tiles.
    workload = Workload(1, run.paths, whole.cost, lane_bytes, values)

    def lanes_at(index: tuple[int, ...], paths: range, tile: Tile) -> Lanes:
        point = design.point_at(index)
        return Lanes({name: np.array([point[name]]) for name in point}, paths, tile)

    def rehearse_on(tile: Tile) -> None:
        first = (0,) * len(design.shape)
        rehearse(whole, lanes_at(first, range(run.paths), tile), increments)

    engine, layout = arrange(run.engine, Offer.here(run.engine), workload, rehearse_on)
    _require_memory(run, design.size * run.paths, rows, values, layout)
    ensemble = (*design.shape, run.paths)
    arrays: Values = {
        each.name: np.empty((*ensemble, rows, *shape_of(each.axes)), run.precision)
        for each in curves
    }
    arrays |= {flag: np.empty(ensemble, bool) for flag in FLAGS}

    def fill(unit: tuple[tuple[int, ...], range], control: Control) -> None:
        index, paths = unit
        lanes = lanes_at(index, paths, layout.tile)._replace(engine=engine)
        measured = measure(whole, lanes, control, increments)
        for name, column in (measured.values | measured.flags).items():
            by_path = np.moveaxis(column[..., 0, :], -1, 0)
            arrays[name][index][paths.start : paths.stop] = by_path

    units = itertools.product(np.ndindex(design.shape), layout.parts(run.paths))
    work = design.size * run.paths * whole.cost
    with (
        progress_bar("simulate", work, progress) as advance,
        local_workers(fill, advance) as workers,
    ):
        for _ in workers.map(units):
            pass

    attrs = run.attrs("simulate", engine=engine, varied=design.names or None)
    if increments is not None:
        attrs["noise_stream"] = "the caller's increments"
    return _dataset(run, design, curves, arrays).assign_attrs(attrs)


def _dataset(
    run: Run, design: Design, curves: tuple[Statistic, ...], arrays: Values
) -> xr.Dataset:
    eq, ensemble = run.model.equations, (*design.dims, "path")
    roles = dict.fromkeys(eq.totals, "running total")
    roles |= dict.fromkeys(eq.regimes, "regime")
    coords = design.coords | {"path": np.arange(run.paths), "time": run.saved_times()}
    data = {}
    for each in curves:
        role = {"role": roles[each.name]} if each.name in roles else {}
        data[each.name] = (*ensemble, *dims_of(each)), arrays[each.name], role
        coords |= coordinates(each.axes)
    data |= {flag: (ensemble, arrays[flag], {}) for flag in FLAGS}
    return xr.Dataset(data, coords)


def _require_memory(
    run: Run, paths: int, rows: int, values: int, layout: Layout
) -> None:
    threads = min(cores(), math.ceil(paths / layout.part))
    at_work = _COPIES_AT_WORK * max(layout.part, layout.tile.paths) * threads
    per_path = values * np.dtype(run.precision).itemsize
    needed = (paths + at_work) * per_path
    needed += _BYTES_PER_PATH * paths + _BYTES_PER_ROW * rows
    free = free_memory()
    if needed > _MEMORY_SHARE * free:
        raise JaxdelayError(
            f"{paths:,} paths of {rows:,} rows need {needed / 1e9:,.1f} GB, and "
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
