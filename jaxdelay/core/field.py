"""The drift and diffusion during one step, as schemes see them."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.core.memory import Memory, Named, Record


def total(values: Iterable[Any]) -> Any:
    """A sum that does not start from 0, which XLA would have to add."""
    values = list(values)
    return functools.reduce(operator.add, values) if values else 0.0


class Field:
    """The equations at step n, once the record holds it. Past values are read `lead` steps late."""

    def __init__(
        self, memory: Memory, record: Record, n: Array, x: Named, lead: float
    ) -> None:
        self.memory, self.record, self.n, self.lead = memory, record, n, lead
        self.eq, self.dt, self.t = memory.eq, memory.plan.dt, memory.instant(n)
        lags = memory.lags(record, n, x, False, lead)
        integrals = memory.integrals(record, n, x, lags, True)
        if lead and integrals:
            ahead = memory.integrals(record, n + 1, x, lags, False)
            integrals = {
                name: (1 - lead) * value + lead * ahead[name]
                for name, value in integrals.items()
            }
        self.past = lags | integrals

    def terms(self, x: Named, past: Named | None = None) -> dict[str, list[Array]]:
        return self.memory.call(
            self.eq.terms, self.t, x, self.past if past is None else past, self.memory.p
        )

    def drift(self, x: Named) -> Named:
        return {state: total(terms) for state, terms in self.terms(x).items()}

    def drift_at_end(self, x: Named) -> Named:
        """The drift at the end of the step, if the state there is `x`."""
        memory, n = self.memory, self.n + 1
        terms = memory.call(
            self.eq.terms,
            memory.instant(n, left=True),
            x,
            memory.peek(self.record, n, x, left=True),
            memory.p,
        )
        return {state: total(values) for state, values in terms.items()}

    def diffusion(self, x: Named, past: Named | None = None) -> dict[str, Named]:
        if self.eq.diffusion is None:
            return {}
        return self.memory.call(
            self.eq.diffusion,
            self.t,
            x,
            self.past if past is None else past,
            self.memory.p,
        )

    def kicks(self, x: Named, dW: Named) -> dict[str, list[Array]]:
        """Each state's noise terms, g dW."""
        g = self.diffusion(x)
        return {
            state: [g[noise][state] * dW[noise] for noise in g if state in g[noise]]
            for state in x
        }

    def milstein_kicks(self, x: Named, dW: Named) -> dict[str, list[Array]]:
        """The noise terms and (1/2) sum over j, k of (g_j . grad) g_k (dW_j dW_k - [j = k] dt)."""
        kicks, g = self.kicks(x, dW), self.diffusion(x)

        def moved(part: Named) -> dict[str, Named]:
            # A delay shorter than a step holds some of the present, and moves with it.
            y = x | part
            return self.diffusion(
                y, self.past | self.memory.lags(self.record, self.n, y, True, self.lead)
            )

        for j, column in g.items():
            direction = {
                state: jnp.broadcast_to(value, x[state].shape)
                for state, value in column.items()
            }
            slopes = jax.jvp(
                moved, ({state: x[state] for state in column},), (direction,)
            )[1]
            for k, entries in self.eq.structure.diffusion.items():
                area = (dW[j] * dW[k] - self.dt) / 2 if j == k else dW[j] * dW[k] / 2
                for state, uses in entries.items():
                    if any(("x", other) in self.eq.expand(uses) for other in column):
                        # Where the noise vanishes, as sqrt(x) does at 0, its slope may be infinite.
                        still = functools.reduce(
                            operator.and_, [value == 0 for value in direction.values()]
                        )
                        kicks[state].append(
                            jnp.where(still, 0, slopes[k][state]) * area
                        )
        return kicks
