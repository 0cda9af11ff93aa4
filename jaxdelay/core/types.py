"""Names for the values that pass through a model's functions."""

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
# Any nest of tuples, lists and dicts of values.
Tree: TypeAlias = Any

# Arrays on the host. They are aliases for the reader: NumPy's own stubs lose the type
# of the elements in most reductions, so a stricter one would only add casts.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
