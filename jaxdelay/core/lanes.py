"""Running functions of scalars over lanes (paths and parameter points)."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.core.compiler import host_device
from jaxdelay.core.settings import array_rules, job_rules


def lanewise(function: Callable[..., Any], *args: Any, dtype: Any = None) -> Any:
    """Map a function of scalars over arguments that broadcast together.

    An argument is mapped only along the axes where it varies, so terms in the
    parameters alone are not repeated for each path.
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
            in_axes = tuple(None if sizes[axis] == 1 else 0 for sizes in shapes)
            mapped = jax.vmap(mapped, in_axes)
    squeezed = [jnp.squeeze(leaf) if np.ndim(leaf) else leaf for leaf in leaves]
    with array_rules():
        result = mapped(*squeezed)
    return jax.tree.map(lambda value: value.reshape(shape), result)


def on_host(function: Callable[..., Any], *args: Any) -> Any:
    """Evaluate on the CPU in float64, giving NumPy arrays of the broadcast shape.

    The arguments are concrete. A function whose `takes_numpy` is true runs without JAX,
    which saves a compilation.
    """
    args = jax.tree.map(lambda leaf: np.asarray(leaf, float), args)
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(args)))
    if getattr(function, "takes_numpy", False):
        with np.errstate(all="ignore"):
            result = function(*args)
    else:
        with host():
            result = jax.device_get(_jitted(function)(*args))
    return jax.tree.map(
        lambda value: np.broadcast_to(np.asarray(value, float), shape), result
    )


@contextlib.contextmanager
def host() -> Iterator[None]:
    """Step out of the caller's trace and mesh, and keep off any accelerator."""
    device = host_device()
    with (
        jax.core.eval_context(),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
        jax.default_device(device),
        jax.enable_x64(device.platform != "tpu"),
        job_rules(),
    ):
        yield


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(lambda *args: lanewise(function, *args, dtype=float))
