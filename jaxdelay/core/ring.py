"""The history ring: the value of step n lives in row n mod len(ring).

Lanes are on the last axes. A step writes its row before it reads any other, so that
the ring can be changed in place and is never copied. A block of steps may instead
put off its writes, with `Deferred`, and make them all at its end.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.lanes import padded
from jaxdelay.arrays.rows import get_row, set_row
from jaxdelay.arrays.types import Value

_ROUNDING = 4  # epsilons; a lag this near the grid, relatively, is on it
# A ring is sized for a lag this much longer, which float32 might make of it.
_RELATIVE_MARGIN, _MARGIN_IN_STEPS = 1e-6, 1e-9


class Position(NamedTuple):
    """A lag in steps, as whole + part with 0 <= part < 1.

    `part` is NaN if the lag is out of range.
    """

    whole: Array
    part: Array

    @property
    def steps(self) -> Array:
        return self.whole.astype(self.part.dtype) + self.part


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Deferred:
    """A ring whose newest values are kept beside it. It reads as the ring would."""

    stored: Array  # the ring, with the steps before `first`
    first: Array | None = None  # until something is written
    newest: tuple[Array, ...] = ()  # the steps from `first` on, in order

    def __len__(self) -> int:
        return len(self.stored)


Ring = TypeVar("Ring", Array, Deferred)


def rows_for(reach: float, dt: float) -> int:
    """Rows for lags up to `reach`: the present, and both neighbours of the oldest."""
    return math.floor(reach / dt * (1 + _RELATIVE_MARGIN) + _MARGIN_IN_STEPS) + 2


def locate(
    steps: Array, limit: float, anchor: Array | None = None, slack: Value = 0.0
) -> Position:
    """Split a lag. One on the grid has the derivative from the right.

    `anchor` is the same lag with fewer distinct lanes, so that they share their rows.
    `slack` is how far below zero rounding may have taken it.
    """
    lag = lax.stop_gradient(steps if anchor is None else anchor)
    tolerance = _ROUNDING * float(np.finfo(steps.dtype).eps) * jnp.maximum(lag, 1)
    in_range = (lag >= -tolerance - slack) & (lag <= limit + tolerance)
    lag = jnp.where(in_range, jnp.maximum(lag, 0), 0)
    nearest = jnp.round(lag)
    lag = jnp.where(jnp.abs(lag - nearest) <= tolerance, nearest, lag)
    whole = jnp.floor(lag)
    zero_with_its_derivative = steps - lax.stop_gradient(steps)
    part = jnp.where(in_range, lag - whole, jnp.nan) + zero_with_its_derivative
    return Position(whole.astype(jnp.int32), part)


def shorten(lag: Position, lead: float) -> Position:
    """The lag less `lead`, which is at most one step, but not less than zero."""
    borrows = lag.part < lead
    after_borrowing = jnp.where(lag.whole > 0, lag.part + (1 - lead), 0)
    part = jnp.where(borrows, after_borrowing, lag.part - lead)
    whole = jnp.maximum(lag.whole - borrows.astype(jnp.int32), 0)
    return Position(whole, part)


def write(ring: Ring, n: Array, value: Array) -> Ring:
    """The ring with step n in it, which must be the step after its newest."""
    if isinstance(ring, Deferred):
        row = jnp.broadcast_to(value, ring.stored.shape[1:])
        first = n if ring.first is None else ring.first
        return replace(ring, first=first, newest=(*ring.newest, row))
    row = jnp.broadcast_to(value, ring.shape[1:])
    return set_row(ring, row, _row_of(ring, n))


def write_rows(ring: Array, first: Array, rows: Array, count: int | Array) -> Array:
    """The ring with the first `count` of `rows` in it, as the steps from `first` on."""
    offsets = jnp.arange(len(rows), dtype=jnp.int32)
    # A ring that is shorter than the block keeps only the last of its steps.
    is_kept = (offsets < count) & (offsets >= count - len(ring))
    places = jnp.where(is_kept, _row_of(ring, first + offsets), len(ring) + offsets)
    return ring.at[places].set(rows, mode="drop", unique_indices=True)


def read(ring: Array | Deferred, n: Array, back: Array) -> Array:
    """The value of step n - back, for n >= 0 and 0 <= back <= len(ring)."""
    if isinstance(ring, Deferred):
        return _read_deferred(ring, n - back)
    row = _row_of(ring, n) - back
    return _take(ring, jnp.where(row < 0, row + len(ring), row))


def _read_deferred(ring: Deferred, step: Array) -> Array:
    """Any delay is right here, even one that ends among the newest values."""
    value = _take(ring.stored, _row_of(ring.stored, step + len(ring)))
    for offset, newer in enumerate(ring.newest):
        value = jnp.where(step - offset == ring.first, newer, value)
    return value


def _take(ring: Array, row: Array) -> Array:
    """One row for all the lanes, or a row for each lane or element."""
    if row.size == 1:
        return get_row(ring, row.reshape(()))
    rank = max(ring.ndim - 1, row.ndim)
    ring = ring.reshape(len(ring), *padded(ring.shape[1:], rank))
    row_by_lane = row.reshape(padded(row.shape, 1 + rank))
    return jnp.take_along_axis(ring, row_by_lane, 0, mode="promise_in_bounds")[0]


def blend(newer: Array, older: Array, part: Array) -> Array:
    """Linear interpolation, `part` of the way back from the newer value."""
    return newer + part * (older - newer)


def _row_of(ring: Array, n: Array) -> Array:
    """No n is negative, and a remainder costs less without a sign."""
    return lax.rem(n.astype(jnp.uint32), np.uint32(len(ring))).astype(jnp.int32)
