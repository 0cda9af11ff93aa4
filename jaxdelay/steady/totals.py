"""The value of conserved totals, which count what is on its way through the delays.

For a law w, the part in transit changes by minus the integral of w.f along any path
between two pasts. The simplest such path jumps from one to the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Floats, Indices, Mask, Tree, Values
from jaxdelay.core import frozen, quadrature
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations
from jaxdelay.steady.laws import Laws
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import System, by_name, flows_given_reads, read_vector

_PANELS_BETWEEN_DELAYS = 4
_PANELS_OF_A_KERNEL = 12  # on each side of the jump


class Totals(NamedTuple):
    """The constraint that constant states have the totals of a start."""

    laws: Laws
    start: Floats  # (point, state)
    zero: Mask  # the states whose history counts as 0

    def take(self, points: Indices) -> "Totals":
        if len(self.start) == 1:
            return self
        laws = Laws(*(part[points] for part in self.laws))
        return Totals(laws, self.start[points], self.zero)

    def excess(self, system: System, x: Floats) -> tuple[Floats, Floats]:
        """By how much each total at x exceeds the start's, and the slope of that."""
        laws = self.laws.all
        change, slope = x - self.start, np.eye(x.shape[1])
        if self.laws.has_transit:
            arrived, arrived_slope = released(system, x, self.zero)
            change, slope = change - arrived, slope - arrived_slope
        slopes = np.broadcast_to(laws @ slope, (*x.shape, x.shape[1]))
        return np.matvec(laws, change), slopes


def released(system: System, x: Floats, zero: Mask) -> tuple[Floats, Floats]:
    """The integral of f along a path that jumps from the history to x, and its slope.

    Only its products with laws have a meaning. The history of `zero` states is 0.
    """
    edges = np.sort(system.delays(x), 1)
    edges = edges[:, np.append(True, np.diff(edges).any(0))]
    rule, widths = quadrature.gauss(_PANELS_BETWEEN_DELAYS), np.diff(edges)[..., None]
    since = (edges[:, :-1, None] + widths * rule.nodes).reshape(len(x), -1)
    weights = (widths * rule.weights).reshape(len(x), -1)
    count = since.shape[1]
    if count == 0:
        return np.zeros_like(x), np.zeros((*x.shape, x.shape[1]))
    repeated = np.repeat(x, count, 0)
    kept = np.broadcast_to(~zero, repeated.shape)
    drift, slope = system.repeated(count).evaluate(
        _after_a_jump, since.ravel(), repeated, kept
    )
    drift = finite(drift).reshape(*since.shape, -1)
    slope = finite(slope).reshape(*drift.shape, -1)
    return np.einsum("pn,pni->pi", weights, drift), np.einsum(
        "pn,pnij->pij", weights, slope
    )


def _after_a_jump(
    eq: Equations, p: Values, since: Array, x: Array, kept: Array
) -> Tree:
    """The drift so long after the state has jumped from the history to x."""
    rule = quadrature.graded(_PANELS_OF_A_KERNEL)

    def drift(now: Array) -> tuple[Array, Array]:
        def earlier(read: Read, lag: Array) -> Values:
            history = eq.before(jnp.minimum(since - lag, 0), p)
            before = kept * jnp.array([history[state] for state in eq.states], float)
            return by_name(eq, jnp.where(lag <= since, now, before))

        past = frozen.reads_along(eq, since, by_name(eq, now), p, earlier, rule, since)
        value = flows_given_reads(eq, p, since, now, read_vector(eq, past)).drift
        return value, value

    slope, value = jax.jacfwd(drift, has_aux=True)(x)
    return value, slope
