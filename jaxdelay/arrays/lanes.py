"""Running functions of scalars over lanes, which are paths and parameter points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Tree, Value


def lanewise(function: Function, *args: Tree, dtype: DTypeLike | None = None) -> Tree:
    """Map a function of scalars over arguments that broadcast together.

    An argument is mapped only along the axes where it varies, so terms in the
    parameters alone are not repeated for each path.
    """
    leaves, structure = jax.tree.flatten(args)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    shapes = [(1,) * (len(shape) - np.ndim(leaf)) + np.shape(leaf) for leaf in leaves]

    def of_leaves(*values: Value) -> Tree:
        result = function(*jax.tree.unflatten(structure, values))
        return jax.tree.map(lambda value: jnp.asarray(value, dtype), result)

    mapped: Function = of_leaves
    for axis in reversed(range(len(shape))):
        if shape[axis] != 1:
            in_axes = tuple(None if sizes[axis] == 1 else 0 for sizes in shapes)
            mapped = jax.vmap(mapped, in_axes)
    squeezed = [jnp.squeeze(leaf) if np.ndim(leaf) else leaf for leaf in leaves]
    with array_rules():
        result = mapped(*squeezed)
    return jax.tree.map(lambda value: value.reshape(shape), result)
