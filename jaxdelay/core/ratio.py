"""Division, with a derivative that suits states which die out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def ratio(a: Any, b: Any) -> Array:
    """a/b. JAX's own derivative squares b, which underflows early, and divides three times for this one's once."""
    return jnp.divide(a, b)


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, (da, db) = ratio(*primals), tangents
    change = da if isinstance(db, SymbolicZero) else -value * db if isinstance(da, SymbolicZero) else da - value * db
    return value, jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change * (1 / primals[1])


ratio.defjvp(_jvp, symbolic_zeros=True)
