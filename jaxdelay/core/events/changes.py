"""The triggers and changes of each kind of event, made from a model's functions.

Those all take (t, x, past, p).
"""

import functools
import operator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.dimensions import Axes, shape_of
from jaxdelay.core.draws import LAWS
from jaxdelay.core.events.event import Occasion
from jaxdelay.core.wiring import Wire
from jaxdelay.errors import JaxdelayError


@dataclass(frozen=True)
class Listed:
    """The values of several functions."""

    functions: tuple[Function, ...]

    def __call__(self, *args: Tree) -> list[Value]:
        return [function(*args) for function in self.functions]


@dataclass(frozen=True)
class Setting:
    """New values, which all read the old ones."""

    values: tuple[tuple[str, Function], ...]  # by state

    def __call__(self, occasion: Occasion, t: Value, x: Values, *rest: Tree) -> Values:
        return {
            state: jnp.where(occasion.occurs, value(t, x, *rest), x[state])
            for state, value in self.values
        }


@dataclass(frozen=True)
class Jumping:
    """Each state moves by its factor times the size."""

    differential: str  # as the equations name it, such as dJ[age]
    axes: Axes
    factors: Function  # gives {differential: {state: factor}}
    states: tuple[tuple[str, Axes], ...]  # of the model
    law: str | None  # of the size, if that is drawn
    arguments: Function  # gives those of the law, or else [the size]

    def __call__(self, occasion: Occasion, t: Value, x: Values, *rest: Tree) -> Values:
        size, *_ = arguments = self.arguments(t, x, *rest)
        if self.law:
            law = LAWS[self.law]
            size = law.value(law.of_both(occasion.normal, occasion.uniform), *arguments)
            size = _if_possible(self.law, size, arguments)
        kicks = self._kicks(jnp.where(occasion.occurs, size, 0), t, x, *rest)
        return {state: x[state] + kick for state, kick in kicks.items()}

    def mean_drift(self, rate: Value, *args: Tree) -> Values:
        arguments = self.arguments(*args)
        mean = LAWS[self.law].mean(*arguments) if self.law else arguments[0]
        return self._kicks(rate * mean, *args)

    def _kicks(self, size: Value, *args: Tree) -> Values:
        size, axes_of = jnp.broadcast_to(size, shape_of(self.axes)), dict(self.states)
        columns = self.factors(*args)
        if self.differential not in columns:
            raise JaxdelayError(f"the diffusion has no factor of {self.differential}")
        return {
            state: Wire.of(axes_of[state], self.axes, factor, 0).kick(factor, size)
            for state, factor in columns[self.differential].items()
        }


@functools.partial(jax.jit, static_argnums=0)
def _if_possible(law: str, size: Array, arguments: list[Value]) -> Array:
    """The search for switches knows this by name: it changes no valid size."""
    return jnp.where(LAWS[law].accepts(*arguments), size, jnp.nan)


@dataclass(frozen=True)
class Averaged:
    """The mean drift of a jump, as a function that can be compared."""

    jumping: Jumping

    def __call__(self, *args: Tree) -> Values:
        return self.jumping.mean_drift(*args)


@dataclass(frozen=True)
class Switching:
    """A Markov chain, whose state is the position of its regime, from 1."""

    state: str
    rates: tuple[
        tuple[Function, ...], ...
    ]  # from row to column, with 0 on the diagonal

    def __call__(self, occasion: Occasion, t: Value, x: Values, *rest: Tree) -> Values:
        exits = self.exits(t, x, *rest)
        mark = occasion.uniform * functools.reduce(operator.add, exits)
        chosen, before = x[self.state], jnp.zeros_like(mark)
        for position, rate in enumerate(exits, 1):
            chosen = jnp.where((before <= mark) & (rate > 0), position, chosen)
            before = before + rate
        return {self.state: jnp.where(occasion.occurs, chosen, x[self.state])}

    def exits(self, t: Value, x: Values, *rest: Tree) -> list[Array]:
        """The row of the present regime."""
        row = [jnp.asarray(rate(t, x, *rest), float) for rate in self.rates[0]]
        for position, rates in enumerate(self.rates[1:], 2):
            is_reached = x[self.state] > position - 0.5
            pairs = zip(rates, row, strict=True)
            row = [jnp.where(is_reached, new(t, x, *rest), old) for new, old in pairs]
        return row


@dataclass(frozen=True)
class Leaving:
    """The rate of leaving a regime. It is negative if any of its parts is."""

    switching: Switching

    def __call__(self, *args: Tree) -> Value:
        exits = self.switching.exits(*args)
        is_bad = functools.reduce(operator.or_, [rate < 0 for rate in exits])
        return jnp.where(is_bad, -1, functools.reduce(operator.add, exits))
