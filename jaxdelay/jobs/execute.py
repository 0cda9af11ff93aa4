"""Running a job over a design: units go out to workers, and boxes come into a sink."""

import collections
import contextlib
import functools
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxdelay.arrays.types import Values
from jaxdelay.engines import Offer
from jaxdelay.engines.protocol import Tile, Workload
from jaxdelay.ensemble.designs import Box, Design
from jaxdelay.ensemble.job import Description, Job
from jaxdelay.ensemble.measure import Control, Lanes
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.review.report import report_sweep
from jaxdelay.errors import JaxdelayError
from jaxdelay.files import PathLike
from jaxdelay.model.definition import FLAGS
from jaxdelay.progress import Advance, progress_bar
from jaxdelay.run import advice
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Attrs, Run
from jaxdelay.stores.sinks import InMemory, Schema, Sink
from jaxdelay.workers.cluster import Cluster, cluster_workers
from jaxdelay.workers.threads import local_workers
from jaxdelay.workers.units import Arrangement, Layout, Unit, arrange

_VARIABLES_PER_VALUE = 3  # a statistic has a mean, a spread and an error
_BYTES_PER_SAMPLE = 20  # a value, its copy in float64, and room to spare
_SMALL_DESIGN = 2**15  # points; its thresholds are worked out in one go


class Where(NamedTuple):
    """The arguments of a job that say where it runs and is kept, and what it shows."""

    store: PathLike | None = None
    cluster: object = None
    progress: bool | None = None


def execute(
    job: Job,
    run: Run,
    design: Design,
    attrs: Attrs,
    where: Where,
    coords: Values | None = None,
) -> xr.Dataset:
    """`coords` holds those of any dimensions that the job adds, apart from time."""
    schema = _schema(job, run, design, attrs, job.coords | (coords or {}))
    if where.store is not None:
        # Zarr is slow to import, and most runs do without it.
        from jaxdelay.stores.corrections import outdated_result

        outdated = outdated_result(where.store, schema, run, job.statistics)
        if outdated is not None:
            return outdated
    observed = tuple(each.of for each in job.statistics if each.of)
    if job.passes:
        advice.check_scheme(_as_stepped(job, run), design.spread(), observed)
    work = functools.partial(_moments_of, job)
    with contextlib.ExitStack() as stack:
        cluster = None
        if where.cluster is not None:
            cluster = stack.enter_context(cluster_workers(where.cluster, work))
        sink = stack.enter_context(_sink(job, run, schema, where.store, cluster))
        _require_room_for_quantiles(job, schema, sink.layout)
        label = attrs["job"] if job.main else job.statistics[0].kind.replace("_", " ")
        total = design.size * job.paths * job.cost
        advance = stack.enter_context(progress_bar(label, total, where.progress))
        workers = cluster or stack.enter_context(local_workers(work, advance))

        collector = _Collector(job, run, design, sink, advance)
        for unit, moments in workers.map(collector.units_to_do()):
            if cluster:  # local threads report as they go
                advance(unit.lanes.point_count * moments.paths * job.cost)
            collector.take(unit, moments)
        result = sink.result()
    report_sweep(job, run, design, collector.findings, result)
    return result


def _require_room_for_quantiles(job: Job, schema: Schema, layout: Layout) -> None:
    """They are exact, so each box keeps the value of every path until it is done."""
    if not job.quantiles:
        return
    per_path = (
        sum(math.prod(schema.shape(name)) for name in job.texts) // schema.design.size
    )
    needed = _BYTES_PER_SAMPLE * per_path * math.prod(layout.chunk) * job.paths
    if needed > free_memory():
        raise JaxdelayError(
            f"quantiles over {job.paths:,} paths need {needed / 1e9:,.1f} GB, more "
            "than is free. Use fewer paths, or fewer rows of any curve (save_every)"
        )


def _as_stepped(job: Job, run: Run) -> Run:
    """An invasion rate has a step of its own, and takes no notice of the scheme."""
    if job.main or job.exponents:
        return run
    return replace(run, scheme="euler").finer(round(run.dt / job.passes[0].plan.dt))


def _moments_of(job: Job, unit: Unit, control: Control) -> Moments:
    return job.moments(unit.lanes, control)


def _schema(job: Job, run: Run, design: Design, attrs: Attrs, coords: Values) -> Schema:
    variables, thresholds = job.variables(), run.model.thresholds
    others = [name for name in thresholds if job.texts.get(name) != name]
    if any("time" in variable.dims for variable in variables.values()):
        coords = coords | {"time": run.saved_times()}
    if clash := variables.keys() & coords.keys():
        raise JaxdelayError(
            f"'{clash.pop()}' names both a dimension and a part of the result; "
            "rename one"
        )
    for name in (*design.names, *others):
        if name in variables or name in coords:
            raise JaxdelayError(
                f"'{name}' names both a part of the result and a parameter or "
                "threshold; rename one"
            )
    for name in others:
        variables[name] = Description((), {"role": "threshold"})
    for flag in FLAGS:
        label = f"fraction of paths that {flag.replace('_', ' ')}"
        variables[flag] = Description((), {"long_name": label})
    lists = {
        "varied": json.dumps(design.names, ensure_ascii=False),
        "thresholds": json.dumps(list(thresholds), ensure_ascii=False),
    }
    return Schema(design, variables, coords, attrs | lists)


def _sink(
    job: Job,
    run: Run,
    schema: Schema,
    store: PathLike | None,
    cluster: Cluster[Unit, Moments] | None,
) -> contextlib.AbstractContextManager[Sink]:
    design = schema.design

    def rehearse(tile: Tile) -> None:
        first_point = design.points(tuple(slice(0, 1) for _ in design.shape))
        job.rehearse(Lanes(first_point, range(job.paths), tile))

    def arrangement() -> Arrangement:
        """A store that is resumed has its own, and does not ask."""
        numbers = sum(math.prod(schema.shape(name)) for name in job.variables())
        values = numbers // design.size // _VARIABLES_PER_VALUE + len(FLAGS)
        workload = Workload(design.size, job.paths, job.cost, job.lane_bytes, values)
        offer = cluster.offer if cluster else Offer.here(run.engine)
        return arrange(run.engine, offer, workload, rehearse, design.shape)

    if store is None:
        return contextlib.nullcontext(InMemory(schema, arrangement()))
    from jaxdelay.stores.store import open_store

    return open_store(store, schema, arrangement, run)


class _Collector:
    """Lists the units that a sink lacks, and puts their moments together into boxes."""

    def __init__(
        self, job: Job, run: Run, design: Design, sink: Sink, advance: Advance
    ) -> None:
        self._job = job
        self._model = run.model
        self._design = design
        self._sink = sink
        self._advance = advance
        self._begun: dict[str, Moments] = {}  # by box, whose slices have no hash
        # Over the points: the sum of each flag's fraction, and a count of each doubt.
        self.findings: collections.Counter[str] = collections.Counter()

    def units_to_do(self) -> Iterator[Unit]:
        job, layout = self._job, self._sink.layout
        for box in layout.boxes(self._design.shape):
            done = self._paths_done(box)
            self._advance(math.prod(_sides(box)) * done * job.cost)
            if done < job.paths:
                points = self._design.points(box)
                for paths in layout.parts(job.paths, done):
                    lanes = Lanes(points, paths, layout.tile, self._sink.engine)
                    yield Unit(box, lanes)

    def take(self, unit: Unit, moments: Moments) -> None:
        """Units come in the order of `units_to_do`, which fixes that of every sum."""
        if unit.lanes.paths.start:
            moments = self._begun.pop(str(unit.box)).merge(moments)
        if moments.paths < self._job.paths:
            self._begun[str(unit.box)] = moments
            self._sink.keep(unit.box, moments)
            return
        chunk = self._chunk(unit, moments)
        self._sink.write(unit.box, chunk)
        self._note(chunk)

    def _paths_done(self, box: Box) -> int:
        """Take up what an earlier run left of a box."""
        if chunk := self._sink.finished(box, [*self._job.variables(), *FLAGS]):
            self._note(chunk)
            return self._job.paths
        if moments := self._sink.partial(box):
            self._begun[str(box)] = moments
            return moments.paths
        return 0

    def _chunk(self, unit: Unit, moments: Moments) -> Columns:
        """The variables of a box, with its axes first and `diverged` last of all."""
        p, sides = {**self._model.parameters, **unit.lanes.points}, _sides(unit.box)
        with np.errstate(all="ignore"):
            variables = self._job.summarise(moments, p)
        chunk = {
            name: np.moveaxis(values, -1, 0).reshape((*sides, *values.shape[:-1]))
            for name, values in variables.items()
        }
        flags = {flag: moments.mean[flag].reshape(sides) for flag in FLAGS}
        return chunk | self._thresholds_on(unit.box) | flags

    def _thresholds_on(self, box: Box) -> Columns:
        if self._design.size > _SMALL_DESIGN:
            return self._work_out_thresholds(box)
        return {name: values[box] for name, values in self._all_thresholds.items()}

    @functools.cached_property
    def _all_thresholds(self) -> Columns:
        return self._work_out_thresholds(tuple(slice(None) for _ in self._design.shape))

    def _work_out_thresholds(self, box: Box) -> Columns:
        values = self._model.threshold_values(self._design.on(box))
        return {name: np.asarray(value) for name, value in values.items()}

    def _note(self, chunk: Columns) -> None:
        self.findings.update({flag: chunk[flag].sum() for flag in FLAGS})
        self.findings.update(self._job.doubts(chunk))


def _sides(box: Box) -> list[int]:
    return [side.stop - side.start for side in box]
