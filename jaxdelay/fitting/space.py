"""The free parameters, and the unbounded coordinates in which they are searched."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.ensemble.ranges import Range
from jaxdelay.errors import JaxdelayError, finite


class Support(NamedTuple):
    """Bounds, with a start to use if the model's value is 0 or lies outside them."""

    low: float
    high: float
    inside: float
    is_logarithmic: bool = False


Limits = tuple[float | None, float | None] | tuple[float, float, str] | Support
Bounds = Mapping[str, Limits]

REACH = 14.0  # the search stays within exp(14), a million times, of the start
_LARGEST_EXPONENT = 300  # well inside the range of a float
_INSET = 0.02  # a start on a bound moves inside by this share of the range or start


class Axis(NamedTuple):
    """Logistic between two bounds, logarithmic beside one, and linear without any."""

    name: str
    start: float
    low: float
    high: float
    is_logarithmic: bool = False  # if so, all that holds for the value's logarithm

    @property
    def _of_logarithm(self) -> "Axis":
        start, low, high = map(math.log, (self.start, self.low, self.high))
        return Axis(self.name, start, low, high)

    def value(self, z: float) -> float:
        if self.is_logarithmic:
            return min(max(math.exp(self._of_logarithm.value(z)), self.low), self.high)
        low, high = self.low, self.high
        z = min(max(z, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) / (1 + math.exp(-z))
        if math.isfinite(low):
            return low + math.exp(z)
        if math.isfinite(high):
            return high - math.exp(-z)
        return self._size * math.sinh(z)

    def traced_value(self, z: Array) -> Array:
        """The same in JAX."""
        if self.is_logarithmic:
            return jnp.exp(self._of_logarithm.traced_value(z))
        low, high = self.low, self.high
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * jax.nn.sigmoid(z)
        if math.isfinite(low):
            return low + jnp.exp(z)
        if math.isfinite(high):
            return high - jnp.exp(-z)
        return self._size * jnp.sinh(z)

    @property
    def support(self) -> Support:
        return Support(self.low, self.high, self.start, self.is_logarithmic)

    def reachable_value(self, z: float) -> float:
        """The value that the search tries at z, which stops changing beyond REACH."""
        return self.value(min(max(float(z), self.origin - REACH), self.origin + REACH))

    @property
    def origin(self) -> float:
        """The coordinate of the start, moved just inside a bound that it lies on."""
        if self.is_logarithmic:
            return self._of_logarithm.origin
        low, high, start = self.low, self.high, self.start
        if math.isfinite(low) and math.isfinite(high):
            share = (start - low) / (high - low)
            if not 0 < share < 1:
                share = min(max(share, _INSET), 1 - _INSET)
            return math.log(share / (1 - share))
        if math.isfinite(low):
            return math.log(start - low or _INSET * self._size)
        if math.isfinite(high):
            return -math.log(high - start or _INSET * self._size)
        return math.asinh(start / self._size)

    @property
    def _size(self) -> float:
        return abs(self.start) or 1


def make_axis(name: str, start: float, bounds: Bounds) -> Axis:
    if name not in bounds:
        if start == 0:
            raise JaxdelayError(
                f"{name} starts at 0, which gives no scale or sign. "
                "Start it elsewhere (params, initial), or give bounds"
            )
        return Axis(name, start, 0.0 if start > 0 else -math.inf, math.inf)
    if isinstance(support := bounds[name], Support):
        fits = support.low < start < support.high and start != 0
        start = start if fits else support.inside
        return Axis(name, start, support.low, support.high, support.is_logarithmic)
    low, high, _, is_logarithmic = limits_of(name, bounds[name])
    if not low <= start <= high:
        raise JaxdelayError(
            f"{name} starts at {start:g}, outside its bounds [{low:g}, {high:g}]; "
            "set a start with params"
        )
    return Axis(name, start, low, high, is_logarithmic)


def limits_of(name: str, given: Limits) -> Support:
    """A user's bounds, checked. They give no start."""
    shape = np.asarray(given, object).shape
    is_logarithmic = shape == (3,) and Range.of(name, given).is_logarithmic
    if shape != (2,) and not is_logarithmic:
        raise JaxdelayError(
            f"the bounds of {name} must be a pair, (low, high); None leaves a side open"
        )
    low, high = _bound(name, given[0], -math.inf), _bound(name, given[1], math.inf)
    if not low < high:
        raise JaxdelayError(
            f"the bounds of {name} must go from low to high, "
            f"not from {low:g} to {high:g}"
        )
    return Support(low, high, math.nan, is_logarithmic)


def _bound(name: str, value: float | None, if_open: float) -> float:
    return if_open if value in (None, if_open) else finite(f"a bound of {name}", value)
