"""The free parameters, and the unbounded coordinates in which they are searched."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.errors import JaxdelayError, finite


class Axis(NamedTuple):
    """Logistic between two bounds, logarithmic beside one, and linear without any."""

    name: str
    start: float
    low: float
    high: float

    def value(self, z: float) -> float:
        low, high = self.low, self.high
        z = min(max(z, -300), 300)
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) / (1 + math.exp(-z))
        if math.isfinite(low) or math.isfinite(high):
            return low + math.exp(z) if math.isfinite(low) else high - math.exp(-z)
        return (abs(self.start) or 1) * math.sinh(z)

    @property
    def origin(self) -> float:
        """The coordinate of the start, which is moved just inside a bound that it lies on."""
        low, high, start = self.low, self.high, self.start
        if math.isfinite(low) and math.isfinite(high):
            share = (start - low) / (high - low)
            share = share if 0 < share < 1 else min(max(share, 0.02), 0.98)
            return math.log(share / (1 - share))
        if math.isfinite(low) or math.isfinite(high):
            gap = (start - low if math.isfinite(low) else high - start) or 0.02 * (
                abs(start) or 1
            )
            return math.log(gap) if math.isfinite(low) else -math.log(gap)
        return math.asinh(start / (abs(start) or 1))


def axis(name: str, start: float, bounds: Mapping[str, Any]) -> Axis:
    if name not in bounds:
        if start == 0:
            raise JaxdelayError(
                f"{name} starts at 0, which gives no scale or sign. "
                "Start it elsewhere (params, initial), or give bounds"
            )
        return Axis(name, start, 0.0 if start > 0 else -math.inf, math.inf)
    if np.shape(bounds[name]) != (2,):
        raise JaxdelayError(
            f"the bounds of {name} must be a pair, (low, high); None leaves a side open"
        )
    low, high = (
        side if value in (None, side) else finite(f"a bound of {name}", value)
        for value, side in zip(bounds[name], (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise JaxdelayError(
            f"the bounds of {name} must go from low to high, not from {low:g} to {high:g}"
        )
    if not low <= start <= high:
        raise JaxdelayError(
            f"{name} starts at {start:g}, outside its bounds [{low:g}, {high:g}]; set a start with params"
        )
    return Axis(name, start, low, high)
