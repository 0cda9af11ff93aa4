"""Names for the values that pass through the package."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array
from numpy.typing import NDArray

# A number as a model's functions see it: a float, or an array of NumPy or JAX that
# holds one for each lane. It is opaque, because users' code may return any of these.
Value: TypeAlias = Any
# States, past values or parameters, by name.
Values: TypeAlias = dict[str, Value]
# The same inside a compiled loop.
Named: TypeAlias = dict[str, Array]
Shape: TypeAlias = tuple[int, ...]

# Any nest of tuples, lists and dicts of values.
Tree: TypeAlias = Any
# One of a model's functions. Where it is held, a comment says what it takes.
Function: TypeAlias = Callable[..., Tree]

# NumPy's arrays. These names are for the reader: NumPy's stubs lose the type of the
# elements in most reductions, so stricter ones would only add casts.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = Floats
Mask: TypeAlias = Floats
Indices: TypeAlias = Floats
