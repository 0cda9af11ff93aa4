"""Dimensions, such as age groups, and the names of an array's elements."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Floats, Shape, Value
from jaxdelay.errors import JaxdelayError, shorten

Label: TypeAlias = str | int


class Dimension(NamedTuple):
    name: str
    labels: Sequence[Label]  # a tuple, or a range for 1, 2, ...

    @property
    def size(self) -> int:
        return len(self.labels)

    def find(self, text: str) -> int | None:
        """The position of a label, from 0. It may be written in quotes."""
        text = text.strip().strip("'\"")
        if text in self.labels:
            return self.labels.index(text)
        is_whole = text.isascii() and text.removeprefix("-").isdigit()
        if is_whole and len(text) < 20 and int(text) in self.labels:
            return self.labels.index(int(text))
        return None

    def position(self, text: str) -> int:
        found = self.find(text)
        if found is None:
            raise JaxdelayError(
                f"{self.name} has no label '{shorten(text.strip())}'. "
                f"Its labels are {self.listing}"
            )
        return found

    @property
    def listing(self) -> str:
        if isinstance(self.labels, range):
            return f"1 to {self.size}"
        return shorten(", ".join(map(str, self.labels)), 200)


Axes: TypeAlias = tuple[Dimension, ...]  # of an array; a scalar has none


def shape_of(axes: Axes) -> Shape:
    return tuple(dimension.size for dimension in axes)


def size_of(axes: Axes) -> int:
    return math.prod(shape_of(axes))


def subscripted(name: str, subscripts: Iterable[object]) -> str:
    """Such as C[child, old], or the bare name if there are no subscripts."""
    inside = ", ".join(map(str, subscripts))
    return f"{name}[{inside}]" if inside else name


def declared(name: str, axes: Axes) -> str:
    """Such as C[age, age]."""
    return subscripted(name, (dimension.name for dimension in axes))


def element_names(name: str, axes: Axes) -> list[str]:
    """In the order of a flattened array. A scalar is its own only element."""
    every = itertools.product(*(dimension.labels for dimension in axes))
    return [subscripted(name, labels) for labels in every]


def element_name(name: str, axes: Axes, place: int) -> str:
    """That of one place in the flattened array."""
    if not axes:
        return name
    positions = np.unravel_index(place, shape_of(axes))
    pairs = zip(axes, positions, strict=True)
    return subscripted(name, (dimension.labels[int(at)] for dimension, at in pairs))


class Key(NamedTuple):
    """A name with the texts between its square brackets."""

    name: str
    subscripts: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "Key":
        name, bracket, rest = text.strip().partition("[")
        if not bracket or not rest.endswith("]"):
            return cls(text, ())
        return cls(name.strip(), tuple(part.strip() for part in rest[:-1].split(",")))

    def place_in(self, axes: Axes) -> int:
        """The place in a flattened array of the element that the labels pick."""
        if len(self.subscripts) != len(axes):
            raise JaxdelayError(wrong_count(self.name, axes, len(self.subscripts)))
        pairs = zip(axes, self.subscripts, strict=True)
        positions = [dimension.position(label) for dimension, label in pairs]
        return int(np.ravel_multi_index(positions, shape_of(axes)))


def wrong_count(name: str, axes: Axes, given: int) -> str:
    if not axes:
        return (
            f"{name} has no dimension, so it takes no index. "
            f'For an array, declare it as "{name}[age]". '
            f"For a product, write {name}*[...]"
        )
    wanted = "1 index" if len(axes) == 1 else f"{len(axes)} indices"
    return f"{name} is declared as {declared(name, axes)}: give {wanted}, not {given}"


def distinct_names(axes: Axes) -> tuple[str, ...]:
    """The names of the axes in a result, where a second `age` is `age_2`."""
    names = [dimension.name for dimension in axes]
    counts = [names[: place + 1].count(name) for place, name in enumerate(names)]
    pairs = zip(names, counts, strict=True)
    return tuple(name if count == 1 else f"{name}_{count}" for name, count in pairs)


def coordinates(axes: Axes) -> dict[str, list[Label]]:
    """The labels of each axis of a result."""
    pairs = zip(distinct_names(axes), axes, strict=True)
    return {name: list(dimension.labels) for name, dimension in pairs}


@dataclass(frozen=True, repr=False)
class Numbers:
    """An array of floats as a value, which can be hashed and compared."""

    content: bytes
    shape: Shape

    @classmethod
    def of(cls, values: object) -> "Numbers":
        array = np.asarray(values, "<f8")
        return cls(array.tobytes(), array.shape)

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.content, "<f8").reshape(self.shape)

    def for_jax(self) -> Array:
        """In the precision that JAX is set to."""
        return jnp.asarray(self.values.astype(jnp.result_type(float)))


def with_elements(array: Array, places: list[int], values: list[Value]) -> Array:
    """The array with new values at some increasing places of its flattened form."""
    flat, pieces, done = array.ravel(), [], 0
    for place, value in zip(places, values, strict=True):
        if place > done:
            pieces.append(flat[done:place])
        pieces.append(jnp.asarray(value, array.dtype).reshape(1))
        done = place + 1
    if done < array.size:
        pieces.append(flat[done:])
    return lax.concatenate(pieces, 0).reshape(array.shape)
