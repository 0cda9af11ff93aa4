"""Following the particles themselves: through the data, or freely beyond them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.settings import job_rules
from jaxdelay.arrays.types import Function, Named, Tree
from jaxdelay.core.dimensions import Axes, Key, shape_of, size_of
from jaxdelay.core.memory import Memory
from jaxdelay.engines import current_engine
from jaxdelay.fitting.arrays import Floats, Words
from jaxdelay.fitting.particles import Carry, Filter, Schedule, Swarm, Turn, View
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.setting import Setting
from jaxdelay.jobs.simulate import curves_of
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import RESERVED, Definition

_LARGEST_DEFINITION = 10_000  # elements; a larger one is a step on the way to others


class Quantity(NamedTuple):
    name: str
    function: Function  # of (t, x, past, p)
    axes: Axes


class Shown(NamedTuple):
    """Arrays over (row, any axes of their own, particle)."""

    values: list[Array]  # by quantity
    arguments: list[list[Array]]  # by observation: those of its law, or its state
    terms: Array  # each row's log-likelihood, if the particles are weighed


@dataclass(frozen=True)
class Following:
    """A kernel. Exact observations hold their states to the data while it `weighs`."""

    filter: Filter
    quantities: tuple[Quantity, ...]
    kept: int  # about so many particles are shown at each row, all of equal weight
    weighs: bool = True

    def __call__(
        self, p: Named, words: Array, rows: Schedule, start: Swarm | None = None
    ) -> tuple[Carry, Shown]:
        memory, carry = self.filter.begin(p, words, rows)
        if start is not None:
            memory, carry = self._resume(p, carry.swarm, start)

        def take_row(carry: Carry, turn: Turn) -> tuple[Carry, Shown]:
            view = self.filter.look(memory, p, words, carry, turn)
            term = memory.zero
            if self.weighs:
                view = self._pinned(view, turn.row)
                carry, term, _ = self.filter.weigh(view, carry, turn)
            else:
                carry = self.filter.unweighed(view.swarm)
            return carry, self._show(view, carry.parents, term)

        return lax.scan(take_row, carry, self.filter.turns(words, rows))

    def _resume(self, p: Named, fresh: Swarm, start: Swarm) -> tuple[Memory, Carry]:
        """The sums over the rings are made anew, since the parameters may be new."""
        drawn = fresh.drawn | start.drawn
        memory = Memory(self.filter.plan, p | drawn, (self.filter.particles,))
        record = memory.resume(start.state.record.rings, start.state.n)
        state = start.state._replace(record=jax.tree.map(memory.on_lanes, record))
        return memory, self.filter.unweighed(start._replace(state=state, drawn=drawn))

    def _exact_places(self) -> dict[int, tuple[str, tuple[int, ...]]]:
        """By observation: the state that it gives exactly, and the place in it."""
        places = {}
        for position, observation in enumerate(self.filter.observations):
            if observation.state:
                key = Key.of(observation.state)
                axes = self.filter.plan.equations.axes[key.name]
                place = (
                    np.unravel_index(key.place_in(axes), shape_of(axes)) if axes else ()
                )
                places[position] = key.name, tuple(map(int, place))
        return places

    def _pinned(self, view: View, row: Schedule) -> View:
        def pin(x: Named) -> Named:
            x = dict(x)
            for position, (state, place) in self._exact_places().items():
                value, whole = (
                    row.values[position],
                    view.memory.on_lanes(x[state], state),
                )
                given = jnp.where(jnp.isnan(value), whole[place], value)
                x[state] = whole.at[place].set(given)
            return x

        state = view.swarm.state._replace(x=pin(view.swarm.state.x))
        now = view.now._replace(x=pin(view.now.x))
        return view._replace(swarm=view.swarm._replace(state=state), now=now)

    def _show(self, view: View, parents: Array, term: Array) -> Shown:
        chosen = parents[:: math.ceil(self.filter.particles / self.kept)]

        def of_chosen(value: Array, axes: Axes = ()) -> Array:
            shape = (*shape_of(axes), self.filter.particles)
            return jnp.broadcast_to(value, shape)[..., chosen]

        def every_quantity(*point: Tree) -> list[Array]:
            return [quantity.function(*point) for quantity in self.quantities]

        values = view.memory.call(every_quantity, *view.now, view.memory.p)
        arguments = list(view.arguments)
        for position, (state, place) in self._exact_places().items():
            arguments[position] = [view.now.x[state][place]]
        pairs = zip(values, self.quantities, strict=True)
        return Shown(
            [of_chosen(value, quantity.axes) for value, quantity in pairs],
            jax.tree.map(of_chosen, arguments),
            term,
        )


class Follower(NamedTuple):
    """A problem for the filter, with the quantities to show of its particles."""

    problem: Problem
    quantities: tuple[Quantity, ...]

    @classmethod
    def of(
        cls, setting: Setting, keep: Sequence[str] | str | None = None
    ) -> "Follower":
        """By default it shows every state and definition."""
        model, curves = curves_of(
            setting.model, _everything(setting.model) if keep is None else keep
        )
        problem = replace(setting, model=model).problem_again(following=True)
        quantities = [Quantity(c.name, c.of, c.axes) for c in curves if c.of]
        return cls(problem, tuple(quantities))

    @property
    def filter(self) -> Filter:
        assert isinstance(self.problem.kernel, Filter)
        return self.problem.kernel

    @property
    def values_per_row(self) -> int:
        laws = sum(len(each.arguments) + 1 for each in self.filter.observations)
        return laws + sum(size_of(quantity.axes) for quantity in self.quantities)

    def run(
        self,
        values: Mapping[str, float],
        words: Words,
        kept: int,
        weighs: bool = True,
        start: Swarm | None = None,
    ) -> tuple[Carry, Shown]:
        """At these values of the free parameters. The results are NumPy's arrays."""
        supply = self.problem.plan.equations.supplies.supply
        quantities = tuple(
            q._replace(function=supply(q.function)) for q in self.quantities
        )
        kernel = Following(self.filter, quantities, kept, weighs)
        with precision(self.problem.plan.precision), job_rules():
            arguments = *self.problem.arguments(values, words), start
            result = current_engine().run(kernel, *arguments, one_loop=False)
            on_host: tuple[Carry, Shown] = jax.device_get(result)
        return on_host

    def observations(
        self, shown: Shown, rng: np.random.Generator, copies: int = 1
    ) -> dict[str, Floats]:
        """By column: draws over (row, particle)."""
        drawn = {}
        for each, arguments in zip(
            self.filter.observations, shown.arguments, strict=True
        ):
            repeated = np.tile(arguments, copies).astype(float)
            drawn[str(each.column)] = (
                each.scoring.draw(rng, repeated) if each.law else repeated[0]
            )
        return drawn


def _everything(model: Definition) -> list[str]:
    vocabulary = Vocabulary(model)
    others = [
        name
        for name in vocabulary.quantities
        if name not in (*model.states, *model.thresholds, *RESERVED)
        and size_of(vocabulary.scope.axes_of(name)) <= _LARGEST_DEFINITION
    ]
    return [*model.states, *others]
