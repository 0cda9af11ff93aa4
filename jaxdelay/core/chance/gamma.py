"""Gamma numbers, by the method of Marsaglia and Tsang (ACM TOMS 26:363, 2000)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.logarithm import log
from jaxdelay.core.chance.dice import Die
from jaxdelay.core.chance.rejection import by_rejection

# Below this, so many terms of the series of log(1 + y) reach rounding where it matters.
_SERIES_BELOW, _LAST_POWER = 0.1, 12


def gamma_of_mean_one(die: Die, variance: Array) -> Array:
    """Its shape is 1/variance. With no variance it is 1.

    A shape a below 1 is drawn as a + 1, and multiplied by uniform^(1/a).
    """
    is_random = variance > float(np.finfo(variance.dtype).eps) ** 2
    shape = 1 / jnp.where(is_random, variance, 1)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
    c = 1 / jnp.sqrt(9 * d)

    def propose(attempt: Array) -> tuple[Array, Array]:
        y = c * die.throw(2 * attempt).normal()
        uniform, _ = die.throw(2 * attempt + 1).uniforms()
        return (1 + y) ** 3, (y > -1) & (uniform < jnp.exp(3 * d * _beyond_cubic(y)))

    cube = by_rejection(is_random, propose)
    lowered = jnp.where(shape < 1, jnp.exp(log(die.throw().uniform()) * variance), 1)
    return jnp.where(is_random, d * variance * cube * lowered, 1 + 0 * variance)


def _beyond_cubic(y: Array) -> Array:
    """log(1 + y) - y + y^2/2 - y^3/3, without the cancellation of a small y."""
    series = jnp.zeros_like(y)
    for power in range(_LAST_POWER, 3, -1):
        series = 1 / power - y * series
    direct = log(1 + y) - y * (1 - y * (1 / 2 - y / 3))
    return jnp.where(jnp.abs(y) < _SERIES_BELOW, -(y**4) * series, direct)
