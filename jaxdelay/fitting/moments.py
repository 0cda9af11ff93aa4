"""The mean and covariance of the observed states, as equations for the one time loop.

Each lane begins at a row and runs to the next. With J the Jacobian of the drift f, and
G that of a noise's column g, an Euler step of length h changes them by

    mean:        h f
    covariance:  h (J P + P J' + h J P J' + sum over the noises of (g g' + G P G'))

h is dt, except that a lane's last step is cut short to end on its row.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Function, Named
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.field import total
from jaxdelay.core.functions import Constant

# The further parameters that each lane needs.
FIRST_TIME = "lane's first time"
STEPS = "lane's steps"

Row = Mapping[str, Array | int]  # the entries of a matrix's row that are not 0


def cell(a: str, b: str) -> str:
    """The name of the state that holds an entry of the covariance."""
    return f"covariance of {min(a, b)}, {max(a, b)}"


@dataclass(frozen=True)
class _Later:
    """A function whose argument at `place` is the time, on a lane's own clock."""

    function: Function
    place: int = 0

    def __call__(self, *args: Array | Named) -> Array:
        time, p = cast(Array, args[self.place]), cast(Named, args[-1])
        shifted = list(args)
        shifted[self.place] = p[FIRST_TIME] + time
        value: Array = self.function(*shifted)
        return value


@dataclass(frozen=True)
class _MomentDrift:
    eq: Equations
    observed: tuple[str, ...]
    dt: float

    def __call__(self, t: Array, x: Named, past: Named, p: Named) -> Named:
        eq, states = self.eq, self.observed
        now = t + p[FIRST_TIME]
        mean = {state: x[state] for state in eq.states}
        share = jnp.minimum(p[STEPS] - jnp.round(t / self.dt), 1)  # h/dt

        def coefficients(moved: Named) -> list[Named]:
            """The drift, and then each noise's column."""
            point = (now, mean | moved, past, p)
            drift = {state: total(terms) for state, terms in eq.terms(*point).items()}
            columns = eq.diffusion(*point).values() if eq.diffusion else ()
            return [
                {state: jnp.asarray(value, t.dtype) for state, value in part.items()}
                for part in (drift, *columns)
            ]

        values = coefficients({})
        slopes = {
            b: jax.jvp(coefficients, ({b: mean[b]},), ({b: jnp.ones_like(t)},))[1]
            for b in states
        }
        uses = [eq.structure.drift, *eq.structure.diffusion.values()]

        def jacobian(part: int, a: str) -> Row:
            used = uses[part].get(a, ())
            return {b: slopes[b][part][a] for b in states if ("x", b) in used}

        def sandwich(left: Row, right: Row) -> Array:
            """left P right'."""
            product: Array = total(
                u * total(v * x[cell(i, j)] for j, v in right.items())
                for i, u in left.items()
            )
            return product

        rates = dict(values[0])
        for a, b in itertools.combinations_with_replacement(states, 2):
            rate = sandwich(jacobian(0, a), {b: 1}) + sandwich({a: 1}, jacobian(0, b))
            rate += share * self.dt * sandwich(jacobian(0, a), jacobian(0, b))
            for part, column in enumerate(values[1:], 1):
                if a in column and b in column:
                    spread = sandwich(jacobian(part, a), jacobian(part, b))
                    rate += column[a] * column[b] + spread
            rates[cell(a, b)] = rate
        return {
            name: jnp.where(share > 0, share * rate, 0) for name, rate in rates.items()
        }


def _on_lane_clock(eq: Equations, read: Read) -> Read:
    return replace(
        read,
        signals=tuple(map(_Later, read.signals)),
        bounds=tuple(map(_Later, read.bounds)) if eq.moves(read) else read.bounds,
        integrand=_Later(read.integrand, 1) if read.integrand else None,
    )


@functools.lru_cache(maxsize=32)
def moment_equations(eq: Equations, observed: tuple[str, ...], dt: float) -> Equations:
    pairs = itertools.combinations_with_replacement(observed, 2)
    states = (*eq.states, *(cell(a, b) for a, b in pairs))
    return Equations(
        variables=tuple(Variable(state, Constant(0)) for state in states),
        parameters=(*eq.parameters, FIRST_TIME, STEPS),
        reads=tuple(_on_lane_clock(eq, read) for read in eq.reads),
        drift=_MomentDrift(eq, observed, dt),
        diffusion=None,
        nonnegative=(),
    )
