"""change(C) in float32, as the sum of the steps' increments.

Once C is a million, float32 rounds it to 1/16, so the difference of two of its values
loses the small counts of an epidemic's tail. For a state with no noise of its own,
Euler's increments f dt are known, and their sum over an interval keeps every digit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Named
from jaxdelay.core import stepping
from jaxdelay.core.field import Field
from jaxdelay.core.memory import Memory
from jaxdelay.core.plan import Plan


class Gain(NamedTuple):
    total: Array  # from the start of the interval to the end of the last step
    last: Array  # in the last step

    def up_to(self, left: Array | float) -> Array:
        """The gain up to a row that lies `left` of a step before that end."""
        return self.total - left * self.last

    def restarted(self, restarts: Array, left: Array | float) -> "Gain":
        """The gain, counted from that row if an interval begins there."""
        return Gain(jnp.where(restarts, left * self.last, self.total), self.last)


Gains = dict[int, Gain]  # by the change's index


class Tally(NamedTuple):
    before: Named  # the state one step ago
    now: Named
    gains: Gains


def first_gains(memory: Memory, quantities: Sequence[str]) -> Gains:
    """A gain of 0 for each change that is to be summed."""
    zeros = jnp.zeros(memory.shape, memory.plan.dtype)
    return {
        index: Gain(zeros, zeros)
        for index, quantity in enumerate(quantities)
        if _is_summed(memory.plan, quantity)
    }


def _is_summed(plan: Plan, quantity: str) -> bool:
    if plan.precision != "float32" or plan.scheme != "euler":
        return False
    columns = plan.equations.structure.diffusion.values()
    has_noise = any(quantity in column for column in columns)
    eq = plan.equations
    apart = [*eq.renewed, *(eq.moved_by_flows if eq.steps_its_flows else ())]
    apart += [state for states in eq.structure.changed_by.values() for state in states]
    return quantity in eq.states and quantity not in apart and not has_noise


@dataclass(frozen=True)
class Counting:
    """The loop's watcher, which keeps the last two states and adds to the gains."""

    memory: Memory
    quantities: Sequence[str]  # by change

    def after_step(self, tally: Tally, state: stepping.State) -> Tally:
        if not tally.gains:
            return Tally(tally.now, state.x, {})
        field = Field(self.memory, state.record, state.n - 1, tally.now, 0)
        drift = field.drift(tally.now)
        gains = {}
        for index, gain in tally.gains.items():
            increment = drift[self.quantities[index]] * field.dt
            last = jnp.broadcast_to(increment, self.memory.shape)
            gains[index] = Gain(gain.total + last, last)
        return Tally(tally.now, state.x, gains)

    def after_block(self, tally: Tally) -> Tally:
        return tally
