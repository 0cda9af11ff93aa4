"""Ranges of parameters, and points that are spread evenly over them."""

import datetime
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError, finite, require_known, whole

_MOST_SAMPLED = 10**8
LOG = "log"

# As a user gives one: (low, high), or (low, high, "log").
GivenRange: TypeAlias = tuple[float, float] | tuple[float, float, str]
Box: TypeAlias = dict[str, tuple[float, float]]  # (low, high) on an even scale


class Range(NamedTuple):
    low: float
    high: float
    is_logarithmic: bool = False

    @classmethod
    def of(cls, name: str, given: object) -> "Range":
        parts = (
            list(np.asarray(given, object))
            if np.ndim(np.asarray(given, object))
            else []
        )
        is_logarithmic = (
            len(parts) == 3 and isinstance(parts[2], str) and parts[2] == LOG
        )
        if len(parts) != 2 + is_logarithmic:
            raise JaxdelayError(
                f"the range of {name} must be a pair, (low, high), "
                'or (low, high, "log")'
            )
        refuse_times(f"the ends of the range of {name}", given[:2])  # type: ignore[index]
        low, high = (finite(f"the range of {name}", value) for value in parts[:2])
        if low >= high:
            raise JaxdelayError(
                f"the range of {name} must go from low to high, "
                f"not from {low:g} to {high:g}"
            )
        if is_logarithmic and low <= 0:
            raise JaxdelayError(
                f"the range of {name} is logarithmic, so it must be above 0, "
                f"and begins at {low:g}"
            )
        return cls(low, high, is_logarithmic)

    @property
    def as_given(self) -> GivenRange:
        return (
            (self.low, self.high, LOG) if self.is_logarithmic else (self.low, self.high)
        )

    @property
    def ends(self) -> tuple[float, float]:
        """On the scale along which points are spread evenly."""
        if self.is_logarithmic:
            return math.log(self.low), math.log(self.high)
        return self.low, self.high

    def values(self, on_its_scale: Floats) -> Floats:
        if not self.is_logarithmic:
            return on_its_scale
        values: Floats = np.clip(np.exp(on_its_scale), self.low, self.high)  # rounding
        return values


Ranges: TypeAlias = dict[str, Range]  # by parameter


def checked_ranges(ranges: object) -> Ranges:
    if not isinstance(ranges, Mapping) or not ranges:
        raise JaxdelayError('ranges must be a dict such as {"beta1": (8, 16)}')
    return {name: Range.of(name, given) for name, given in ranges.items()}


def points_in(ranges: Ranges, table: Floats) -> pd.DataFrame:
    """From a table over (point, parameter), on the scale of each range."""
    pairs = zip(ranges.items(), table.T, strict=True)
    return pd.DataFrame({name: each.values(column) for (name, each), column in pairs})


def refuse_times(place: str, given: object) -> None:
    """NumPy would read a date or a duration as a count of some tiny unit."""
    array = np.asarray(given)
    items = array.ravel() if array.dtype == object else array.ravel()[:1]
    kinds = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date)
    if any(isinstance(item, kinds) for item in items):
        raise JaxdelayError(
            f"{place} must be plain numbers in the model's unit of time, not dates or "
            'durations. For days, divide durations by pd.Timedelta("1D")'
        )


def sample(
    ranges: Mapping[str, GivenRange],
    points: int,
    method: str = "lhs",
    seed: int = 0,
) -> pd.DataFrame:
    """A table of points for `vary=`, spread evenly over a box of parameters.

    `method` is "lhs" (Latin hypercube) or "sobol" (scrambled, which needs a power of
    two of points). A range (low, high, "log") is spread evenly in its logarithm.

    >>> jd.sample({"beta1": (8, 16), "tau1": (0.5, 2)}, 64, "sobol").shape
    (64, 2)
    """
    from scipy.stats import qmc

    box = checked_ranges(ranges)
    points = whole("points", points, 1, _MOST_SAMPLED)
    require_known("sampling method", [method], ("lhs", "sobol"))
    if method == "sobol" and points & (points - 1):
        below = 1 << points.bit_length() - 1
        raise JaxdelayError(
            f"a Sobol sample is balanced only at a power of two: "
            f"use {below} or {2 * below} points"
        )
    sampler = qmc.Sobol if method == "sobol" else qmc.LatinHypercube
    in_unit_cube = sampler(len(box), rng=whole("seed", seed, 0)).random(points)
    lows, highs = zip(*(each.ends for each in box.values()), strict=True)
    return points_in(box, qmc.scale(in_unit_cube, lows, highs))
