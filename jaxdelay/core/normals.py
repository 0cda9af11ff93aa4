"""Normal numbers from counters. Users' seeds depend on every constant here.

Threefry-2x32 (Salmon et al. 2011) turns a counter into two random words, and Box-Muller
turns those into two normals. They are made in float32, so that both precisions see the
same ones, and reach 6.66 in magnitude.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Value

# Random123, Threefry's reference library, knows of no statistical flaw from 13 rounds.
KEY_ROUNDS, DRAW_ROUNDS = 20, 13

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROUNDS_PER_KEY = 4

_MANTISSA_BITS = 23
_BITS_OF_ROOT_HALF = 0x3F3504F3
_SIGN_BIT = np.uint32(1 << 31)

# Chebyshev interpolants, from the constant term up. Each is good to float32 rounding.
# -log2(1 + m)/m, for 1 + m from sqrt(1/2) to sqrt(2):
_LOG = (
    -1.442695, 0.721347468, -0.480910753, 0.360693268, -0.287903261,
    0.239169881, -0.216078226, 0.20586188, -0.123109684,
)  # fmt: skip
# k sin(pi a/2)/a and k cos(pi a/2), in a^2 from 0 to 1, with k = sqrt(2 ln 2):
_SINE = (1.84947133, -0.760564205, 0.0938277085, -0.0055033838, 0.000178579784)
_COSINE = (1.17740997, -1.45256863, 0.298650846, -0.0245025092, 0.00101037612)


def threefry(
    key: Sequence[Value], x: Value, y: Value, rounds: int
) -> tuple[Array, Array]:
    """The two random words of the counter (x, y), under a key of two words."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x = x + keys[0]
    y = y + keys[1]
    for done in range(1, rounds + 1):
        turn = _ROTATIONS[(done - 1) % len(_ROTATIONS)]
        x = x + y
        y = (y << turn | y >> (32 - turn)) ^ x
        injections, since = divmod(done, _ROUNDS_PER_KEY)
        if since == 0:
            x = x + keys[injections % 3]
            y = y + (keys[(injections + 1) % 3] + np.uint32(injections))
    return x, y


def box_muller(x: Array, y: Array) -> tuple[Array, Array]:
    """r sin(angle) and r cos(angle), where r = sqrt(-2 log u) and u comes from x.

    No sum here has two inexact products, so that it rounds alike wherever a
    multiplication and an addition are done as one operation.
    """
    radius = _root_of_minus_log2(x)
    # The low bits of y give a, from -1 to 1: the angle pi a/2, in one half plane.
    a = _as(y << 1, jnp.int32).astype(jnp.float32) * 2.0**-31
    cosine = _horner(_COSINE, a * a)
    # Its top bit chooses the half plane.
    cosine = _as(_as(cosine, jnp.uint32) ^ (y & _SIGN_BIT), jnp.float32)
    sine = a * _horner(_SINE, a * a)
    return radius * sine, radius * cosine


def _root_of_minus_log2(word: Array) -> Array:
    """sqrt(-log2 u), for u = (the top 31 bits + 1/2)/2^31."""
    scaled = _as(word >> 1, jnp.int32).astype(jnp.float32) + 0.5
    bits = _as(scaled, jnp.int32)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = _as(bits - (exponent << _MANTISSA_BITS), jnp.float32) - 1
    return jnp.sqrt(_horner(_LOG, m) * m + (31 - exponent).astype(jnp.float32))


def _as(array: Array, dtype: type) -> Array:
    """The same bits, read as another type."""
    return lax.bitcast_convert_type(array, dtype)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
