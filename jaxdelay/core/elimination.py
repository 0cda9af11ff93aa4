"""Solving a small linear system, for one lane."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.rows import get_row

# Beyond this a library's routine is faster, although not every engine has it.
_MOST_ELIMINATED = 48


def solved(matrix: Array, right_side: Array) -> Array:
    """By Gauss-Jordan elimination with partial pivoting, and no row exchanged.

    Each lane has its own pivots, so they are picked by masks.
    """
    count = len(right_side)
    if count > _MOST_ELIMINATED:
        result: Array = jnp.linalg.solve(matrix, right_side)
        return result
    rows = jnp.arange(count, dtype=jnp.int32)

    def eliminate(
        carry: tuple[Array, Array, Array], number: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        columns, side, is_used = carry
        column = get_row(columns, number)
        size = jnp.where(is_used, -1, jnp.abs(column))
        is_pivot = rows == jnp.where(size == size.max(), rows, count).min()

        def at_the_pivot(values: Array) -> Array:
            return jnp.where(is_pivot, values, 0).sum(-1, keepdims=True)

        factors = jnp.where(is_pivot, 0, column) / at_the_pivot(column)
        columns = columns - factors * at_the_pivot(columns)
        side = side - factors * at_the_pivot(side)
        inverse = jnp.where(is_pivot, 1 / at_the_pivot(column), 0)
        return (columns, side, is_used | is_pivot), inverse

    start = matrix.T, right_side, jnp.zeros(count, bool)
    (_, side, _), inverses = lax.scan(eliminate, start, rows)
    return (inverses * side).sum(-1)
