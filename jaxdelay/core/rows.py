"""Reading and writing one row of an array, as JAX primitives.

`vmap` turns JAX's own dynamic slices into gathers and scatters, even when every lane uses the same row,
and XLA then copies the whole ring at each step. These stay slices, so forward derivatives and a user's
`vmap` of `solve` cost what they should.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_get_p, _set_p = Primitive("get_row"), Primitive("set_row")


def get_row(array: Array, index: Array, axis: int = 0) -> Array:
    return _get_p.bind(array, index, axis=axis)


def set_row(array: Array, row: Array, index: Array, axis: int = 0) -> Array:
    return _set_p.bind(array, row, index, axis=axis)


def _get(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, False, allow_negative_indices=False
    )


def _set(array: Array, row: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    )


def _register(primitive: Primitive, plain: Any) -> None:
    """Both are linear in every argument but the last, the index."""

    def jvp(primals: Any, tangents: Any, axis: int) -> Any:
        moved = [ad.instantiate_zeros(tangent) for tangent in tangents[:-1]]
        return primitive.bind(*primals, axis=axis), primitive.bind(
            *moved, primals[-1], axis=axis
        )

    def batch(args: Any, dims: Any, axis: int) -> Any:
        if dims[-1] is not None:
            return jax.vmap(lambda *own: plain(*own, axis), tuple(dims))(*args), 0
        size = next(
            arg.shape[dim]
            for arg, dim in zip(args, dims, strict=True)
            if dim is not None
        )
        arrays = [
            jnp.broadcast_to(arg, (size, *arg.shape))
            if dim is None
            else jnp.moveaxis(arg, dim, 0)
            for arg, dim in zip(args[:-1], dims, strict=False)
        ]
        return primitive.bind(*arrays, args[-1], axis=axis + 1), 0

    primitive.def_impl(plain)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batch


def _get_transpose(cotangent: Any, array: Any, index: Array, axis: int) -> Any:
    zeros = jnp.zeros(array.aval.shape, array.aval.dtype)
    return set_row(zeros, ad.instantiate_zeros(cotangent), index, axis), None


def _set_transpose(
    cotangent: Any, array: Any, row: Any, index: Array, axis: int
) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    taken = get_row(cotangent, index, axis)
    rest = set_row(cotangent, jnp.zeros_like(taken), index, axis)
    return (
        rest if ad.is_undefined_primal(array) else None,
        taken if ad.is_undefined_primal(row) else None,
        None,
    )


_register(_get_p, _get)
_register(_set_p, _set)
_get_p.def_abstract_eval(
    lambda a, index, axis: jax.core.ShapedArray(
        a.shape[:axis] + a.shape[axis + 1 :], a.dtype
    )
)
_set_p.def_abstract_eval(
    lambda a, row, index, axis: jax.core.ShapedArray(a.shape, a.dtype)
)
ad.primitive_transposes[_get_p], ad.primitive_transposes[_set_p] = (
    _get_transpose,
    _set_transpose,
)
