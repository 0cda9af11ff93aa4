"""Whether an event at set times falls to a step: the first at or after its time."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Value
from jaxdelay.core.events.event import AT

_ROUNDING = 4  # epsilons, by which a time may miss the grid and still be on it


def is_due(kind: str, times: list[Value], n: Array, dt: float) -> Array:
    """`times` are what the event's trigger gives."""
    steps = [in_steps(time, dt) for time in times]
    if kind == AT:
        is_now = [jnp.ceil(step).astype(jnp.int32) == n for step in steps]
        result: Array = functools.reduce(operator.or_, is_now)
        return result
    return _so_far(n, *steps) > _so_far(n - 1, *steps)


def in_steps(time: Value, dt: float) -> Array:
    steps = lax.stop_gradient(jnp.asarray(time, float) / dt)
    nearest = jnp.round(steps)
    is_on_the_grid = jnp.abs(steps - nearest) <= _tolerance(steps)
    return jnp.where(is_on_the_grid, nearest, steps)


def _so_far(n: Array, period: Array, first: Array) -> Array:
    """The number of the last occurrence up to step n, from 0, or else -1."""
    step = n.astype(float)
    is_whole = (period == jnp.round(period)) & (first == jnp.round(first))
    margin = jnp.where(is_whole, 0.5, _tolerance(step))
    return jnp.maximum(jnp.floor((step - first + margin) / period), -1)


def _tolerance(steps: Array) -> Array:
    return _ROUNDING * float(np.finfo(steps.dtype).eps) * jnp.maximum(abs(steps), 1)
