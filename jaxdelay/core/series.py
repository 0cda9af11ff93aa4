"""A quantity that is given as a table over time.

Finding the row costs the same however long the table is. Time is cut into equal
buckets, and each bucket knows the first row that it can hold. A few comparisons, as in
a binary search, then settle the row.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.rows import get_row
from jaxdelay.arrays.types import Floats, Function, Indices, Value, Values
from jaxdelay.core.dimensions import Axes, Numbers, with_elements

LINEAR, STEP = "linear", "step"

_BUCKETS_PER_ROW, _MOST_BUCKETS = 4, 2**21
_ROUNDING = 8  # epsilons, by which a time may land in the next bucket


class Cell(NamedTuple):
    """A value of a series that is an expression in the parameters."""

    place: int  # in the flattened table
    function: Function  # of p


@dataclass(frozen=True)
class Series:
    """It keeps its first value before its rows, and its last value after them."""

    name: str
    axes: Axes
    times: Numbers  # increasing
    values: Numbers  # over (row, *axes), with 0 in the place of each of `cells`
    between: str  # LINEAR or STEP
    cells: tuple[Cell, ...] = ()
    file: str | None = None  # where it was read from

    def table(self, p: Values) -> Array:
        table = self.values.for_jax()
        if not self.cells:
            return table
        places = [cell.place for cell in self.cells]
        return with_elements(table, places, [cell.function(p) for cell in self.cells])

    def at(self, table: Array, t: Value) -> Array:
        """The value at a time, or at each of an array of them."""
        t = jnp.asarray(t, table.dtype)
        if t.ndim:
            values = jax.vmap(functools.partial(self.at, table))(t.ravel())
            return values.reshape(*t.shape, *table.shape[1:])
        if len(table) == 1:
            return table[0]
        look_up = _stepwise if self.between == STEP else _interpolated
        value: Array = look_up(self.times, table, t)
        return value


# The search for switches knows these two by name. A step series jumps only as t
# varies, and a linear one is continuous although it compares times inside.


@functools.partial(jax.jit, static_argnums=0)
def _stepwise(times: Numbers, table: Array, t: Array) -> Array:
    # A time within rounding of a row's is that time.
    later = t + _ROUNDING / 2 * float(np.finfo(t.dtype).eps) * jnp.abs(t)
    return get_row(table, _row_at(times, _within(times, later)))


@functools.partial(jax.jit, static_argnums=0)
def _interpolated(times: Numbers, table: Array, t: Array) -> Array:
    search, t = _search(times, t.dtype.name), _within(times, t)
    row = _row_at(times, t)
    since = t - get_row(jnp.asarray(search.starts), row)
    share = since * get_row(jnp.asarray(search.per_gap), row)
    following = get_row(table, jnp.minimum(row + 1, len(table) - 1))
    return (1 - share) * get_row(table, row) + share * following


def _within(times: Numbers, t: Array) -> Array:
    """The nearest time that the rows span. NaN stays NaN."""
    first, last = times.values[[0, -1]].astype(t.dtype)
    t = jnp.where(first > t, first, t)
    return jnp.where(last < t, last, t)


def _row_at(times: Numbers, t: Array) -> Array:
    """The last row at or before a time that the rows span."""
    search = _search(times, t.dtype.name)
    bucket = _nearest_whole((t - search.origin) * search.per_time)
    row = get_row(jnp.asarray(search.first_rows), bucket)
    starts = jnp.asarray(search.starts)
    for halving in reversed(range(search.halvings)):
        is_reached = t >= get_row(starts, row + 2**halving)
        row = row + 2**halving * is_reached.astype(jnp.int32)
    return row


def _nearest_whole(place: Array) -> Array:
    """For a place below _MOST_BUCKETS, in a fifth of a conversion's instructions.

    Adding 2^23, in float32, pushes the fraction out. The last bits are then the answer.
    """
    shifted = lax.stop_gradient(place) + 2.0 ** np.finfo(place.dtype).nmant
    bits = lax.bitcast_convert_type(shifted, f"int{8 * place.dtype.itemsize}")
    return (bits & (2 * _MOST_BUCKETS - 1)).astype(jnp.int32)


class _Search(NamedTuple):
    origin: float
    per_time: float  # buckets
    first_rows: Indices  # by bucket
    halvings: int  # that settle the row within any bucket
    starts: Floats  # the rows' times, and enough infinities after them
    per_gap: Floats  # 1 over the time to the next row, and 0 for the last


@functools.lru_cache(maxsize=32)
def _search(times: Numbers, precision: str) -> _Search:
    values = times.values
    count = min(_BUCKETS_PER_ROW * (len(values) - 1), _MOST_BUCKETS)
    width = (values[-1] - values[0]) / count
    # Buckets are centred on the rows of an even table, so each holds at most one.
    edges = values[0] + width * (np.arange(count + 2) - 0.5)
    slack = _ROUNDING * float(np.finfo(precision).eps) * np.abs(edges[[0, -1]]).sum()
    first = np.maximum(np.searchsorted(values, edges[:-1] - slack) - 1, 0)
    last = np.searchsorted(values, edges[1:] + slack, "right") - 1
    halvings = math.ceil(math.log2((last - first).max() + 1))
    starts = np.append(values, np.full(2**halvings, np.inf)).astype(precision)
    gaps = np.diff(starts[: len(values) + 1])
    return _Search(
        origin=float(values[0]),
        per_time=float(1 / width),
        first_rows=first.astype(np.int32),
        halvings=halvings,
        starts=starts,
        per_gap=np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0),
    )
