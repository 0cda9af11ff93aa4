"""How a noise reaches a state, when either may be an array.

The shape of the coefficient g says which of two ways it is.

- Element by element: g has the state's shape, or broadcasts to it. The noise lies along
  the state's axes of the same dimensions, and a scalar noise is shared by all.
- Densely: g has the state's axes and then the noise's, which are summed over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Shape, Value
from jaxdelay.core.dimensions import Axes, shape_of


class Wire(NamedTuple):
    """Arrays have `lanes` axes after their own."""

    state: Axes
    noise: Axes
    is_dense: bool
    lanes: int

    @classmethod
    def of(cls, state: Axes, noise: Axes, g: Value, lanes: int) -> "Wire":
        is_dense = bool(noise) and jnp.ndim(g) - lanes == len(state) + len(noise)
        return cls(state, noise, is_dense, lanes)

    def kick(self, g: Value, dW: Array) -> Array:
        """What the noise adds to the state."""
        return self.summed(g * self.of_noise(dW))

    def of_noise(self, dW: Value) -> Value:
        """Values of the noise, with their axes where g has them."""
        if self.is_dense or not self.noise:
            return dW
        places = places_in(self.state, self.noise)
        assert places is not None
        order = sorted(range(len(places)), key=places.__getitem__)
        in_order = dW.transpose(*order, *range(len(order), dW.ndim))
        own = [d.size if at in places else 1 for at, d in enumerate(self.state)]
        return in_order.reshape(*own, *dW.shape[len(order) :])

    def of_state(self, value: Value) -> Value:
        """The same for values that have the state's shape."""
        if not self.is_dense:
            return value
        own, lanes = value.shape[: len(self.state)], value.shape[len(self.state) :]
        return value.reshape(*own, *[1] * len(self.noise), *lanes)

    def summed(self, terms: Array) -> Array:
        """For each element of the state, the sum of terms that are laid out as g is."""
        return terms.sum(self._noise_axes) if self.is_dense else terms

    @property
    def _noise_axes(self) -> tuple[int, ...]:
        return tuple(range(len(self.state), len(self.state) + len(self.noise)))


def places_in(state: Axes, noise: Axes) -> list[int] | None:
    """The axis of the state along which each of the noise's lies, if each has one."""
    places: list[int] = []
    for dimension in noise:
        same = [at for at, other in enumerate(state) if other == dimension]
        unused = [at for at in same if at not in places]
        if not unused:
            return None
        places.append(unused[0])
    return places


def shapes_allowed(state: Axes, noise: Axes) -> list[Shape]:
    """Those of g. It may also broadcast to the first, unless that is the dense one."""
    by_element = [] if places_in(state, noise) is None else [shape_of(state)]
    return by_element + ([shape_of(state + noise)] if noise else [])
