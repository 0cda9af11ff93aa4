"""What each kind of statistic means, and how it accumulates along a path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Function, Named, Tree, Value, Values
from jaxdelay.core import ring
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.memory import Memory
from jaxdelay.core.ring import Position
from jaxdelay.core.stepping import State, Tally
from jaxdelay.ensemble.recorder import CURVE, Statistic

_NEVER = np.iinfo(np.int32).max  # a step


class Sum(NamedTuple):
    """A block's plain sum, folded into Kahan's compensated total.

    Float32 then stays accurate over 10^9 steps.
    """

    block: Array
    total: Array
    lost: Array

    @classmethod
    def empty(cls, like: Array) -> "Sum":
        zero = jnp.zeros_like(like)
        return cls(zero, zero, zero)

    def plus(self, value: Array) -> "Sum":
        return self._replace(block=self.block + value)

    def folded(self) -> "Sum":
        addend = self.block - self.lost
        total = self.total + addend
        return Sum(jnp.zeros_like(total), total, (total - self.total) - addend)


class _Spread(NamedTuple):
    """Moments about the first value, so that a large mean does not cancel them."""

    first: Array
    deviations: Sum
    squares: Sum

    @classmethod
    def starting_at(cls, value: Array) -> "_Spread":
        return cls(value, Sum.empty(value), Sum.empty(value))

    def plus(self, value: Array) -> "_Spread":
        deviation = value - self.first
        squares = self.squares.plus(deviation**2)
        return _Spread(self.first, self.deviations.plus(deviation), squares)


def _mean(tally: Sum, last: Array, steps: Array, dt: float) -> Array:
    return tally.total / steps


def _variance(tally: _Spread, last: Array, steps: Array, dt: float) -> Array:
    mean_square = tally.squares.total / steps
    return jnp.maximum(mean_square - (tally.deviations.total / steps) ** 2, 0)


def _growth(first: Array, last: Array, steps: Array, dt: float) -> Array:
    """log(last/first) per unit time.

    Near the smallest number, steps flush to zero and a decay stalls. That gives NaN,
    and not a slow decay.
    """
    finfo = np.finfo(last.dtype)
    floor = float(finfo.tiny / finfo.eps)
    change = jnp.log(last) - jnp.log(first)
    return jnp.where((first > floor) & (last > floor), change, jnp.nan) / (steps * dt)


def _the_tally(tally: Array, last: Array, steps: Array, dt: float) -> Array:
    return tally


def _the_last(tally: None, last: Array, steps: Array, dt: float) -> Array:
    return last


def _total(tally: tuple[Array, Sum], last: Array, steps: Array, dt: float) -> Array:
    """The trapezoid rule."""
    first, later = tally
    return (later.total + (first - last) / 2) * dt


class Timed(NamedTuple):
    """A value, for the kinds that need to know when it is taken."""

    value: Array
    n: Array  # the step
    asked: Position | None  # the step that at(f, time) asks for


def _share_at_its_time(now: Timed) -> Array:
    """The value is linear between steps."""
    assert now.asked is not None
    whole, part = now.asked
    weight = jnp.where(now.n == whole, 1 - part, jnp.where(now.n == whole + 1, part, 0))
    return jnp.where(weight > 0, weight * now.value, 0)


def _highest(tally: tuple[Array, Array], now: Timed) -> tuple[Array, Array]:
    """The greatest value so far, and the first step that had it."""
    value, n = tally
    return jnp.maximum(value, now.value), jnp.where(now.value > value, now.n, n)


def _time_of_highest(
    tally: tuple[Array, Array], last: Timed, steps: Array, dt: float
) -> Array:
    value, n = tally
    return jnp.where(jnp.isnan(value), value, n.astype(value.dtype) * dt)


def _step_if_true(now: Timed) -> Array:
    return jnp.where(now.value != 0, now.n, _NEVER)


def _first_time(n: Array, last: Timed, steps: Array, dt: float) -> Array:
    return jnp.minimum(n, last.n).astype(last.value.dtype) * dt


class Kind(NamedTuple):
    # The tally, from the value at burn_in.
    start: Callable[[Value], Tally]
    # Takes in the value after each step, if the kind needs those.
    step: Callable[[Tally, Value], Tally] | None
    # The statistic, from the tally, the last value, the number of steps and dt.
    finish: Callable[[Tally, Value, Array, float], Array]
    # Whether each of those values comes as a `Timed`.
    is_timed: bool = False
    # Whether it moves by whole steps, and so has no derivative.
    jumps: bool = False


KINDS = {
    "mean": Kind(Sum.empty, Sum.plus, _mean),
    "var": Kind(_Spread.starting_at, _Spread.plus, _variance),
    "min": Kind(lambda value: jnp.full_like(value, jnp.inf), jnp.minimum, _the_tally),
    "max": Kind(lambda value: jnp.full_like(value, -jnp.inf), jnp.maximum, _the_tally),
    "final": Kind(lambda value: None, None, _the_last),
    "growth": Kind(lambda value: value, None, _growth),
    "total": Kind(
        start=lambda value: (value, Sum.empty(value)),
        step=lambda tally, value: (tally[0], tally[1].plus(value)),
        finish=_total,
    ),
    "at": Kind(
        start=_share_at_its_time,
        step=lambda tally, now: tally + _share_at_its_time(now),
        finish=_the_tally,
        is_timed=True,
    ),
    "time_of_max": Kind(
        start=lambda now: (now.value, jnp.broadcast_to(now.n, now.value.shape)),
        step=_highest,
        finish=_time_of_highest,
        is_timed=True,
        jumps=True,
    ),
    "first_time": Kind(
        start=_step_if_true,
        step=lambda n, now: jnp.minimum(n, _step_if_true(now)),
        finish=_first_time,
        is_timed=True,
        jumps=True,
    ),
}


def observe(memory: Memory, functions: Sequence[Function], state: State) -> list[Array]:
    """The values of functions of (t, x, past, p) at a state."""

    def every_function(*args: Tree) -> list[Value]:
        return [function(*args) for function in functions]

    past = memory.peek(state.record, state.n, state.x)
    values = memory.call(every_function, memory.time(state.n), state.x, past, memory.p)
    return list(values)


Tallies = dict[str, Tally]  # by statistic


class Reducer:
    """The recorder of a list of statistics."""

    def __init__(self, memory: Memory, statistics: tuple[Statistic, ...]) -> None:
        self._memory = memory
        self._curves = [s for s in statistics if s.kind == CURVE]
        self._reduced = [s for s in statistics if s.kind != CURVE]
        self._asked = {s.name: self._step_of(s.time) for s in statistics if s.time}

    def start(self, state: State) -> Tallies:
        values = self._values(self._reduced, state)
        return {s.name: KINDS[s.kind].start(values[s.name]) for s in self._reduced}

    def after_step(self, tally: Tallies, state: State) -> Tallies:
        steps = {s: step for s in self._reduced if (step := KINDS[s.kind].step)}
        values = self._values(list(steps), state)
        return tally | {s.name: steps[s](tally[s.name], values[s.name]) for s in steps}

    def after_block(self, tally: Tallies) -> Tallies:
        def is_sum(item: Tally) -> bool:
            return isinstance(item, Sum)

        def fold(item: Tally) -> Tally:
            return item.folded() if is_sum(item) else item

        folded: Tallies = jax.tree.map(fold, tally, is_leaf=is_sum)
        return folded

    def at_stop(self, state: State, tally: Tallies) -> tuple[State, Tallies, Named]:
        return state, tally, self._values(self._curves, state)

    def finish(self, state: State, tally: Tallies, steps: Array) -> Named:
        last, dt = self._values(self._reduced, state), self._memory.plan.dt
        return {
            s.name: KINDS[s.kind].finish(tally[s.name], last[s.name], steps, dt)
            for s in self._reduced
        }

    def _values(self, statistics: list[Statistic], state: State) -> Values:
        if not statistics:
            return {}
        memory, values = self._memory, Values()
        observed = observe(memory, [s.of for s in statistics if s.of], state)
        for statistic, value in zip(statistics, observed, strict=True):
            value = jnp.broadcast_to(value, (*shape_of(statistic.axes), *memory.shape))
            is_timed = statistic.kind != CURVE and KINDS[statistic.kind].is_timed
            asked = self._asked.get(statistic.name)
            values[statistic.name] = Timed(value, state.n, asked) if is_timed else value
        return values

    def _step_of(self, time: Function) -> Position:
        memory = self._memory
        when = memory.call(time, memory.zero, {}, {}, memory.p)
        return ring.locate(when / memory.plan.dt, limit=_NEVER)
