"""Translating and compiling a function, once for each kind of arguments."""

import functools
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled

from jaxdelay.arrays.devices import Device, default_device
from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Tree
from jaxdelay.engines.fused.mapping import Mapped
from jaxdelay.engines.fused.program import Dtype, Shape

_lock = threading.RLock()  # so that threads wait for one compilation, and share it


class _Call(NamedTuple):
    """All that decides the code."""

    function: Function
    structure: Tree  # of the arguments
    arrays: tuple[tuple[Shape, Dtype], ...]
    default_float: Dtype

    @classmethod
    def of(cls, function: Function, args: Tree) -> "_Call":
        leaves, structure = jax.tree.flatten(args)
        arrays = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
        return cls(function, structure, arrays, jnp.result_type(float))

    @property
    def args(self) -> Tree:
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in self.arrays]
        return jax.tree.unflatten(self.structure, leaves)


def mapped(function: Function, *args: Tree, threads: int = 1) -> Mapped:
    """A hashable function of one lane, to call inside `jit`."""
    with _lock, array_rules():
        return _mapped(_Call.of(function, args), threads)


def compiled(function: Function, *args: Tree) -> Compiled:
    """The same as an executable, on the default device."""
    with _lock, array_rules():
        return _compiled(_Call.of(function, args), default_device())


@functools.lru_cache(maxsize=128)
def _mapped(call: _Call, threads: int) -> Mapped:
    return Mapped(call.function, call.args, threads)


@functools.lru_cache(maxsize=128)
def _compiled(call: _Call, device: Device) -> Compiled:
    def jaxdelay_kernel(*args: Tree) -> Tree:
        return _mapped(call, 1)(*args)

    return jax.jit(jaxdelay_kernel).lower(*call.args).compile()
