"""The drift f and the diffusion g during one step, as schemes see them."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Named, Value
from jaxdelay.core import ito, renewal
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.uses import Input

Terms = dict[str, list[Array]]  # summands, by state
Diffusion = dict[str, Named]  # by noise, then by state


def total(values: Iterable[Value]) -> Value:
    """A sum that does not start from 0, which would be one more addition."""
    values = list(values)
    return functools.reduce(operator.add, values) if values else 0.0


class Field:
    """The equations at step n, once the record holds it.

    The past is read `lead` steps late, which is at most one.
    """

    def __init__(
        self, memory: Memory, record: Record, n: Array, x: Named, lead: float
    ) -> None:
        self.memory = memory
        self.eq = memory.eq
        self.dt = memory.plan.dt
        self.t = memory.instant(n)
        self._record = record
        self._n = n
        self._lead = lead

        lags = memory.lags(record, n, x, lead=lead)
        integrals = memory.integrals(record, n, x, lags)
        if lead and integrals:
            ahead = memory.integrals(record, n + 1, x, lags, memory.present(n + 1, x))
            integrals = {
                name: (1 - lead) * value + lead * ahead[name]
                for name, value in integrals.items()
            }
        self.past = lags | integrals

    def terms(self, x: Named, past: Named | None = None) -> Terms:
        past = self.past if past is None else past
        terms: Terms = self.memory.call(self.eq.terms, self.t, x, past, self.memory.p)
        return terms

    def drift(self, x: Named) -> Named:
        return _summed(self.terms(x))

    def drift_at_end(self, x: Named) -> Named:
        """The drift at the end of the step, if the state there is `x`."""
        memory = self.memory
        x = renewal.settle(memory, self._record, self._n + 1, x)
        t, past = self.end(x)
        return _summed(memory.call(self.eq.terms, t, x, past, memory.p))

    def end(self, x: Named) -> tuple[Array, Named]:
        """The time and the past just before the end of the step."""
        memory, n = self.memory, self._n + 1
        return memory.instant(n, left=True), memory.peek(self._record, n, x, left=True)

    def diffusion(self, x: Named, past: Named | None = None) -> Diffusion:
        if self.eq.diffusion is None:
            return {}
        past = self.past if past is None else past
        g: Diffusion = self.memory.call(
            self.eq.diffusion, self.t, x, past, self.memory.p
        )
        return g

    def kicks(self, x: Named, dW: Named) -> Terms:
        """Each state's noise terms, g dW."""
        g = self.diffusion(x)
        kicks: Terms = {state: [] for state in x}
        for noise, column in g.items():
            for state, factor in column.items():
                wire = self.eq.wire(noise, state, factor, self.memory.lanes)
                kicks[state].append(wire.kick(factor, dW[noise]))
        return kicks

    def milstein_kicks(self, x: Named, dW: Named) -> Terms:
        """The noise terms, and Milstein's for each pair of noises j and k.

        That is (g_j . grad) g_k (dW_j dW_k - [j = k] dt)/2.
        """
        if self.eq.has_arrays and self.eq.noises:
            return self._milstein_kicks_of_arrays(x, dW)
        kicks = self.kicks(x, dW)
        for j, column in self.diffusion(x).items():
            slopes = self._slopes_along(column, x)
            for k, uses_by_state in self.eq.structure.diffusion.items():
                area = (dW[j] * dW[k] - self.dt) / 2 if j == k else dW[j] * dW[k] / 2
                for state, uses in uses_by_state.items():
                    if any(
                        Input("x", moved) in self.eq.expand(uses) for moved in column
                    ):
                        kicks[state].append(slopes[k][state] * area)
        return kicks

    def _milstein_kicks_of_arrays(self, x: Named, dW: Named) -> Terms:
        """With K = g dW, all the pairs add up to ((K . grad) K - its mean)/2."""
        memory, kicks = self.memory, self.kicks(x, dW)
        noisy = {state: x[state] for state in x if kicks[state]}

        def summed(moved: Named) -> Named:
            terms = self.kicks(x | moved, dW)
            return {s: jnp.broadcast_to(total(terms[s]), x[s].shape) for s in noisy}

        slopes = ito.slopes_along(summed, noisy, summed(noisy))
        self_slopes = functools.partial(ito.self_slopes, self.eq)
        per_time = memory.call(self_slopes, self.t, x, self.past, memory.p)
        for state in noisy:
            kicks[state].append((slopes[state] - per_time[state] * self.dt) / 2)
        return kicks

    def _slopes_along(self, column: Named, x: Named) -> Diffusion:
        """(g_j . grad) g, for the column g_j."""

        def diffusion_at(moved: Named) -> Diffusion:
            # A delay shorter than a step holds some of the present, and moves with it.
            y = x | moved
            now = self.memory.present(self._n, y)
            lags = self.memory.lags(self._record, self._n, y, now, lead=self._lead)
            return self.diffusion(y, self.past | lags)

        start = {state: x[state] for state in column}
        direction = {s: jnp.broadcast_to(column[s], x[s].shape) for s in column}
        _, slopes = jax.jvp(diffusion_at, (start,), (direction,))
        # Where the noise vanishes, as sqrt(x) does at 0, its slope may be infinite.
        zeros = [value == 0 for value in direction.values()]
        vanishes = functools.reduce(operator.and_, zeros, jnp.bool_(True))
        result: Diffusion = jax.tree.map(lambda v: jnp.where(vanishes, 0, v), slopes)
        return result


def _summed(terms: Terms) -> Named:
    return {state: total(summands) for state, summands in terms.items()}
