"""The rows of data that a likelihood scores, and their places among the steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.arrays import Floats, Integers, Mask
from jaxdelay.fitting.frames import column, times_of
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.observations import Observation

ON_GRID = 1e-6  # a time within this many steps of the grid is on it


class Rows(NamedTuple):
    times: Floats  # on the data's clock
    places: Floats  # in steps from the model's start; whole for a row on the grid
    values: Floats  # over (row, observation); NaN where there is nothing to score
    shown: Mask  # over (row, observation): whether the fit reports a prediction

    @property
    def steps(self) -> Integers:
        """The first step at or after each row."""
        return np.ceil(self.places).astype(np.int64)

    @property
    def off_grid(self) -> float:
        """The furthest that a row lies from the grid, in steps."""
        return float(np.abs(self.places - np.round(self.places)).max())

    def take(self, chosen: Integers | Mask) -> "Rows":
        times, places, values, shown = self
        return Rows(times[chosen], places[chosen], values[chosen], shown[chosen])


def places_of(times: Floats, t0: float, dt: float) -> Floats:
    """Times in steps from the start. One within rounding of the grid is on it."""
    places = (times - t0) / dt
    nearest = np.round(places)
    rounding = 4 * np.spacing(np.abs(times) + abs(t0)) / dt
    return np.where(np.abs(places - nearest) <= ON_GRID + rounding, nearest, places)


def read_rows(
    data: pd.DataFrame,
    observations: Sequence[Observation],
    t0: float,
    dt: float,
    with_start: bool,
) -> Rows:
    """The rows after t0, and the one at t0 too if `with_start`."""
    times = times_of(data)
    places = places_of(times, t0, dt)
    values = np.column_stack([column(data, item.column) for item in observations])
    rows = Rows(times, places, values, np.ones(values.shape, bool))
    rows = rows.take(places >= 0 if with_start else places > 0)
    require_data(rows, t0)
    for observation, series in zip(observations, rows.values.T, strict=True):
        if observation.law:
            _require_possible(observation, rows.times, series)
    return rows


def require_data(rows: Rows, t0: float) -> None:
    if np.isnan(rows.values).all():
        raise JaxdelayError(f"there are no data after the model's start, t0 = {t0:g}")


def _require_possible(observation: Observation, times: Floats, values: Floats) -> None:
    law = LAWS[observation.law]
    bad = ~np.isnan(values) & ~law.accepts(values)
    if bad.any():
        raise JaxdelayError(
            f"{observation.column} is {values[bad][0]:.10g} at time {times[bad][0]:g}, "
            f"but {observation.law} needs {law.needs}. "
            "Correct it, mark it missing, or use normal(...)"
        )
