"""Statistics over many paths, at many points."""

import collections
import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxdelay.core.model import FLAGS, Model
from jaxdelay.ensemble import layout
from jaxdelay.ensemble.cluster import cluster_workers
from jaxdelay.ensemble.designs import Design, design_for
from jaxdelay.ensemble.job import Job, Unit, Variable
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns
from jaxdelay.ensemble.review.audit import audit
from jaxdelay.ensemble.review.report import cause_at, report_paths
from jaxdelay.ensemble.sinks import Box, InMemory, Schema, Sink
from jaxdelay.ensemble.statistics import compile_statistics, named
from jaxdelay.ensemble.workers import local_workers
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.resolve import Run, resolve


def sweep(
    model: Model | str,
    vary: Any = None,
    stats: Mapping[str, str] | Sequence[str] | str | None = None,
    *,
    store: PathLike | None = None,
    cluster: Any = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Statistics at every point of a design, on the same noise, without storing paths.

    Args:
        model: A model, a built-in name or a path.
        vary: A grid, as {parameter: values}; or a table of points, as a DataFrame or a CSV file.
            Without it, the statistics are those of one ensemble.
        stats: Texts by name: mean, var, min, max, final, growth or curve of an expression, or
            invasion_rate(). The default is the mean of each state.
        store: A Zarr store to fill or resume.
        cluster: A Dask client or cluster, or a scheduler's address.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.
        **options: Any run options.

    Returns:
        For each statistic NAME, also NAME_sd and NAME_se; the model's thresholds; and the fractions
        `went_negative` and `diverged`.

    >>> grid = jd.sweep("svir", {"beta1": [8, 16], "tau1": [0.5, 1, 2]}, {"level": "mean(I)"}, t_end=10)
    >>> grid["level"].dims
    ('beta1', 'tau1')
    """
    run = resolve(model, options)
    design, texts = (
        design_for(run.model, vary, options.get("params")),
        named(stats, run.model),
    )
    extended, statistics = compile_statistics(run.model, texts)
    run = replace(run, model=extended)
    job = Job.build(run, design, statistics, texts)
    return execute(
        job, run, design, run.attrs("sweep", stats=texts), {}, store, cluster, progress
    )


def execute(
    job: Job,
    run: Run,
    design: Design,
    attrs: dict[str, Any],
    coords: dict[str, Any],
    store: PathLike | None,
    cluster: Any,
    progress: bool | None,
) -> xr.Dataset:
    """Run a job over a design. `coords` holds those of any dimensions that the job adds, but time."""
    schema = _schema(job, run, design, attrs, coords)
    paths, cost = job.paths, sum(one.cost for one in job.passes)
    values = (
        sum(
            math.prod(schema.shape(name)[len(design.shape) :])
            for name in job.variables()
        )
        // 3
        + 2
    )
    if store is not None:
        from jaxdelay.ensemble.corrections import outdated_result

        if (old := outdated_result(store, schema, run, job.statistics)) is not None:
            return old
    as_stepped = (
        run if job.main else replace(run, scheme="euler").finer(job.invasions[0].split)
    )
    advice.check_scheme(as_stepped, design.spread())
    with contextlib.ExitStack() as stack:
        remote = (
            None
            if cluster is None
            else stack.enter_context(cluster_workers(cluster, job))
        )

        def choose_layout() -> layout.Layout:
            found = remote.hardware if remote else layout.local_hardware()
            return layout.choose(
                design.shape, paths, cost, job.lane_bytes, values, found.cpu, found
            )

        if store is None:
            sink: Sink = InMemory(schema, choose_layout())
        else:
            from jaxdelay.ensemble.store import open_store

            sink = stack.enter_context(open_store(store, schema, choose_layout, run))
        label = attrs["job"] if job.main else "invasion rate"
        advance = stack.enter_context(
            progress_bar(label, math.prod(design.shape) * paths * cost, progress)
        )
        workers = remote or stack.enter_context(local_workers(job, advance))
        findings: collections.Counter[str] = collections.Counter()
        begun: dict[str, Moments] = {}
        thresholds = _thresholds(run.model, design)

        def note(chunk: Columns) -> None:
            findings.update({flag: chunk[flag].sum() for flag in FLAGS})
            findings.update(job.doubts(chunk))

        def units() -> Iterator[Unit]:
            for box in sink.layout.boxes(design.shape):
                size = math.prod(side.stop - side.start for side in box)
                if chunk := sink.finished(box, [*job.variables(), *FLAGS]):
                    note(chunk)
                    advance(size * paths * cost)
                    continue
                first = 0
                if moments := sink.partial(box):
                    begun[str(box)], first = moments, moments.paths
                    advance(size * first * cost)
                points = design.points(box)
                yield from (
                    Unit(box, points, part, sink.layout.tile)
                    for part in sink.layout.parts(paths, first)
                )

        for unit, moments in workers.map(units()):
            if cluster is not None:
                advance(moments.mean["diverged"].size * moments.paths * cost)
            moments = (
                begun.pop(str(unit.box)).merge(moments) if unit.paths.start else moments
            )
            if moments.paths < paths:
                begun[str(unit.box)] = moments
                sink.keep(unit.box, moments)
            else:
                chunk = _chunk(job, run, unit, moments, thresholds(unit.box))
                sink.write(unit.box, chunk)
                note(chunk)
        result = sink.result()
    _report(job, run, design, findings, result)
    return result


def _schema(
    job: Job, run: Run, design: Design, attrs: dict[str, Any], coords: dict[str, Any]
) -> Schema:
    variables = job.variables()
    if any("time" in variable.dims for variable in variables.values()):
        coords = coords | {"time": run.saved_times()}
    for name in (*design.values, *run.model._thresholds):
        if name in variables or name in coords:
            raise JaxdelayError(
                f"'{name}' names both a part of the result and a parameter or threshold; rename one"
            )
    variables |= {
        name: Variable((), {"role": "threshold"}) for name in run.model._thresholds
    }
    variables |= {
        flag: Variable(
            (), {"long_name": f"fraction of paths that {flag.replace('_', ' ')}"}
        )
        for flag in FLAGS
    }
    lists: dict[str, Mapping[str, object]] = {
        "varied": design.values,
        "thresholds": run.model._thresholds,
    }
    return Schema(
        design,
        variables,
        coords,
        attrs | {k: json.dumps(list(v), ensure_ascii=False) for k, v in lists.items()},
    )


def _chunk(
    job: Job, run: Run, unit: Unit, moments: Moments, thresholds: Columns
) -> Columns:
    """The variables of a box, with its axes first. `diverged` comes last: in a store it marks the box done."""
    p, shape = (
        {**run.model.parameters, **unit.values},
        [side.stop - side.start for side in unit.box],
    )
    with np.errstate(all="ignore"):
        columns = job.summarise(moments, p)
    chunk = {
        name: np.moveaxis(v, -1, 0).reshape((*shape, *v.shape[:-1]))
        for name, v in columns.items()
    }
    return (
        chunk | thresholds | {flag: moments.mean[flag].reshape(shape) for flag in FLAGS}
    )


def _thresholds(model: Model, design: Design) -> Callable[[Box], Columns]:
    """The thresholds on a box. Those of a small design are worked out in one go."""
    spread = design.spread()

    def on(box: Box) -> Columns:
        values = {
            name: np.broadcast_to(v, design.shape)[box] for name, v in spread.items()
        }
        return {
            name: np.asarray(value) for name, value in model.thresholds(values).items()
        }

    if math.prod(design.shape) > 2**15:
        return on
    whole = on(tuple(slice(None) for _ in design.shape))
    return lambda box: {name: values[box] for name, values in whole.items()}


def _report(
    job: Job,
    run: Run,
    design: Design,
    findings: collections.Counter[str],
    result: xr.Dataset,
) -> None:
    points, cause = math.prod(design.shape), None
    if job.main:
        audit(run, design.spread(), job.main.statistics)
    if findings["diverged"] and job.main:
        worst = np.unravel_index(np.argmax(result["diverged"].values), design.shape)
        point = design.points(tuple(slice(index, index + 1) for index in worst))
        cause = cause_at(run, {name: float(value[0]) for name, value in point.items()})
    elif findings["diverged"]:
        cause = (
            "The disease-free process overflows or is undefined; simulate it to see why"
        )
    shares = [findings.pop(flag) / points for flag in FLAGS]
    report_paths(run, shares, cause, statistics=True)
    for message, count in findings.items():
        if count:
            warn(
                f"at {count:,} of {points:,} points, {message}"
                if points > 1
                else message
            )
