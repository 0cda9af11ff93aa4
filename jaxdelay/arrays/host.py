"""Evaluating a function at once, on the CPU and in float64."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np

from jaxdelay.arrays.devices import host_device
from jaxdelay.arrays.lanes import lanewise
from jaxdelay.arrays.settings import job_rules
from jaxdelay.arrays.types import Function, Tree


class NumPyFunction:
    """The base of functions that also work on NumPy's arrays, with no compilation."""

    @property
    def takes_numpy(self) -> bool:
        """A function that calls others overrides this, to ask them in turn."""
        return True


def takes_numpy(*functions: Function | None) -> bool:
    """Whether all of these do. One that is absent counts as doing so."""
    return all(
        function is None
        or (isinstance(function, NumPyFunction) and function.takes_numpy)
        for function in functions
    )


def on_host(function: Function, *args: Tree) -> Tree:
    """A function of scalars at concrete arguments, as NumPy arrays of their shape."""
    args = jax.tree.map(lambda leaf: np.asarray(leaf, float), args)
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(args)))
    if takes_numpy(function):
        with np.errstate(all="ignore"):
            result = function(*args)
    else:
        with host():
            result = jax.device_get(_jitted(function)(*args))
    return jax.tree.map(
        lambda leaf: np.broadcast_to(np.asarray(leaf, float), shape), result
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
def _jitted(function: Function) -> Function:
    return jax.jit(lambda *args: lanewise(function, *args, dtype=float))
