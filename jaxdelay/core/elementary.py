"""Division and logarithms that suit the inner loop, and states which die out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def ratio(a: Any, b: Any) -> Array:
    """a/b. JAX's own derivative squares b, which underflows early, and divides three times for this one's once."""
    return jnp.divide(a, b)


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, (da, db) = ratio(*primals), tangents
    change = (
        da
        if isinstance(db, SymbolicZero)
        else -value * db
        if isinstance(da, SymbolicZero)
        else da - value * db
    )
    return value, jnp.zeros_like(value) if isinstance(
        change, SymbolicZero
    ) else change * (1 / primals[1])


ratio.defjvp(_jvp, symbolic_zeros=True)


@jax.custom_jvp
def log(x: Any) -> Array:
    """The natural logarithm. In float64, XLA:CPU calls the C library for each value; this one vectorises."""
    x = jnp.asarray(x)
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (
        bits - 0x3FE6A09E667F3BCD
    ) >> 52  # leaves a mantissa in [sqrt(1/2), sqrt(2))
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(x)
    for power in range(21, 0, -2):
        series = series * (s * s) + 2 / power
    value = exponent.astype(jnp.float64) * math.log(2) + s * series
    return jnp.where(
        (x > 0) & (x < jnp.inf),
        value,
        jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)),
    )


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


def log1p_over(q: Array) -> Array:
    """log(1 + q)/q for q >= 0, smooth at 0."""
    small = q < float(jnp.finfo(q.dtype).eps) ** 0.2
    r = jnp.where(small, q, 0)
    series = 1 - r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r / 5)))
    return jnp.where(small, series, ratio(log(1 + q), jnp.where(small, 1, q)))
