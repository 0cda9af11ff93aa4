"""How many whole individuals each flow moves in a step, for one lane.

Arrivals from outside are Poisson. Exits are Euler-multinomial: with hazards a, b, ...
over the step, each individual leaves with the probability 1 - exp(-a - b - ...), and
takes the first exit with the probability a/(a + b + ...).
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Named
from jaxdelay.core.chance.counts import binomial
from jaxdelay.core.chance.dice import Die
from jaxdelay.core.flows.flow import Flow

# From the probabilities of leaving and of staying to the number who leave.
Leave = Callable[[Array, Array], Array]


def exits(
    die: Die, present: Array, flows: Sequence[Flow], expected: Named, leave: Leave
) -> Named:
    """By flow, for those of one source. `expected` is each one's rate times dt."""
    ends = {flow.name: flow.source for flow in flows if flow.source}
    by_slot = [end.by_slot(expected[name]) for name, end in ends.items()]
    weights = jnp.concatenate(by_slot)
    hazard = jnp.where(present > 0, weights.sum(0) / present, 0)
    shares = _split(die, leave(-jnp.expm1(-hazard), jnp.exp(-hazard)), weights)
    parts = jnp.split(shares, np.cumsum([len(slots) for slots in by_slot])[:-1])
    pairs = zip(ends.items(), parts, strict=True)
    return {name: end.of_slots(part) for (name, end), part in pairs}


def _split(die: Die, count: Array, weights: Array) -> Array:
    """A multinomial draw over the first axis, as one binomial after another."""

    def take(left: Array, slot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, weight, later = slot
        both = jnp.where(weight + later > 0, weight + later, 1)
        taken = binomial(die.another(number), left, weight / both, later / both)
        taken = jnp.where(weight > 0, taken, 0)
        return left - taken, taken

    if len(weights) == 1:
        return count[None]
    if len(weights) == 2:
        left, first = take(count, (jnp.int32(1), weights[0], weights[1]))
        return jnp.stack([first, left])
    zero = jnp.zeros_like(weights[0])
    _, later = lax.scan(lambda sum_, w: (sum_ + w, sum_), zero, weights, reverse=True)
    numbers = jnp.arange(1, len(weights), dtype=jnp.int32)
    left, taken = lax.scan(take, count, (numbers, weights[:-1], later[:-1]))
    return jnp.concatenate([taken, left[None]])
