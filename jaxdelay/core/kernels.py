"""Integrals of a kernel against a signal that is linear between steps.

Lags are in steps, and cell j holds the lags from j to j + 1. Each cell is integrated
by a rule of its own, so a kernel's mass and mean do not depend on the step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Shape
from jaxdelay.core import quadrature
from jaxdelay.core.quadrature import Rule
from jaxdelay.core.ring import Position

# An integrand within one cell, as a function of the lag and of the place in the cell.
InCell = Callable[[Array, Array], Array]

# A whole window gets at least this many Gauss panels when its weights are worked out
# once, and about this many nodes when its integrand must be evaluated at every step.
_PANELS_ONCE = 512
_NODES_EVERY_STEP = 768
# A kernel has no finite integral if one node this near an end holds this share of it.
DEEP = 1e-12
DIVERGENT_SHARE = 0.05


class Weights(NamedTuple):
    """By whole lag, on the first axis."""

    total: Array  # the integral of the kernel times that lag's hat function
    from_older_cell: Array  # the part of `total` from lags beyond it


def panels_once(rows: int) -> int:
    """The Gauss panels in each cell, for weights that are worked out once."""
    return math.ceil(_PANELS_ONCE / rows)


def rule_every_step(rows: int) -> Rule:
    """The rule in each cell, for an integrand that changes from step to step."""
    return quadrature.gauss(1, min(max(_NODES_EVERY_STEP // rows, 2), 32))


def first_rule_every_step(precision: str) -> Rule:
    """The same in the nearest cell, which may hold a singularity."""
    return quadrature.tanh_sinh(precision, spacing=1 / 4)


def weights(
    kernel: Callable[[Array], Array],
    lags: Array,
    near: Position,
    far: Position,
    shared: Shape,
) -> Weights:
    """The weights of a fixed window. `lags` counts the rows of the ring.

    They are NaN if a limit is out of range, or the kernel has no finite integral.
    `shared` are the axes, from the last, of an array whose elements have one lag.
    """

    def in_cell(lag: Array, place: Array) -> Array:
        return kernel(lag)

    panels = panels_once(len(lags))
    cells = _moments(in_cell, lags, near, far, quadrature.gauss(panels), shared)
    mass, older = cells.mass, cells.towards_older

    # A singularity at a limit is felt in the two cells next to it.
    lanes = jnp.zeros_like(lags[0])
    first, last = jnp.broadcast_arrays(near.whole + lanes, far.whole + lanes)
    end_cells = jnp.stack([first, first + 1, last - 1, last])
    rule = quadrature.graded(panels, near.part.dtype.name)
    ends = _moments(in_cell, end_cells, near, far, rule, shared)
    divergent = ends.deepest > DIVERGENT_SHARE * ends.size
    end_mass = jnp.where(divergent, jnp.nan, ends.mass)
    for index in range(len(end_cells)):
        is_this_end = lags == end_cells[index]
        mass = jnp.where(is_this_end, end_mass[index], mass)
        older = jnp.where(is_this_end, ends.towards_older[index], older)

    from_older_cell = mass - older + nan_if_out_of_range(near, far)
    from_newer_cell = jnp.concatenate([jnp.zeros_like(older[:1]), older[:-1]])
    return Weights(from_older_cell + from_newer_cell, from_older_cell)


def nan_if_out_of_range(near: Position, far: Position) -> Array:
    """0, or NaN if a limit is out of range."""
    return 0 * lax.stop_gradient(near.part + far.part)


def over_cell(
    integrand: InCell,
    cell: Array,
    near: Position,
    far: Position,
    rule: Rule,
    shared: Shape,
) -> Array:
    """The integral over the part of a cell that lies within the window."""
    return _moments(integrand, cell, near, far, rule, shared).mass


class _Moments(NamedTuple):
    mass: Array  # the integral
    towards_older: Array  # the same, weighted by the place in the cell
    size: Array  # the sum of the terms' sizes
    deepest: Array  # the largest term from a node at the very end of the cell


def _moments(
    integrand: InCell,
    cell: Array,
    near: Position,
    far: Position,
    rule: Rule,
    shared: Shape,
) -> _Moments:
    dtype = near.part.dtype
    inside = (cell >= near.whole) & (cell <= far.whole)
    start = jnp.where(cell == near.whole, near.part, 0)
    width = jnp.where(cell == far.whole, far.part, 1) - start
    # Lags that do not count are replaced, lest they put NaN into a derivative.
    harmless = lax.stop_gradient(near.steps + far.steps) / 2

    def term(node: Array, weight: Array, at_an_end: Array) -> Array:
        place = start + width * node
        lag = cell.astype(dtype) + place
        counts = inside
        if rule.at_an_end.any():
            finite = jnp.isfinite(lax.stop_gradient(integrand(lag, place)))
            finite = finite.all(shared, keepdims=True) if shared else finite
            may_be_singular = at_an_end | (width == 0)
            counts = inside & (finite | ~may_be_singular)
        value = integrand(jnp.where(counts, lag, harmless), place)
        return jnp.where(counts, weight * width * value, 0)

    def add(total: _Moments, point: tuple[Array, ...]) -> tuple[_Moments, None]:
        node, weight, at_an_end, is_deep = point
        value = term(node, weight, at_an_end)
        size = jnp.abs(lax.stop_gradient(value))
        return _Moments(
            total.mass + value,
            total.towards_older + value * (start + width * node),
            total.size + size,
            jnp.maximum(total.deepest, jnp.where(is_deep, size, 0)),
        ), None

    points = rule.nodes.astype(dtype), rule.weights.astype(dtype), rule.at_an_end
    is_deep = np.minimum(rule.nodes, 1 - rule.nodes) < DEEP
    zero = jnp.zeros_like(term(*(jnp.asarray(column[0]) for column in points)))
    empty = _Moments(zero, zero, zero, zero)
    return lax.scan(jax.checkpoint(add, prevent_cse=False), empty, (*points, is_deep))[
        0
    ]
