"""The points of a sweep: a grid, or the rows of a table."""

import datetime
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdelay.arrays.types import Floats, Value, Values
from jaxdelay.errors import JaxdelayError, finite, require_known, whole
from jaxdelay.files import PathLike
from jaxdelay.model.definition import Definition
from jaxdelay.names import as_defined, respelled

MAX_POINTS = 10**9
_MOST_SAMPLED = 10**8
_PROBES = 256

Vary: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | PathLike | None
Ranges = dict[str, tuple[float, float]]  # (low, high) by parameter
Box = tuple[slice, ...]  # a block of a design's points: a range along each of its axes
Points = dict[str, Floats]  # by parameter, a value for each point


@dataclass(frozen=True)
class Design:
    values: dict[str, Floats]  # the axes of a grid, or the columns of a table
    is_table: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return ("point",) if self.is_table else tuple(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(len(values) for values in self.values.values())
        return sizes[:1] if self.is_table else sizes

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def coords(self) -> Values:
        """As xarray takes them."""
        if not self.is_table:
            return dict(self.values)
        columns = {name: ("point", values) for name, values in self.values.items()}
        return {"point": np.arange(self.size), **columns}

    def spread(self) -> Values:
        """The values, as arrays that broadcast to the design's shape."""
        if self.is_table:
            return self.values
        return dict(zip(self.values, np.ix_(*self.values.values()), strict=True))

    def on(self, box: Box) -> Values:
        """The values on a box, with its shape."""
        spread = self.spread()
        return {name: np.broadcast_to(spread[name], self.shape)[box] for name in spread}

    def points(self, box: Box) -> Points:
        return {name: values.ravel() for name, values in self.on(box).items()}

    def probe(self) -> Points:
        """A few points, with the extremes of every parameter among them."""
        rng = np.random.default_rng(0)
        if self.is_table:
            columns = self.values.values()
            extremes = [pick(v) for v in columns for pick in (np.argmin, np.argmax)]
            rows = np.append(extremes, rng.integers(self.size, size=_PROBES))
            return {name: values[rows] for name, values in self.values.items()}
        probes = {}
        for name, axis in self.values.items():
            at_corners = rng.choice([axis.min(), axis.max()], _PROBES // 2)
            probes[name] = np.append(at_corners, rng.choice(axis, _PROBES // 2))
        return probes


def design_for(model: Definition, vary: Value, fixed: Collection[str] | None) -> Design:
    """`fixed` holds the parameters that the caller set, which cannot also vary."""
    if isinstance(vary, str | os.PathLike):
        from jaxdelay.data.table import read_points

        vary = read_points(vary)
    vary = {} if vary is None else vary
    is_table = isinstance(vary, pd.DataFrame)
    if not is_table and not isinstance(vary, Mapping):
        raise JaxdelayError(
            "vary must be a dict of values by parameter, "
            "a DataFrame of points, or a CSV file"
        )
    if is_table and (vary.empty or vary.columns.has_duplicates):
        raise JaxdelayError(
            "a table of points needs at least one row, "
            "and one column for each parameter"
        )
    columns = respelled(dict(vary.items()), model.parameters)
    require_known("parameter to vary", columns, model.parameters)
    already_set = {as_defined(name, model.parameters) for name in fixed or ()}
    for name in columns:
        if name in already_set:
            raise JaxdelayError(f"{name} is both set and varied; give it once")
    values = {name: _numbers(name, column) for name, column in columns.items()}
    design = Design(values, is_table)
    if design.size > MAX_POINTS:
        raise JaxdelayError(
            f"the grid {design.shape} is past the limit of {MAX_POINTS:,} points; "
            "use jd.sample"
        )
    return design


def _refuse_times(place: str, given: object) -> None:
    """NumPy would read a date or a duration as a count of some tiny unit."""
    array = np.asarray(given)
    items = array.ravel() if array.dtype == object else array.ravel()[:1]
    kinds = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date)
    if any(isinstance(item, kinds) for item in items):
        raise JaxdelayError(
            f"{place} must be plain numbers in the model's unit of time, not dates or "
            'durations. For days, divide durations by pd.Timedelta("1D")'
        )


def _numbers(name: str, given: Value) -> Floats:
    """The values of one parameter, as a flat array of finite floats."""
    place = f"the values of {name}"
    try:
        _refuse_times(place, given)
        if np.iscomplexobj(given):
            raise JaxdelayError(f"{place} must be real numbers, not complex ones")
        if np.ma.isMaskedArray(given):
            given = np.ma.filled(given.astype(float), np.nan)
        values = np.array(given, float, ndmin=1)
    except JaxdelayError:
        raise
    except (TypeError, ValueError) as error:
        raise JaxdelayError(f"{place} must be numbers: {error}") from None
    if values.ndim != 1 or not values.size:
        raise JaxdelayError(f"{place} must be a flat list with at least one number")
    if not np.isfinite(values).all():
        first = np.argmin(np.isfinite(values))
        raise JaxdelayError(
            f"value {first + 1} of {name} is {values[first]}; it must be finite"
        )
    return values


def checked_ranges(ranges: object) -> Ranges:
    if not isinstance(ranges, Mapping) or not ranges:
        raise JaxdelayError('ranges must be a dict such as {"beta1": (8, 16)}')
    result = {}
    for name, pair in ranges.items():
        if np.shape(pair) != (2,):
            raise JaxdelayError(f"the range of {name} must be a pair, (low, high)")
        _refuse_times(f"the ends of the range of {name}", pair)
        low, high = (finite(f"the range of {name}", value) for value in pair)
        if low >= high:
            raise JaxdelayError(
                f"the range of {name} must go from low to high, "
                f"not from {low:g} to {high:g}"
            )
        result[name] = (low, high)
    return result


def sample(
    ranges: Mapping[str, tuple[float, float]],
    points: int,
    method: str = "lhs",
    seed: int = 0,
) -> pd.DataFrame:
    """A table of points for `vary=`, spread evenly over a box of parameters.

    `method` is "lhs" (Latin hypercube) or "sobol" (scrambled, which needs a power of
    two of points).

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
    lows, highs = zip(*box.values(), strict=True)
    return pd.DataFrame(qmc.scale(in_unit_cube, lows, highs), columns=list(box))
