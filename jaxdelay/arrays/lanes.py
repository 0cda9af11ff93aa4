"""Running functions of one lane over many, which are paths and parameter points.

The lanes are the last axes of an array. Any axes before them are its *own*, such as
that of an age group.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Shape, Tree, Value


def lanewise(
    function: Function,
    *args: Tree,
    dtype: DTypeLike | None = None,
    lanes: int | None = None,
) -> Tree:
    """Map a function over arguments whose last `lanes` axes broadcast together.

    By default every axis of an argument is a lane's. An argument is mapped only along
    the axes where it varies, so terms in the parameters alone are not repeated for each
    path.
    """
    leaves, structure = jax.tree.flatten(args)
    of_each = [lane_shape(leaf, lanes) for leaf in leaves]
    shape = np.broadcast_shapes(*of_each)
    shapes = [padded(sizes, len(shape)) for sizes in of_each]
    ranks = [len(own_shape(leaf, lanes)) for leaf in leaves]

    def of_leaves(*values: Value) -> Tree:
        result = function(*jax.tree.unflatten(structure, values))
        return jax.tree.map(lambda value: jnp.asarray(value, dtype), result)

    mapped: Function = of_leaves
    long_axes = [axis for axis, size in enumerate(shape) if size != 1]
    for axis in reversed(long_axes):
        pairs = zip(shapes, ranks, strict=True)
        mapped = jax.vmap(mapped, tuple(None if s[axis] == 1 else r for s, r in pairs))

    def with_lanes_last(value: Array) -> Array:
        own = value.shape[len(long_axes) :]
        if not own:
            return value.reshape(shape)
        value = jnp.moveaxis(value, range(len(long_axes)), range(-len(long_axes), 0))
        return value.reshape(*own, *padded(shape, lanes or 0))

    with array_rules():
        result = mapped(*map(_without_single_lanes, leaves, ranks))
    return jax.tree.map(with_lanes_last, result)


def lane_shape(value: Value, lanes: int | None) -> Shape:
    return np.shape(value)[len(own_shape(value, lanes)) :]


def own_shape(value: Value, lanes: int | None) -> Shape:
    if lanes is None:
        return ()
    return np.shape(value)[: max(np.ndim(value) - lanes, 0)]


def over_own_axes(reduce: Function, value: Array, lanes: int) -> Array:
    """One value for each lane, by a reduction such as `jnp.any`."""
    axes = tuple(range(len(own_shape(value, lanes))))
    result: Array = reduce(value, axis=axes) if axes else value
    return result


def padded(shape: Shape, rank: int) -> Shape:
    """With ones before it, as broadcasting adds them."""
    return (1,) * (rank - len(shape)) + shape


def _without_single_lanes(value: Value, rank: int) -> Value:
    single = [axis for axis in range(rank, np.ndim(value)) if value.shape[axis] == 1]
    return jnp.squeeze(value, single) if single else value
