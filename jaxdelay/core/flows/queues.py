"""Those who wait in a state for a delayed flow, by the step at which they entered.

Whatever the state has gained since the last step counts as having entered, so a queue
takes in the start, every flow and every event alike. A delay that is not a whole number
of steps is met on average: a share of each cohort stays one step more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Value
from jaxdelay.core import ring
from jaxdelay.core.chance.counts import binomial
from jaxdelay.core.chance.dice import Die
from jaxdelay.core.ring import Position


class Queue(NamedTuple):
    """Of one lane."""

    cohorts: Array  # a ring; the rows of those who have left are stale
    overdue: Array  # who leave at the next step
    held: Array  # in all

    def admitting(self, present: Array, n: Array) -> "Queue":
        """At the start of step n, when the state is `present`."""
        cohorts = ring.write(self.cohorts, n, present - self.held)
        return Queue(cohorts, self.overdue, present)

    def scaled(self, share: Array) -> "Queue":
        return Queue(*(share * part for part in self))

    def thinned(
        self, die: Die, n: Array, delay: Position, leaves: Array, stays: Array
    ) -> tuple["Queue", Array]:
        """Each individual leaves with a probability. Also gives how many do."""
        rows = len(self.cohorts)
        row = jnp.arange(rows, dtype=jnp.int32).reshape(-1, *[1] * self.held.ndim)
        age = n % rows - row
        is_waiting = jnp.where(age < 0, age + rows, age) < delay.whole
        cohorts = jnp.where(is_waiting, self.cohorts, 0)
        gone = binomial(die.another(row + 1), cohorts, leaves, stays)
        gone_late = binomial(die, self.overdue, leaves, stays)
        total = gone.sum(0) + gone_late
        return Queue(cohorts - gone, self.overdue - gone_late, self.held - total), total

    def releasing(
        self, die: Die | None, n: Array, delay: Position, limits: tuple[Value, Array]
    ) -> tuple["Queue", Array]:
        """At the end of step n. With a die they are whole. Also gives who leave.

        Noise on an inflow can make a cohort negative. What the `limits` of the amount
        hold back is set against later cohorts.
        """
        cohort = ring.read(self.cohorts, n, delay.whole - 1)
        staying = delay.part * cohort
        if die:
            staying = binomial(die, cohort, delay.part, 1 - delay.part)
        due = cohort - staying + self.overdue
        least, most = limits
        leaving = jnp.where(due > most, most, due)
        leaving = jnp.where(leaving < least, least, leaving)
        overdue = staying + (due - leaving)
        return Queue(self.cohorts, overdue, self.held - leaving), leaving
