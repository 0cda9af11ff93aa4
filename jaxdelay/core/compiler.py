"""Compiling a kernel for the device at hand, once."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from jaxdelay.core.settings import array_rules, job_rules

_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# Primitives that XLA:CPU can emit inside one machine-code function. Others (sorts,
# scatters, matrix products, callbacks) need its runtime, and a kernel that has any is
# compiled the ordinary way.
_INLINE_NAMES = """
    abs acos add add_any and asin atan atan2 bitcast_convert_type broadcast_in_dim ceil
    checkpoint clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call digamma div dynamic_slice dynamic_update_slice empty eq erf erfc exp
    exp2 expm1 floor gather ge get_row gt integer_pow iota is_finite jit le lgamma log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad pow reduce
    reduce_precision rem remat2 reshape round rsqrt scan select_n set_row shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while xor
"""
_INLINE = frozenset(_INLINE_NAMES.split())

_lock = threading.Lock()


def primitives(jaxpr: Any) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                if hasattr(inner, "eqns"):
                    yield from primitives(inner)


def as_one_function(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, asking XLA:CPU to emit its loops as one function where it can.

    That removes the runtime's dispatch between the fusions of a step, which otherwise
    costs more than the arithmetic on a tile that fits the cache. XLA does the same
    unasked for tiny loops. The call must not be transformed further: differentiate and
    map inside it.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves, tree = jax.tree.leaves(args), jax.tree.structure(shapes)
    if os.environ.get("JAXDELAY_PLAIN_XLA") or not _INLINE.issuperset(
        primitives(closed.jaxpr)
    ):
        return jax.tree.unflatten(tree, jaxpr_as_fun(closed)(*leaves))

    def whole(*leaves: Any) -> Any:
        # XLA aborts if its simplifier leaves an argument of such a call unused, so one
        # result reads them all.
        witness = sum(
            (
                leaf[(0,) * leaf.ndim].astype(jnp.float32)
                for leaf in leaves
                if leaf.size
            ),
            jnp.float32(0),
        )
        return jaxpr_as_fun(closed)(
            *[leaf if leaf.size else jnp.zeros_like(leaf) for leaf in leaves]
        ), witness

    results = jax.jit(whole)(*leaves)
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}
    marked = set_xla_metadata(results, **hints)  # type: ignore[no-untyped-call]
    outputs, _ = lax.optimization_barrier(marked)  # type: ignore[no-untyped-call]
    return jax.tree.unflatten(tree, outputs)


@contextlib.contextmanager
def precision(name: str) -> Iterator[None]:
    """Set JAX's precision, and its other settings for a job, in this thread alone."""
    with jax.enable_x64(name == "float64"), job_rules():
        yield


def devices() -> list[Any]:
    """The local devices, or just the one that the caller has made JAX's default."""
    chosen = jax.default_device.value
    return (
        jax.local_devices(backend=chosen)
        if chosen is None or isinstance(chosen, str)
        else [chosen]
    )


def default_device() -> Any:
    return devices()[0]


def host_device() -> Any:
    """The CPU, or the default device if JAX was told to leave the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def compiled(kernel: Any, *args: Any, whole: bool = True) -> Any:
    """The executable of a hashable `kernel` for arguments like these.

    It runs on the default device. With `whole` false, the kernel itself chooses which
    parts go through `as_one_function`.
    """
    leaves, tree = jax.tree.flatten(args)
    types = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
    with _lock, array_rules():
        return _compile(
            kernel, tree, types, default_device(), jnp.result_type(float), whole
        )


def run(kernel: Any, *args: Any, whole: bool = True) -> Any:
    return compiled(kernel, *args, whole=whole)(*args)


@functools.lru_cache(maxsize=128)
def _compile(
    kernel: Hashable, tree: Any, types: Any, device: Any, floats: Any, whole: bool
) -> Any:
    cpu = device.platform == "cpu"
    call: Any = kernel
    leaves = [jax.ShapeDtypeStruct(*kind) for kind in types]  # type: ignore[no-untyped-call]
    args = jax.tree.unflatten(tree, leaves)

    def jaxdelay_kernel(*args: Any) -> Any:
        return as_one_function(call, *args) if cpu and whole else call(*args)

    return (
        jax.jit(jaxdelay_kernel, compiler_options=_CPU_OPTIONS if cpu else None)
        .lower(*args)
        .compile()
    )
