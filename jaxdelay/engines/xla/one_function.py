"""Asking XLA:CPU to emit all the loops of a kernel as one machine-code function.

That removes the runtime's dispatch between the fusions of a step, which otherwise costs
more than the arithmetic on a tile that fits the cache. XLA does the same unasked for
tiny loops. The attribute that asks for it is undocumented.
"""

import os
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxpr_as_fun

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.uses import inner_jaxprs

# What can be emitted inside such a function. Other primitives (sorts, scatters, matrix
# products, callbacks) need the runtime, and a kernel with any is compiled as usual.
_EMITTED = frozenset(
    """
    abs acos add add_any and asin atan atan2 bitcast_convert_type broadcast_in_dim ceil
    checkpoint clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call digamma div dynamic_slice dynamic_update_slice empty eq erf erfc exp
    exp2 expm1 floor gather ge get_row gt integer_pow iota is_finite jit le lgamma log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad pow reduce
    reduce_precision rem remat2 reshape round rsqrt scan select_n set_row shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The names of all its operations, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        for inner in inner_jaxprs(eqn):
            yield from primitives(inner)


def as_one_function(function: Function, *args: Tree) -> Tree:
    """Call `function`, as one function if XLA can.

    The call must not be transformed further: differentiate and map inside it.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    of_leaves = jaxpr_as_fun(closed)
    leaves, structure = jax.tree.leaves(args), jax.tree.structure(shapes)
    can_be_emitted = _EMITTED.issuperset(primitives(closed.jaxpr))
    if os.environ.get("JAXDELAY_PLAIN_XLA") or not can_be_emitted:
        return jax.tree.unflatten(structure, of_leaves(*leaves))

    def whole(*leaves: Array) -> tuple[list[Array], Array]:
        # XLA aborts if its simplifier leaves an argument of such a call unused. So one
        # more result reads them all, and empty ones are made afresh.
        firsts = [leaf[(0,) * leaf.ndim] for leaf in leaves if leaf.size]
        witness = sum((first.astype(jnp.float32) for first in firsts), jnp.float32(0))
        used = [leaf if leaf.size else jnp.zeros_like(leaf) for leaf in leaves]
        return of_leaves(*used), witness

    results = jax.jit(whole)(*leaves)
    marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    outputs, _ = lax.optimization_barrier(marked)
    return jax.tree.unflatten(structure, outputs)
