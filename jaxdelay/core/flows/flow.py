"""A flow, and how its elements meet those of the states at its ends."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Function, Indices, Shape, Value
from jaxdelay.core.dimensions import Axes, Numbers, declared, shape_of

# The kinds of demography: how the amounts that flow are decided.
CONTINUOUS, DIFFUSION, COUNTS = "none", "diffusion", "counts"
DEMOGRAPHIES = (CONTINUOUS, DIFFUSION, COUNTS)

NOWHERE = -1  # the place of an element past the end of a dimension


@dataclass(frozen=True)
class End:
    """Where a flow comes from, or where it goes.

    Several of its elements may meet one of the state. Each then has its own *slot*.
    """

    state: str
    shape: Shape  # of the state
    places: Numbers  # in the flattened state, for each element of the flow

    @functools.cached_property
    def is_one_to_one(self) -> bool:
        """Whether each element of the flow meets the same element of the state."""
        in_order = np.arange(math.prod(self.shape)).reshape(self.shape)
        return np.array_equal(self.places.values, in_order)

    @property
    def slots(self) -> int:
        return len(self._elements)

    def by_slot(self, values: Value) -> Array:
        """Values of the flow over (slot, *the state's axes), with 0 in empty slots."""
        whole = jnp.broadcast_to(values, self.places.shape)
        if self.is_one_to_one:
            return whole[None]
        return _taken(whole, self._elements)

    def of_slots(self, by_slot: Array) -> Array:
        """The inverse of `by_slot`."""
        if self.is_one_to_one:
            return by_slot[0]
        places = np.full(math.prod(self.places.shape), NOWHERE)
        is_filled = self._elements.ravel() != NOWHERE
        places[self._elements.ravel()[is_filled]] = np.flatnonzero(is_filled)
        return _taken(by_slot, places.reshape(self.places.shape))

    def summed(self, values: Value) -> Value:
        """For each element of the state, the sum of the flow's values that meet it."""
        return values if self.is_one_to_one else self.by_slot(values).sum(0)

    def seen(self, values: Array, outside: float = 0.0) -> Array:
        """For each element of the flow, the value of the state that it meets."""
        if self.is_one_to_one:
            return values
        return _taken(values, self.places.values.astype(int), outside)

    @functools.cached_property
    def _elements(self) -> Indices:
        """The flow's element in each slot."""
        places = self.places.values.astype(int).ravel()
        inside = np.flatnonzero(places != NOWHERE)
        order = inside[np.argsort(places[inside], kind="stable")]
        slots = np.arange(len(order)) - np.searchsorted(places[order], places[order])
        table = np.full((slots.max(initial=0) + 1, math.prod(self.shape)), NOWHERE)
        table[slots, places[order]] = order
        return table.reshape(-1, *self.shape)


def _taken(values: Array, places: Indices, outside: float = 0.0) -> Array:
    inside = np.maximum(places, 0).astype(np.int32)
    taken = values.ravel().at[inside].get(mode="promise_in_bounds")
    is_outside = places == NOWHERE
    return jnp.where(is_outside, outside, taken) if is_outside.any() else taken


@dataclass(frozen=True)
class Flow:
    """Its functions take (t, x, past, p). It has either a rate or a delay."""

    name: str
    axes: Axes
    source: End | None
    target: End | None
    rate: Function | None
    intensity: Function | None = None  # of the white noise on its rate
    delay: str | None = None  # the name of a lag of its source, by that delay

    @property
    def noise(self) -> str:
        """The name of the white noise on its rate."""
        return declared(f"dW_{self.name}", self.axes)

    @property
    def demographic_noise(self) -> str:
        return declared(f"dB_{self.name}", self.axes)

    @property
    def ends(self) -> list[tuple[End, int]]:
        """Each with the sign of what the flow does there."""
        signed = (self.source, -1), (self.target, 1)
        return [(end, sign) for end, sign in signed if end]

    def rate_at(self, *args: Value) -> Array:
        """It is 0 for an element that has no source, past the end of a dimension."""
        assert self.rate is not None
        rate = jnp.broadcast_to(
            jnp.asarray(self.rate(*args), float), shape_of(self.axes)
        )
        if self.source is None or NOWHERE not in self.source.places.values:
            return rate
        return jnp.where(self.source.places.values == NOWHERE, 0, rate)

    def mapped(self, change: Callable[[Function], Function]) -> "Flow":
        """With each of its functions changed."""
        return replace(
            self,
            rate=self.rate and change(self.rate),
            intensity=self.intensity and change(self.intensity),
        )
