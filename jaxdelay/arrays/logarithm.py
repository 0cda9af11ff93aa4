"""A logarithm that vectorises. In float64, XLA:CPU calls the C library instead."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Value

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_HIGHEST_POWER = 21  # |s| is below 0.172, so the next term is below rounding


@jax.custom_jvp
def log(x: Value) -> Array:
    """The natural logarithm.

    With x = 2^e m, for m from sqrt(1/2) to sqrt(2), and s = (m - 1)/(m + 1), it is
    e log(2) + 2 (s + s^3/3 + s^5/5 + ...).
    """
    x = jnp.asarray(x)
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa_bits = bits - (exponent << _MANTISSA_BITS)
    mantissa = lax.bitcast_convert_type(mantissa_bits, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(x)
    for power in range(_HIGHEST_POWER, 0, -2):
        series = series * (s * s) + 2 / power
    ordinary = exponent.astype(jnp.float64) * math.log(2) + s * series
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), ordinary, special)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log(x), dx / x
