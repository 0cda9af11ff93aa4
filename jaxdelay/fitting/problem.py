"""A model, data and free parameters, checked once and ready to evaluate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.arrays.devices import precision
from jaxdelay.core.plan import Plan
from jaxdelay.engines import current_engine
from jaxdelay.engines.fused.idioms import LaneIdioms
from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting import inputs
from jaxdelay.fitting.arrays import Floats, Words
from jaxdelay.fitting.changes import Unscored
from jaxdelay.fitting.observations import Observed
from jaxdelay.fitting.particles import Filter, Filtered, Schedule
from jaxdelay.fitting.rows import Rows
from jaxdelay.fitting.space import Axis
from jaxdelay.fitting.transitions import Predicted, TransitionLikelihood, Transitions
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run
from jaxdelay.workers.threads import cores

TRANSITION = "transition likelihood"
FILTER = "particle filter"
NOISE_FREE = "noise-free likelihood"

_COPIES = 12  # of a particle that a fit may hold at once, over its threads
_MOST_BYTES = 2**36

Evaluation = Filtered | Predicted


@dataclass(frozen=True)
class Problem:
    run: Run
    method: str
    axes: tuple[Axis, ...]
    observed: Observed
    rows: Rows  # those that the likelihood scores
    t0: float
    kernel: Filter | TransitionLikelihood
    data: Schedule | Transitions  # the rows, as the kernel takes them
    notes: tuple[str, ...] = ()  # how the data were used
    doubts: tuple[str, ...] = ()  # the warnings raised about the data
    unscored: tuple[Unscored, ...] = ()
    history_columns: Mapping[str, str] = field(default_factory=dict)  # by state

    @property
    def plan(self) -> Plan:
        return self.kernel.plan

    @property
    def particles(self) -> int | None:
        if isinstance(self.kernel, Filter) and self.method == FILTER:
            return self.kernel.particles
        return None

    def with_particles(self, count: int) -> "Problem":
        if not isinstance(self.kernel, Filter) or self.method != FILTER:
            return self
        needed = _COPIES * count * self.plan.bytes_per_lane
        if needed > min(free_memory(), _MOST_BYTES):
            raise JaxdelayError(
                f"{count:,} particles, each with its history, do not fit in memory; "
                "use fewer"
            )
        return replace(self, kernel=replace(self.kernel, particles=count))

    def on_every_core(self) -> "Problem":
        """For one evaluation at a time. A fit has a thread on each core instead."""
        if not isinstance(self.plan.idioms, LaneIdioms):
            return self
        plan = replace(self.plan, idioms=LaneIdioms(cores()))
        return replace(self, kernel=replace(self.kernel, plan=plan))

    def with_precision(self, precision: str) -> "Problem":
        plan = replace(self.plan, precision=precision)
        return replace(self, kernel=replace(self.kernel, plan=plan))

    def values_at(self, z: Floats) -> dict[str, float]:
        """The free parameters at a point of the search."""
        pairs = zip(self.axes, z, strict=True)
        return {axis.name: axis.reachable_value(place) for axis, place in pairs}

    def arguments(
        self, values: Mapping[str, ArrayLike], words: Words | Array
    ) -> tuple[object, ...]:
        """The kernel's arguments. `values` replaces parameters or starting states."""
        model, dtype = self.run.model, self.plan.dtype
        p: dict[str, ArrayLike] = dict(model.parameters)
        for name, value in values.items():
            p[inputs.parameter_of(model, name)] = value
        for name, value in p.items():
            if not isinstance(value, Array):
                p[name] = np.asarray(value, dtype)
        data = jax.tree.map(
            lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else np.int32),
            self.data,
        )
        return (p, data) if self.method == TRANSITION else (p, words, data)

    def evaluate(self, values: Mapping[str, float], words: Words) -> Evaluation:
        with precision(self.plan.precision):
            arguments = self.arguments(values, words)
            result: Evaluation = current_engine().run(
                self.kernel, *arguments, one_loop=False
            )
        return result
