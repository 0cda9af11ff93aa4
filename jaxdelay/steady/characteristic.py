"""The equations near a rest, along pasts that are sums of exponentials.

A perturbation v exp(z t) solves the linearised equations where Delta(z) v = 0. The
characteristic matrix is Delta(z) = z I - (the drift's response to that perturbation).
A renewed state has no derivative, and so no z in its row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Complexes, Floats, Values
from jaxdelay.core import frozen
from jaxdelay.core.equations import Equations
from jaxdelay.steady.system import System, by_name, flows_given_reads, read_vector


def characteristic(system: System, x: Floats, exponents: Complexes) -> Complexes:
    """Delta at each exponent, for a system of one point."""
    rests = np.broadcast_to(x, (len(exponents), len(x)))
    real, imaginary = system.evaluate(_response, rests, exponents.real, exponents.imag)
    has_derivative = np.diag(~system.mask(system.eq.renewed))
    matrices: Complexes = (
        exponents[:, None, None] * has_derivative - real - 1j * imaginary
    )
    return matrices


def drift_along(eq: Equations, p: Values, path: Callable[[Array], Array]) -> Array:
    """`path` gives the vector of states so long ago."""
    zero = jnp.zeros(())
    now = path(zero)
    past = frozen.reads_along(
        eq, zero, by_name(eq, now), p, lambda read, lag: by_name(eq, path(lag))
    )
    drift: Array = flows_given_reads(eq, p, zero, now, read_vector(eq, past)).drift
    return drift


def _response(
    eq: Equations, p: Values, x: Array, growth: Array, turn: Array
) -> tuple[Array, Array]:
    """Its real and its imaginary part."""

    def drift(v: Array, phase: Array) -> Array:
        def path(lag: Array) -> Array:
            return x + v * jnp.exp(-growth * lag) * jnp.cos(turn * lag + phase)

        return drift_along(eq, p, path)

    slopes = jax.vmap(jax.jacfwd(drift), (None, 0))
    real, imaginary = slopes(jnp.zeros_like(x), jnp.array([0, jnp.pi / 2]))
    return real, imaginary
