"""The history ring: the value of step n lives in row n mod len(ring), with lanes on the last axes.

Write a step's row before reading any other, or XLA copies the whole ring at every step.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.core.rows import get_row, set_row


class Position(NamedTuple):
    """A lag in steps: `whole` + `part`, with 0 <= part < 1. `part` is NaN if the lag is out of range."""

    whole: Array
    part: Array

    @property
    def steps(self) -> Array:
        return self.whole.astype(self.part.dtype) + self.part


def rows_for(reach: float, dt: float) -> int:
    """Rows that serve every lag up to `reach`: the present, and both neighbours of the oldest lag."""
    return math.floor(reach / dt * (1 + 1e-6) + 1e-9) + 2


def locate(
    steps: Array, limit: float, anchor: Array | None = None, slack: Any = 0.0
) -> Position:
    """Split a lag. One within rounding of the grid is on it, and has the derivative from the right.

    `anchor` is the same lag with fewer distinct lanes, so that reading it needs no gather.
    `slack` is how far below zero rounding may have taken it.
    """
    plain = lax.stop_gradient(steps if anchor is None else anchor)
    tolerance = 4 * float(jnp.finfo(steps.dtype).eps) * jnp.maximum(plain, 1)
    valid = (plain >= -tolerance - slack) & (plain <= limit + tolerance)
    plain = jnp.where(valid, jnp.maximum(plain, 0), 0)
    nearest = jnp.round(plain)
    plain = jnp.where(jnp.abs(plain - nearest) <= tolerance, nearest, plain)
    whole = jnp.floor(plain)
    part = jnp.where(valid, plain - whole, jnp.nan) + (steps - lax.stop_gradient(steps))
    return Position(whole.astype(jnp.int32), part)


def shorten(at: Position, lead: float) -> Position:
    """The lag less `lead` (at most one step), but not less than zero."""
    borrow = at.part < lead
    part = jnp.where(
        borrow, jnp.where(at.whole > 0, at.part + (1 - lead), 0), at.part - lead
    )
    return Position(jnp.maximum(at.whole - borrow.astype(jnp.int32), 0), part)


def _head(ring: Array, n: Array) -> Array:
    return lax.rem(n, np.int32(len(ring)))


def write(ring: Array, n: Array, value: Array) -> Array:
    row = jnp.broadcast_to(value, ring.shape[1:])
    return set_row(ring, row, _head(ring, n))


def read(ring: Array, n: Array, back: Array) -> Array:
    """The value of step n - back, for n >= 0 and 0 <= back <= len(ring)."""
    row = _head(ring, n) - back
    row = jnp.where(row < 0, row + len(ring), row)
    if row.size == 1:
        return get_row(ring, row.reshape(()))
    row = row.reshape((1,) * (ring.ndim - row.ndim) + row.shape)
    return jnp.take_along_axis(ring, row, 0, mode="promise_in_bounds")[0]


def blend(newer: Array, older: Array, part: Array) -> Array:
    return newer + part * (older - newer)
