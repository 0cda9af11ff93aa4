"""Division and logarithms for states that may die out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdelay.arrays.logarithm import log
from jaxdelay.arrays.types import Value


@jax.custom_jvp
def ratio(a: Value, b: Value) -> Array:
    """a/b, with the derivative (da - (a/b) db)/b.

    JAX's own derivative squares b, which underflows early, and divides three times.
    """
    return jnp.divide(a, b)


def _ratio_jvp(
    primals: tuple[Array, Array], tangents: tuple[Value, Value]
) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    value = ratio(a, b)
    if isinstance(da, SymbolicZero) and isinstance(db, SymbolicZero):
        return value, jnp.zeros_like(value)
    if isinstance(db, SymbolicZero):
        change = da
    elif isinstance(da, SymbolicZero):
        change = -value * db
    else:
        change = da - value * db
    return value, change * (1 / b)


ratio.defjvp(_ratio_jvp, symbolic_zeros=True)


def log1p_over(q: Array) -> Array:
    """log(1 + q)/q for q >= 0. Near 0 it is the series 1 - q/2 + q^2/3 - ..."""
    is_small = q < float(np.finfo(q.dtype).eps) ** 0.2  # q^5 is then below rounding
    r = jnp.where(is_small, q, 0)
    series = 1 - r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r / 5)))
    quotient = ratio(log(1 + q), jnp.where(is_small, 1, q))
    return jnp.where(is_small, series, quotient)
