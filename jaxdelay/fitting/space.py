"""The free parameters, and the unbounded coordinates in which they are searched."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxdelay.ensemble.ranges import Range
from jaxdelay.errors import JaxdelayError, finite

Limits = tuple[float | None, float | None] | tuple[float, float, str]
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
    shape = np.asarray(bounds[name], object).shape
    is_logarithmic = shape == (3,) and Range.of(name, bounds[name]).is_logarithmic
    if shape != (2,) and not is_logarithmic:
        raise JaxdelayError(
            f"the bounds of {name} must be a pair, (low, high); None leaves a side open"
        )
    given_low, given_high = bounds[name][:2]
    low = _bound(name, given_low, -math.inf)
    high = _bound(name, given_high, math.inf)
    if not low < high:
        raise JaxdelayError(
            f"the bounds of {name} must go from low to high, "
            f"not from {low:g} to {high:g}"
        )
    if not low <= start <= high:
        raise JaxdelayError(
            f"{name} starts at {start:g}, outside its bounds [{low:g}, {high:g}]; "
            "set a start with params"
        )
    return Axis(name, start, low, high, is_logarithmic)


def _bound(name: str, value: float | None, if_open: float) -> float:
    return if_open if value in (None, if_open) else finite(f"a bound of {name}", value)
