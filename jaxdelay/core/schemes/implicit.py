"""Backward Euler for the drift: x' = x + f(t + dt, x') dt + g dW.

Newton's method solves it. Each of its corrections keeps a conserved total. The last is
the only one that is differentiated, and gives the derivative of the solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdelay.arrays.types import Named
from jaxdelay.core.elimination import solved
from jaxdelay.core.equations import Equations
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.scheme import Scheme

_MOST_CORRECTIONS = 50
_ROUNDINGS = 16  # of a drift's terms, below which no correction can fall


def step(field: Field, x: Named, dW: Named) -> Named:
    kicks = field.kicks(x, dW)
    known = {state: total([x[state], *kicks[state]]) for state in x}

    def of_a_lane(known: Named, t: Array, past: Named, p: Named) -> Named:
        return _Equation(field.eq, field.dt, known, t, past, p).solution()

    new: Named = field.memory.call(of_a_lane, known, *field.end(x), field.memory.p)
    return new


class _Guess(NamedTuple):
    values: Array
    is_open: Array  # for each: whether its last correction was still large
    corrections: Array


class _Equation(NamedTuple):
    """y = known + f(y) dt, for one lane."""

    eq: Equations
    dt: float
    known: Named
    t: Array
    past: Named
    p: Named

    def solution(self) -> Named:
        """NaN for a state that does not settle."""
        start, by_state = ravel_pytree(self.known)
        frozen = _Equation(self.eq, self.dt, *lax.stop_gradient(self[2:]))

        def goes_on(guess: _Guess) -> Array:
            return guess.is_open.any() & (guess.corrections < _MOST_CORRECTIONS)

        first = _Guess(lax.stop_gradient(start), start == start, jnp.int32(0))
        guess = lax.while_loop(goes_on, frozen.corrected, first)
        last = self.corrected(guess)
        result: Named = by_state(jnp.where(last.is_open, jnp.nan, last.values))
        return result

    def corrected(self, guess: _Guess) -> _Guess:
        known, by_state = ravel_pytree(self.known)

        def change(y: Array) -> tuple[Array, tuple[Array, Array]]:
            """f(y) dt, and with it the size of its terms."""
            terms = self.eq.terms(self.t, by_state(y), self.past, self.p)
            zeros = jax.tree.map(jnp.zeros_like, self.known)
            drift = {s: zeros[s] + total(terms[s]) for s in zeros}
            size = {s: zeros[s] + total(map(abs, terms[s])) for s in zeros}
            moved = ravel_pytree(drift)[0] * self.dt
            return moved, (moved, ravel_pytree(size)[0] * self.dt)

        y = guess.values
        slopes, (moved, size) = jax.jacfwd(change, has_aux=True)(y)
        # A slope may be infinite where the drift is not, as that of sqrt(x) at 0.
        slopes = lax.stop_gradient(jnp.where(jnp.isfinite(slopes), slopes, 0))
        correction = solved(jnp.eye(len(y)) - slopes, known + moved - y)
        eps = float(np.finfo(y.dtype).eps)
        allowed = eps**0.5 * (jnp.abs(y) + jnp.abs(known)) + _ROUNDINGS * eps * size
        allowed += float(np.finfo(y.dtype).tiny) / eps
        is_open = jnp.abs(correction) > allowed
        # A drift such as -x/(K + x) has a pole below 0, and a false root beyond it. So
        # a positive state pauses just above 0, and goes on only if it must.
        pause = eps * jnp.abs(known)
        pauses = is_open & (y > 2 * pause) & (y + correction < 0)
        following = jnp.where(pauses, pause, y + correction)
        return _Guess(following, is_open, guess.corrections + 1)


SCHEME = Scheme(step, strong_order=0.5, keeps_totals=True, is_implicit=True)
