"""The top Lyapunov exponent: how fast a path stretches a small change to its start.

The change is the derivative of the steps, with its own past. At each stop it is scaled
back to size 1, and the logarithms are averaged under a window that tapers at both ends.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.lanes import over_own_axes, own_shape
from jaxdelay.arrays.types import Tree
from jaxdelay.core.memory import Memory
from jaxdelay.core.stepping import State
from jaxdelay.ensemble.invasion.growth import window

STRIDE = 32  # steps between stops, over which a change cannot overflow


class Stretched(NamedTuple):
    state: State
    change: list[Array]  # of each float of the state
    growth: Array  # weighted sums over the window
    time: Array


def first_stretch(memory: Memory, state: State) -> Stretched:
    """The change is irregular, lest it be an eigenvector of a symmetric model."""
    change, rng = jax.tree.map(jnp.zeros_like, state), np.random.default_rng(0)
    x = dict(change.x)
    for name in sorted(set(x) - set(memory.eq.regimes)):
        own = own_shape(x[name], memory.lanes)
        shares = rng.uniform(0.2, 1, own).reshape(*own, *[1] * memory.lanes)
        size = jnp.where(state.x[name] == 0, 1, jnp.abs(state.x[name]))
        x[name] = size * shares.astype(memory.plan.dtype)
    zero = jnp.zeros(memory.shape, memory.plan.dtype)
    return Stretched(state, floats_of(change._replace(x=x)), zero, zero)


def stretch(
    memory: Memory,
    before: Stretched,
    advance: Callable[[State], State],
    burn: Array,
    end: int,
) -> Stretched:
    """To the next stop. The window runs from the step `burn` to `end`."""

    def of_floats(floats: list[Array]) -> tuple[list[Array], State]:
        state = advance(with_floats(before.state, floats))
        return floats_of(state), state

    at = floats_of(before.state)
    _, change, state = jax.jvp(of_floats, (at,), (before.change,), has_aux=True)
    size = _size(memory, with_floats(state, change))
    first, last, begin = map(memory.time, (before.state.n, state.n, burn))
    place = ((first + last) / 2 - begin) / (end * memory.plan.dt - begin)
    weight = window(place, memory.eq.is_random)
    growth = jnp.where(weight > 0, weight * jnp.log(size), 0)
    return Stretched(
        state,
        [part / jnp.where(size > 0, size, 1) for part in change],
        before.growth + growth,
        before.time + weight * (last - first),
    )


def _size(memory: Memory, change: State) -> Array:
    """Its largest value, now or in its past."""
    parts = [*change.x.values(), *change.record.rings]
    sizes = [over_own_axes(jnp.max, jnp.abs(part), memory.lanes) for part in parts]
    size: Array = functools.reduce(jnp.maximum, sizes)
    return size


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def floats_of(tree: Tree) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(tree)))


def with_floats(tree: Tree, floats: list[Array]) -> Tree:
    """The tree with its floats replaced, in the order of `floats_of`."""
    stream = iter(floats)
    return jax.tree.map(lambda leaf: next(stream) if _is_float(leaf) else leaf, tree)
