"""Running functions of scalars over lanes (paths and parameter points)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def lanewise(function: Callable[..., Any], *args: Any, dtype: Any = None) -> Any:
    """Map a function of scalars over arguments that broadcast together.

    An argument is mapped only along the axes where it varies, so terms in the parameters alone
    are not repeated for each path.
    """
    leaves, tree = jax.tree.flatten(args)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    shapes = [(1,) * (len(shape) - np.ndim(leaf)) + np.shape(leaf) for leaf in leaves]

    def call(*values: Any) -> Any:
        return jax.tree.map(
            lambda value: jnp.asarray(value, dtype),
            function(*jax.tree.unflatten(tree, values)),
        )

    mapped: Callable[..., Any] = call
    for axis in reversed(range(len(shape))):
        if shape[axis] != 1:
            mapped = jax.vmap(
                mapped, tuple(0 if own[axis] != 1 else None for own in shapes)
            )
    result = mapped(*[jnp.squeeze(leaf) if np.ndim(leaf) else leaf for leaf in leaves])
    return jax.tree.map(lambda value: value.reshape(shape), result)


def on_host(function: Callable[..., Any], *args: Any) -> Any:
    """Evaluate on concrete arrays in float64, giving NumPy arrays of the broadcast shape.

    A function whose `takes_numpy` is true runs without JAX, which saves a compilation.
    """
    args = jax.tree.map(lambda leaf: np.asarray(leaf, float), args)
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(args)))
    if getattr(function, "takes_numpy", False):
        with np.errstate(all="ignore"):
            result = function(*args)
    else:
        with jax.core.eval_context(), jax.enable_x64(jax.default_backend() != "tpu"):
            result = _jitted(function)(*args)
    return jax.tree.map(
        lambda value: np.broadcast_to(np.asarray(value, float), shape), result
    )


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(lambda *args: lanewise(function, *args, dtype=float))
