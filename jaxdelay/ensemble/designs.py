"""The points of a sweep: a grid, or the rows of a table."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdelay.arrays.types import Floats, Value, Values
from jaxdelay.ensemble.ranges import LOG, Range, refuse_times
from jaxdelay.ensemble.varying import check_regime_starts, with_varied
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.files import PathLike
from jaxdelay.run.resolve import Run

MAX_POINTS = 10**9
_PROBES = 256

Vary: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | PathLike | None
Box = tuple[slice, ...]  # a block of a design's points: a range along each of its axes
Points = dict[str, Floats]  # by parameter, a value for each point


@dataclass(frozen=True)
class Design:
    values: dict[str, Floats]  # the axes of a grid, or the columns of a table
    is_table: bool = False
    # A result calls the parameter I(0) as its caller did, which may be plain I.
    spellings: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Of the parameters, as a result has them."""
        return [self.spellings.get(name, name) for name in self.values]

    @property
    def dims(self) -> tuple[str, ...]:
        return ("point",) if self.is_table else tuple(self.names)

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
        by_name = dict(zip(self.names, self.values.values(), strict=True))
        if not self.is_table:
            return by_name
        columns = {name: ("point", values) for name, values in by_name.items()}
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

    def point_at(self, index: Sequence[int | np.integer]) -> dict[str, float]:
        values = self.points(tuple(slice(at, at + 1) for at in index))
        return {name: float(value[0]) for name, value in values.items()}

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


def design_for(
    run: Run, vary: Value, fixed: Collection[str] | None
) -> tuple[Run, Design]:
    """The design, and the run with a scalar parameter for each name in it.

    `fixed` holds the parameters that the caller set, which cannot also vary.
    """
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
    columns = dict(vary.items())
    model, names, spellings = with_varied(run.model, columns, fixed or ())
    values = {
        name: _numbers(name, column)
        for name, column in zip(names, columns.values(), strict=True)
    }
    check_regime_starts(model, values)
    design = Design(values, is_table, spellings)
    if design.size > MAX_POINTS:
        raise JaxdelayError(
            f"the grid {design.shape} is past the limit of {MAX_POINTS:,} points; "
            "use jd.sample"
        )
    return replace(run, model=model), design


def _by_ratios(name: str, given: Value) -> Value:
    """(low, high, count, "log") stands for values that are spaced by equal ratios."""
    if not isinstance(given, tuple | list) or LOG not in map(str, given[-2:]):
        return given
    if len(given) != 4:
        raise JaxdelayError(
            f'a logarithmic grid of {name} needs its count: (low, high, 20, "log"). '
            "For random points in a range, use jd.sample"
        )
    count = given[3] if given[2] == LOG else given[2]
    low, high, _ = Range.of(name, (*given[:2], LOG))
    return np.geomspace(low, high, whole(f"the count of {name}", count, 2, MAX_POINTS))


def _numbers(name: str, given: Value) -> Floats:
    """The values of one parameter, as a flat array of finite floats."""
    place, given = f"the values of {name}", _by_ratios(name, given)
    try:
        refuse_times(place, given)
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
