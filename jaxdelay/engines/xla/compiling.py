"""Compiling a kernel with XLA, once for each kind of arguments."""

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
from jaxdelay.engines.xla.one_function import as_one_function

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

_lock = threading.Lock()  # so that threads wait for one compilation, and share it


class _Call(NamedTuple):
    """All that decides the executable."""

    kernel: Function
    structure: Tree  # of the arguments
    arrays: tuple[
        tuple[tuple[int, ...], np.dtype[np.generic]], ...
    ]  # their shapes and types
    device: Device
    default_float: np.dtype[np.generic]
    in_one_function: bool


def compiled(kernel: Function, *args: Tree, in_one_function: bool = False) -> Compiled:
    """The executable of a kernel for arguments like these, on the default device."""
    leaves, structure = jax.tree.flatten(args)
    arrays = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
    floats = jnp.result_type(float)
    call = _Call(kernel, structure, arrays, default_device(), floats, in_one_function)
    with _lock, array_rules():
        return _compile(call)


@functools.lru_cache(maxsize=128)
def _compile(call: _Call) -> Compiled:
    kernel = call.kernel

    def jaxdelay_kernel(*args: Tree) -> Tree:
        return as_one_function(kernel, *args) if call.in_one_function else kernel(*args)

    leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in call.arrays]
    args = jax.tree.unflatten(call.structure, leaves)
    options = _CPU_OPTIONS if call.device.platform == "cpu" else None
    jitted = jax.jit(jaxdelay_kernel, compiler_options=options)
    return jitted.lower(*args).compile()
