"""Sums over a window with no kernel, by the trapezoid rule. Lags and sums are in steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import ring
from jaxdelay.core.ring import Position

Values = Callable[[Array], Array]  # a signal, by whole lag


class Sums(NamedTuple):
    """A sliding sum at a fixed cost per step, which never subtracts and so survives any decay.

    Time is cut into blocks of `half` steps. The last 2*half + 1 values are the start of the current
    block, the whole previous block, and the end of the one before. The sums of a block's ends are
    built backwards, one per step, while the next block fills.
    """

    start: Array
    previous: Array
    end: Array
    ends: Array  # a ring of `end`


def _phase(n: Array, near: Position, far: Position) -> Array:
    return n % jnp.maximum((far.whole - near.whole) >> 1, 1)


def slide(sums: Sums, values: Values, n: Array, near: Position, far: Position) -> Sums:
    """Take in step n. The caller writes `end` to `ends`."""
    phase = _phase(n, near, far)
    fresh = phase == 0
    return Sums(
        jnp.where(fresh, 0, sums.start) + values(near.whole),
        jnp.where(fresh, sums.start, sums.previous),
        jnp.where(fresh, 0, sums.end) + values(near.whole + 2 * phase + 1),
        sums.ends,
    )


def flat(sums: Sums, values: Values, n: Array, near: Position, far: Position) -> Array:
    """The integral of a signal with no kernel, from sums that have taken in step n."""
    cells = far.whole - near.whole
    older = sums.previous + ring.read(sums.ends, n, 2 * _phase(n, near, far) + 1)
    total = sums.start + jnp.where(cells > 1, older, 0)
    a, b = near.part, far.part
    odd = (cells & 1).astype(a.dtype)
    total += (a * a / 2 - a - 0.5) * values(near.whole) - a * a / 2 * values(
        near.whole + 1
    )
    return (
        total
        + (odd - 0.5 + b - b * b / 2) * values(far.whole)
        + b * b / 2 * values(far.whole + 1)
    )


def inner_node(
    index: Array, near: Position, far: Position
) -> tuple[Array, Array, Array]:
    """Whether a grid node lies inside the window, its lag (made safe if not), and its weight."""
    inside = (index > near.whole) & (index <= far.whole)
    before = jnp.where(index == near.whole + 1, 1 - near.part, 1)
    after = jnp.where(index == far.whole, far.part, 1)
    middle = lax.stop_gradient(near.steps + far.steps) / 2
    return (
        inside,
        jnp.where(inside, index.astype(middle.dtype), middle),
        (before + after) / 2,
    )


def end_weights(near: Position, far: Position) -> tuple[Array, Array]:
    one_cell, width = near.whole == far.whole, far.part - near.part
    return jnp.where(one_cell, width, 1 - near.part) / 2, jnp.where(
        one_cell, width, far.part
    ) / 2


def jump_weight(n: Array, near: Position, far: Position) -> Array:
    """The weight that the value at t = 0 gets from the cell before it, where the history belongs."""

    def upto(bound: Position) -> Array:
        part = jnp.where(
            bound.whole == n, bound.part, (bound.whole > n).astype(bound.part.dtype)
        )
        return part - part * part / 2

    return upto(far) - upto(near)


def add_up(
    term: Callable[[Array], Array], count: int, zero: Array, loop: bool
) -> Array:
    """The sum of term(1) to term(count): row by row on a CPU, which keeps the lanes in cache."""
    indices = jnp.arange(1, count + 1, dtype=jnp.int32)
    if not loop:
        return zero + jax.vmap(term)(indices).sum(0)

    def add(total: Array, index: Array) -> tuple[Array, Any]:
        return total + term(index), None

    return lax.scan(add, zero, indices, unroll=4)[0]
