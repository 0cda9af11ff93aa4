"""The trapezoid rule over a window of the past. Lags and sums are in steps.

The window runs from the lag `near` to the lag `far`, and neither need be whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import ring
from jaxdelay.core.ring import Position

Signal = Callable[[Array], Array]  # its values, by whole lag


class Sums(NamedTuple):
    """A sliding sum at a fixed cost per step, which never subtracts.

    It therefore stays accurate through any decay. Time is cut into blocks of half the
    window. The window then holds the start of the current block, the whole previous
    block, and the end of the one before. The sums of a block's ends are built
    backwards, one at each step, while the next block fills.
    """

    start: Array
    previous: Array
    end: Array
    ends: Array  # a ring of `end`


class Node(NamedTuple):
    """A point of the grid, as the trapezoid rule sees it."""

    inside: Array  # whether it lies within the window
    lag: Array  # its lag, or a harmless one if it does not
    weight: Array


def slide(sums: Sums, signal: Signal, n: Array, near: Position, far: Position) -> Sums:
    """Take in step n. The caller writes `end` to `ends`."""
    phase = _phase(n, near, far)
    new_block = phase == 0
    return Sums(
        start=jnp.where(new_block, 0, sums.start) + signal(near.whole),
        previous=jnp.where(new_block, sums.start, sums.previous),
        end=jnp.where(new_block, 0, sums.end) + signal(near.whole + 2 * phase + 1),
        ends=sums.ends,
    )


def flat(sums: Sums, signal: Signal, n: Array, near: Position, far: Position) -> Array:
    """The integral of a signal with no kernel, from sums that have taken in step n.

    The sums give each whole lag the weight 1. The two lags at each end are then given
    their true weights, which are the integrals of their hat functions over the window.
    """
    cells = far.whole - near.whole
    older = sums.previous + ring.read(sums.ends, n, 2 * _phase(n, near, far) + 1)
    total = sums.start + jnp.where(cells > 1, older, 0)
    a, b = near.part, far.part
    first, second = signal(near.whole), signal(near.whole + 1)
    total += (a * a / 2 - a - 0.5) * first - a * a / 2 * second
    not_summed = (cells & 1).astype(a.dtype)  # two half blocks miss an odd last lag
    total += (not_summed - 0.5 + b - b * b / 2) * signal(far.whole)
    return total + b * b / 2 * signal(far.whole + 1)


def inner_node(lag: Array, near: Position, far: Position) -> Node:
    """The node at a whole lag. Its weight is half of the two cells beside it."""
    inside = (lag > near.whole) & (lag <= far.whole)
    newer_cell = jnp.where(lag == near.whole + 1, 1 - near.part, 1)
    older_cell = jnp.where(lag == far.whole, far.part, 1)
    middle = lax.stop_gradient(near.steps + far.steps) / 2
    harmless = jnp.where(inside, lag.astype(middle.dtype), middle)
    return Node(inside, harmless, (newer_cell + older_cell) / 2)


def end_weights(near: Position, far: Position) -> tuple[Array, Array]:
    """The weights of the window's two ends: half of the cell beside each."""
    in_one_cell = near.whole == far.whole
    width = far.part - near.part
    first_cell = jnp.where(in_one_cell, width, 1 - near.part)
    last_cell = jnp.where(in_one_cell, width, far.part)
    return first_cell / 2, last_cell / 2


def jump_weight(n: Array, near: Position, far: Position) -> Array:
    """The weight that the value at t = 0 gets from the cell of history before it."""

    def up_to(bound: Position) -> Array:
        beyond = (bound.whole > n).astype(bound.part.dtype)
        part = jnp.where(bound.whole == n, bound.part, beyond)
        return part - part * part / 2

    return up_to(far) - up_to(near)


def _phase(n: Array, near: Position, far: Position) -> Array:
    """The place of step n within its block."""
    return n % jnp.maximum((far.whole - near.whole) >> 1, 1)
