"""Systematic resampling of particles."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdelay.core.idioms import Idioms
from jaxdelay.core.normals import KEY_ROUNDS, threefry

_UNUSED_PATH = np.uint32(2**32 - 1)  # no path has it, so its counters are free


def uniforms(words: Array, rows: int, dtype: DTypeLike) -> Array:
    """One draw in (0, 1) for the resampling at each row."""
    counters = jnp.arange(rows, dtype=jnp.uint32)
    bits = threefry((words[0], words[1]), _UNUSED_PATH, counters, KEY_ROUNDS)[0]
    return ((bits >> 9).astype(dtype) + 0.5) / 2**23


def inherit(values: Array, parents: Array) -> Array:
    """Each particle's value from its parent. A scalar is shared by all."""
    if not values.ndim:
        return values
    return values.at[..., parents].get(mode="promise_in_bounds")


def choose_parents(weights: Array, uniform: Array, idioms: Idioms) -> Array:
    """Each new particle's parent. Its children end where its cumulative weight does."""
    count = len(weights)
    totals = idioms.running_sums(weights)
    ends = jnp.ceil(totals / totals[-1] * count - uniform).astype(jnp.int32)
    families_ended = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop")
    parents = jnp.minimum(idioms.running_sums(families_ended), count - 1)
    # Rounding in the sums must never revive a particle of no weight.
    heaviest = jnp.argmax(weights).astype(jnp.int32)
    return jnp.where(weights[parents] > 0, parents, heaviest)
