"""Finding the hill by iterated filtering: IF2, of Ionides and others (2015).

Each particle has parameters of its own, which take a small random step at every row.
Resampling then draws them towards the data within a single pass, where CMA-ES learns
one number from it. The steps shrink from pass to pass.

A pass ends with parameters that suit its last rows. So the estimate is their mean over
the rows and the later passes, which stays near the top while the steps are still large.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.types import Named
from jaxdelay.core.uses import Uses, names, union
from jaxdelay.engines import current_engine
from jaxdelay.fitting import inputs
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.evaluating import stream
from jaxdelay.fitting.observations import dependence
from jaxdelay.fitting.particles import Carry, Filter, Schedule, Turn
from jaxdelay.fitting.problem import FILTER, Problem
from jaxdelay.fitting.space import Axis
from jaxdelay.fitting.surface import IMPOSSIBLE, ITERATING
from jaxdelay.workers.crew import Crew, Shipped

# All the searches take the first passes, and then the better half go on. They get more
# particles, since a small swarm drifts by chance wherever a row leaves few parents.
PARTICLES, _LATER_PARTICLES = 1000, 8000
_FIRST_PASSES, PASSES = 5, 15
_WORK = 5e7  # the particle-steps of a later pass, at most

_FEWEST_ROWS, _FEWEST_FREE = 100, 3
# How far a coordinate wanders over all the rows, in the first pass and in the last.
_FIRST_WALK, _LAST_WALK = 1.0, 0.3
_STARTING_SHARE = 0.3  # of that: the one step of a parameter that sets only the start
_WORST_ROW = -1000  # what a row that no particle explains adds to a pass's score


def suits(problem: Problem) -> bool:
    """Whether a pass has rows enough to learn from, and parameters may change in it.

    They may not if they shape a running sum: a window, a queue or a change(...).
    """
    eq = problem.plan.equations
    sums = [eq.structure.reads[read.name] for read in eq.integrals]
    sums += [eq.structure.bounds[flow.delay] for flow in eq.flows if flow.delay]
    fixed = names(union([*sums, dependence(problem.observed).of_changes]), "p")
    return (
        problem.method == FILTER
        and len(problem.rows.times) >= _FEWEST_ROWS
        and _wanders(problem).sum() >= _FEWEST_FREE
        and not set(fixed) & set(_parameters(problem))
    )


def _parameters(problem: Problem) -> tuple[str, ...]:
    return tuple(inputs.parameter_of(problem.run.model, a.name) for a in problem.axes)


def _wanders(problem: Problem) -> Floats:
    """1 for each free parameter, but 0 for one that sets only the start."""
    eq = problem.plan.equations
    structure = eq.structure
    later: list[Uses] = [structure.coefficients, *structure.reads.values()]
    later += [*structure.triggers.values(), dependence(problem.observed).inputs]
    later += [eq.trace(f.intensity, f.name).uses for f in eq.flows if f.intensity]
    used = names(union(later), "p")
    return np.array([name in used for name in _parameters(problem)], float)


class _Ending(NamedTuple):
    """Of a pass. Each but the last has a number for each coordinate."""

    mean: Array  # at the last row
    spread: Array
    average: Array  # over the rows
    score: Array  # the log-likelihood of the model with wandering parameters


@dataclass(frozen=True)
class _Pass:
    filter: Filter
    axes: tuple[Axis, ...]
    parameters: tuple[str, ...]

    def __call__(
        self, p: Named, words: Array, rows: Schedule, start: Array, step: Array
    ) -> _Ending:
        """`start` holds the mean and the spread. Coordinates lie on the last axis."""
        shape = len(self.axes), self.filter.particles
        key = jax.random.wrap_key_data(~words, impl="threefry2x32")

        def scatter(size: Array, number: Array | int) -> Array:
            key_here = jax.random.fold_in(key, number)
            unit = jax.random.uniform(key_here, shape, jnp.float32, -(3**0.5), 3**0.5)
            return size[:, None] * unit

        z = start[0][:, None] + scatter(start[1], len(rows.step))
        memory, carry = self.filter.begin(p, words, rows, self._values(z))

        def take_row(
            state: tuple[Carry, Array], turn: Turn
        ) -> tuple[tuple[Carry, Array], list[Array]]:
            carry, z = state
            z += scatter(step, turn.number)
            view = self.filter.look(memory, p, words, carry, turn, self._values(z))
            carry, term, _ = self.filter.weigh(view, carry, turn)
            z = z[:, carry.parents]
            return (carry, z), [z.mean(1), jnp.maximum(term, _WORST_ROW)]

        turns = self.filter.turns(words, rows)
        (_, z), by_row = lax.scan(take_row, (carry, z), turns)
        means, terms = by_row
        return _Ending(z.mean(1), z.std(1), means.mean(0), terms.sum())

    def _values(self, z: Array) -> Named:
        every = zip(self.parameters, self.axes, z, strict=True)
        return {name: axis.traced_value(place) for name, axis, place in every}


class _Order(NamedTuple):
    """One pass of one search."""

    search: int
    number: int
    mean: Floats
    spread: Floats


def _run_pass(shipped: Shipped[Problem], order: _Order) -> Floats:
    """The rows are those of `_Ending`."""
    problem = shipped.value
    assert isinstance(problem.kernel, Filter)
    kernel = _Pass(problem.kernel, problem.axes, _parameters(problem))
    walk = np.geomspace(_FIRST_WALK, _LAST_WALK, PASSES)[order.number]
    wanders = _wanders(problem)
    step = wanders * walk / len(problem.rows.times) ** 0.5
    spread = np.where(wanders, order.spread, _STARTING_SHARE * walk)
    words = stream(problem.run.seed, (ITERATING, order.search, order.number))
    dtype = problem.plan.dtype
    with precision(problem.plan.precision):
        start = np.array([order.mean, spread], dtype)
        arguments = *problem.arguments({}, words), start, step.astype(dtype)
        ending = current_engine().run(kernel, *arguments, one_loop=False)
    return np.array(np.broadcast_arrays(*ending), float)


def iterate(
    problem: Problem,
    starts: list[Floats],
    particles: int | None,
    crew: Crew,
    watch: Callable[[list[Floats]], object],
) -> list[Floats]:
    """The ends of the better searches, with at most so many particles.

    `watch` gets their estimates after each pass, the most promising first.
    """
    steps = problem.run.steps + len(problem.rows.times) * problem.plan.recorded / 8
    later = int(np.clip(_WORK / steps, PARTICLES, _LATER_PARTICLES))
    counts = [min(count, particles or count) for count in (PARTICLES, later)]
    stages = [Shipped(problem.with_particles(count)) for count in counts]
    first_spread = np.full(len(problem.axes), _STARTING_SHARE * _FIRST_WALK)
    orders = [_Order(n, 0, start, first_spread) for n, start in enumerate(starts)]
    averages: list[list[Floats]] = [[] for _ in starts]
    scores: list[list[float]] = [[] for _ in starts]
    for number in range(1, PASSES + 1):
        is_later = number > _FIRST_PASSES
        run_pass = functools.partial(_run_pass, stages[is_later])
        endings = list(crew.map(f"pass by {counts[is_later]}", run_pass, orders))
        for place, (mean, spread, average, score) in enumerate(endings):
            search = orders[place].search
            orders[place] = _Order(search, number, mean, spread)
            averages[search].append(average)
            scores[search].append(np.nan_to_num(score[0], nan=IMPOSSIBLE))
        recent = max(number - _FIRST_PASSES - 1, 1) if is_later else (number + 1) // 2
        orders.sort(key=lambda order: -np.median(scores[order.search][-recent:]))
        if number == _FIRST_PASSES:
            orders = orders[: max((len(orders) + 1) // 2, 2)]
        ends = [np.mean(averages[o.search][-recent:], axis=0) for o in orders]
        watch(ends)
    return ends
