"""Evaluating a function at once, on the CPU and in float64."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax
import numpy as np

from jaxdelay.arrays.devices import host_device
from jaxdelay.arrays.lanes import lane_shape, lanewise
from jaxdelay.arrays.settings import job_rules
from jaxdelay.arrays.types import Floats, Function, Tree, Value


class NumPyFunction:
    """The base of functions that also work on NumPy's arrays, with no compilation."""

    @property
    def takes_numpy(self) -> bool:
        """A function that calls others overrides this, to ask them in turn."""
        return True

    def may_read(self, parameter: str) -> bool:
        """A function that knows which parameters it reads overrides this."""
        return True


def takes_numpy(*functions: Function | None) -> bool:
    """Whether all of these do. One that is absent counts as doing so."""
    return all(
        function is None
        or (isinstance(function, NumPyFunction) and function.takes_numpy)
        for function in functions
    )


def on_host(function: Function, *args: Tree, lanes: int | None = None) -> Tree:
    """A function of one lane at concrete arguments, as NumPy's arrays.

    The arguments and results are laid out as for `lanewise`.
    """
    args = jax.tree.map(lambda leaf: np.asarray(leaf, float), args)
    leaves = jax.tree.leaves(args)
    shape = np.broadcast_shapes(*(lane_shape(leaf, lanes) for leaf in leaves))
    if takes_numpy(function):
        with np.errstate(all="ignore"):
            result = function(*args)
    else:
        with host():
            result = jax.device_get(_jitted(function, lanes)(*args))

    def on_every_lane(leaf: Value) -> Floats:
        array = np.asarray(leaf, float)
        return np.broadcast_to(array, np.broadcast_shapes(array.shape, shape))

    return jax.tree.map(on_every_lane, result)


def each_on_host(functions: Mapping[str, Function], *args: Tree) -> dict[str, Tree]:
    """Several functions of the same arguments, which are laid out only once."""
    results: dict[str, Tree] = on_host(_Each(tuple(functions.items())), *args)
    return {name: results[name] for name in functions}


@dataclass(frozen=True)
class _Each(NumPyFunction):
    functions: tuple[tuple[str, Function], ...]

    def __call__(self, *args: Tree) -> dict[str, Tree]:
        return {name: function(*args) for name, function in self.functions}

    @property
    def takes_numpy(self) -> bool:
        return takes_numpy(*(function for _, function in self.functions))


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
def _jitted(function: Function, lanes: int | None) -> Function:
    return jax.jit(lambda *args: lanewise(function, *args, dtype=float, lanes=lanes))
