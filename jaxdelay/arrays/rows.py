"""Reading and writing one row of an array, as JAX primitives.

`vmap` turns JAX's own dynamic slices into gathers and scatters, even when every lane
uses the same row, and XLA then copies the whole ring at each step. These stay slices,
so forward derivatives and a user's `vmap` of `solve` cost what they should.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdelay.arrays.meshes import vary, varying_axes

Operand = Array | ad.UndefinedPrimal  # in a transpose, the linear ones have no value
Cotangent = Array | ad.Zero

_GET_ROW = Primitive("get_row")
_SET_ROW = Primitive("set_row")


def get_row(array: Array, index: Array, axis: int = 0) -> Array:
    return _bind(_GET_ROW, [array, index], axis)


def set_row(array: Array, row: Array, index: Array, axis: int = 0) -> Array:
    return _bind(_SET_ROW, [array, row, index], axis)


def _bind(primitive: Primitive, operands: Sequence[Array], axis: int) -> Array:
    operands = vary(operands, varying_axes(operands))
    result: Array = primitive.bind(*operands, axis=axis)
    return result


def _slice(array: Array, index: Array, axis: int) -> Array:
    row: Array = lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )
    return row


def _update(array: Array, row: Array, index: Array, axis: int) -> Array:
    updated: Array = lax.dynamic_update_index_in_dim(
        array, row, index, axis, allow_negative_indices=False
    )
    return updated


def _dense(value: Cotangent) -> Array:
    """An array in place of JAX's symbol for zeros."""
    result: Array = ad.instantiate_zeros(value)
    return result


def _register(primitive: Primitive, plain: Callable[..., Array]) -> None:
    """Both primitives are linear in every operand but the last, the index."""

    def jvp(
        primals: Sequence[Array], tangents: Sequence[Cotangent], axis: int
    ) -> tuple[Array, Array]:
        linear = [_dense(tangent) for tangent in tangents[:-1]]
        value = _bind(primitive, primals, axis)
        return value, _bind(primitive, [*linear, primals[-1]], axis)

    def batch(
        operands: Sequence[Array], dims: Sequence[int | None], axis: int
    ) -> tuple[Array, int]:
        if dims[-1] is not None:  # each lane has its own row, so this is a gather
            mapped = jax.vmap(functools.partial(plain, axis=axis), tuple(dims))
            return mapped(*operands), 0
        # Mapping the identity gives each array the batch axis, first and sharded alike.
        align = jax.vmap(lambda *arrays: arrays, tuple(dims[:-1]))
        arrays = align(*operands[:-1])  # type: ignore[no-untyped-call]
        return _bind(primitive, [*arrays, operands[-1]], axis + 1), 0

    primitive.def_impl(plain)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batch


def _type_of_get(array: ShapedArray, index: ShapedArray, axis: int) -> ShapedArray:
    """The array's type without `axis`, in its shape and in its sharding."""
    shape = array.shape[:axis] + array.shape[axis + 1 :]
    spec = tuple(array.sharding.spec)
    kept = jax.sharding.PartitionSpec(*spec[:axis], *spec[axis + 1 :])
    sharding = array.sharding.update(spec=kept)
    row: ShapedArray = array.update(shape, weak_type=False, sharding=sharding)
    return row


def _type_of_set(
    array: ShapedArray, row: ShapedArray, index: ShapedArray, axis: int
) -> ShapedArray:
    updated: ShapedArray = array.update(weak_type=False)
    return updated


def _transpose_of_get(
    cotangent: Cotangent, array: ad.UndefinedPrimal, index: Array, axis: int
) -> tuple[Array, None]:
    zeros = _dense(ad.Zero(array.aval))
    return set_row(zeros, _dense(cotangent), index, axis), None


def _transpose_of_set(
    cotangent: Cotangent, array: Operand, row: Operand, index: Array, axis: int
) -> tuple[Array | None, Array | None, None]:
    whole = _dense(cotangent)
    taken = get_row(whole, index, axis)
    rest = set_row(whole, jnp.zeros_like(taken), index, axis)
    return (
        rest if isinstance(array, ad.UndefinedPrimal) else None,
        taken if isinstance(row, ad.UndefinedPrimal) else None,
        None,
    )


_register(_GET_ROW, _slice)
_register(_SET_ROW, _update)
_GET_ROW.def_abstract_eval(_type_of_get)
_SET_ROW.def_abstract_eval(_type_of_set)
ad.primitive_transposes[_GET_ROW] = _transpose_of_get
ad.primitive_transposes[_SET_ROW] = _transpose_of_set
