"""Roots and powers for JAX, with derivatives that are finite where the base is 0.

A root has no derivative at 0. But a path that stays at 0 does not move with the
parameters, so 0 is the right slope to pass on.
"""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def root(x: Array) -> Array:
    return jnp.sqrt(x)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """d sqrt(x) = dx / (2 sqrt(x)), and 0 at x = 0."""
    (x,) = primals
    (dx,) = tangents
    value = root(x)
    at_zero = value == 0
    divisor = jnp.where(at_zero, 1, value)
    slope = jnp.where(at_zero, 0, 0.5 / divisor)
    return value, dx * slope


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    return jnp.power(x, y)


@power.defjvp
def _power_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """d x^y = y x^y / x dx + x^y log|x| dy.

    At x = 0 the slope in x is 1 if y = 1, and otherwise 0.
    """
    x, y = primals
    dx, dy = tangents
    value = power(x, y)
    at_zero = x == 0
    nonzero_x = jnp.where(at_zero, 1, x)
    slope_at_zero = jnp.where(y == 1, 1.0, 0.0)
    slope_in_x = jnp.where(at_zero, slope_at_zero, y * (value / nonzero_x))
    through_x = slope_in_x * dx
    through_y = value * jnp.log(jnp.abs(nonzero_x)) * dy
    return value, through_x + through_y
