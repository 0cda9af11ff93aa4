"""What each kind of statistic means, and how it accumulates along a path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Function, Named, Tree, Value
from jaxdelay.core.loop import State, Tally
from jaxdelay.core.memory import Memory
from jaxdelay.ensemble.recorder import CURVE, Statistic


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


class Kind(NamedTuple):
    # The tally, from the value at burn_in.
    start: Callable[[Array], Tally]
    # Takes in the value after each step, if the kind needs those.
    step: Callable[[Tally, Array], Tally] | None
    # The statistic, from the tally, the last value, the number of steps and dt.
    finish: Callable[[Tally, Array, Array, float], Array]


KINDS = {
    "mean": Kind(Sum.empty, Sum.plus, _mean),
    "var": Kind(_Spread.starting_at, _Spread.plus, _variance),
    "min": Kind(lambda value: jnp.full_like(value, jnp.inf), jnp.minimum, _the_tally),
    "max": Kind(lambda value: jnp.full_like(value, -jnp.inf), jnp.maximum, _the_tally),
    "final": Kind(lambda value: None, None, _the_last),
    "growth": Kind(lambda value: value, None, _growth),
}


def observe(memory: Memory, functions: Sequence[Function], state: State) -> list[Array]:
    """The values of functions of (t, x, past, p) at a state."""

    def every_function(*args: Tree) -> list[Value]:
        return [function(*args) for function in functions]

    past = memory.peek(state.record, state.n, state.x)
    values = memory.call(every_function, memory.time(state.n), state.x, past, memory.p)
    return [jnp.broadcast_to(value, memory.shape) for value in values]


Tallies = dict[str, Tally]  # by statistic


class Reducer:
    """The recorder of a list of statistics."""

    def __init__(self, memory: Memory, statistics: tuple[Statistic, ...]) -> None:
        self._memory = memory
        self._curves = [s for s in statistics if s.kind == CURVE]
        self._reduced = [s for s in statistics if s.kind != CURVE]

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

    def _values(self, statistics: list[Statistic], state: State) -> Named:
        functions = {s.name: s.of for s in statistics if s.of}
        if not functions:
            return {}
        values = observe(self._memory, list(functions.values()), state)
        return dict(zip(functions, values, strict=True))
