"""The operations that move or combine the elements of arrays.

Each is the `value` of a node with the op "array". All but `Dot` and `Stack` are linear
maps of one argument, which may be anything that broadcasts to their `shape`.
"""

import math
import string
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Shape, Value


def _without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def _whole(value: Value, shape: Shape) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float), shape)


@dataclass(frozen=True)
class Spread:
    """Move each axis to its place among `rank`. The others have the length 1."""

    places: tuple[int, ...]
    rank: int

    def result(self, shape: Shape) -> Shape:
        by_place = dict(zip(self.places, shape, strict=False))
        return tuple(by_place.get(place, 1) for place in range(self.rank))

    def __call__(self, value: Value) -> Value:
        if not np.ndim(value):
            return value
        in_order = jnp.transpose(value, np.argsort(self.places).tolist())
        return in_order.reshape(self.result(value.shape))


@dataclass(frozen=True)
class Shift:
    """Element i of the result is element i + offset, or 0 past either end."""

    shape: Shape
    axis: int
    offset: int

    def result(self, shape: Shape) -> Shape:
        return self.shape

    def __call__(self, value: Value) -> Array:
        array, length = _whole(value, self.shape), self.shape[self.axis]
        offset = min(max(self.offset, -length), length)
        padding = [(0, 0, 0)] * array.ndim
        padding[self.axis] = (-offset, offset, 0)
        return lax.pad(array, jnp.zeros((), array.dtype), padding)


@dataclass(frozen=True)
class Pick:
    shape: Shape
    axis: int
    position: int

    def result(self, shape: Shape) -> Shape:
        return _without(self.shape, self.axis)

    def __call__(self, value: Value) -> Array:
        array = _whole(value, self.shape)
        return lax.index_in_dim(array, self.position, self.axis, keepdims=False)


@dataclass(frozen=True)
class Diagonal:
    """The elements whose index is the same on two axes. The later axis goes."""

    shape: Shape
    first: int
    second: int

    def result(self, shape: Shape) -> Shape:
        return _without(self.shape, self.second)

    def __call__(self, value: Value) -> Array:
        array = _whole(value, self.shape)
        pair = jnp.moveaxis(array, (self.first, self.second), (-2, -1))
        flat = pair.reshape(*pair.shape[:-2], -1)
        stride = self.shape[self.first] + 1
        diagonal = lax.slice_in_dim(flat, 0, None, stride, axis=flat.ndim - 1)
        return jnp.moveaxis(diagonal, -1, self.first)


@dataclass(frozen=True)
class Sum:
    shape: Shape
    axis: int

    def result(self, shape: Shape) -> Shape:
        return _without(self.shape, self.axis)

    def __call__(self, value: Value) -> Array:
        return _whole(value, self.shape).sum(self.axis)


Pattern: TypeAlias = tuple[int | None, ...]  # a position on each axis, or None for any


@dataclass(frozen=True)
class Only:
    """0 but for the elements that match `kept`, and none of `left_out`."""

    shape: Shape
    kept: Pattern
    left_out: tuple[Pattern, ...]

    def result(self, shape: Shape) -> Shape:
        return self.shape

    @property
    def mask(self) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        for pattern in (self.kept, *self.left_out):
            where = tuple(slice(None) if at is None else at for at in pattern)
            mask[where] = pattern is self.kept
        return mask

    def __call__(self, value: Value) -> Array:
        return jnp.where(self.mask, _whole(value, self.shape), 0)


@dataclass(frozen=True)
class Dot:
    """The sum over one axis of a product of two arrays, as a matrix product."""

    left: Shape
    right: Shape
    axis: int

    def result(self, *shapes: Shape) -> Shape:
        return _without(np.broadcast_shapes(self.left, self.right), self.axis)

    def __call__(self, left: Value, right: Value) -> Array:
        def letters(shape: Shape) -> str:
            long = [axis for axis, length in enumerate(shape) if length > 1]
            return "".join(string.ascii_letters[axis] for axis in long)

        both = letters(np.broadcast_shapes(self.left, self.right))
        kept = both.replace(string.ascii_letters[self.axis], "")
        product = jnp.einsum(
            f"{letters(self.left)},{letters(self.right)}->{kept}",
            _whole(left, self.left).squeeze(),
            _whole(right, self.right).squeeze(),
            precision=lax.Precision.HIGHEST,
        )
        return product.reshape(self.result())


@dataclass(frozen=True)
class Stack:
    """An array of scalars, which are given in the order of its flattened form."""

    shape: Shape

    def result(self, *shapes: Shape) -> Shape:
        return self.shape

    def __call__(self, *values: Value) -> Array:
        assert len(values) == math.prod(self.shape)
        return jnp.array(values, float).reshape(self.shape)


@dataclass(frozen=True)
class Positions:
    """1, 2, ..., length."""

    length: int

    def result(self) -> Shape:
        return (self.length,)

    def __call__(self) -> Array:
        return lax.iota(jnp.int32, self.length).astype(float) + 1


Linear: TypeAlias = Spread | Shift | Pick | Diagonal | Sum | Only
