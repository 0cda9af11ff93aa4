"""The rows of data that a likelihood scores, and their places among the steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.arrays import Floats, Integers, Mask
from jaxdelay.fitting.frames import column, limits_of, times_of
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST, EXACT
from jaxdelay.fitting.laws.tails import MOST_SUMMED
from jaxdelay.fitting.observations import Observation, Observed

ON_GRID = 1e-6  # a time within this many steps of the grid is on it


class Rows(NamedTuple):
    times: Floats  # on the data's clock
    places: Floats  # in steps from the model's start; whole for a row on the grid
    values: Floats  # over (row, observation); NaN where there is nothing to score
    shown: Mask  # over (row, observation): whether the fit reports a prediction
    sides: Integers  # over (row, observation): EXACT, or the side of a limit
    covariates: Floats  # over (row, covariate)

    @property
    def steps(self) -> Integers:
        """The first step at or after each row."""
        return np.ceil(self.places).astype(np.int64)

    @property
    def off_grid(self) -> float:
        """The furthest that a row lies from the grid, in steps."""
        return float(np.abs(self.places - np.round(self.places)).max())

    def take(self, chosen: Integers | Mask) -> "Rows":
        return Rows._make(part[chosen] for part in self)

    def with_blanks(self, times: Floats, places: Floats) -> "Rows":
        """With further rows, which hold nothing."""
        shape = len(places), self.values.shape[1]
        blanks = Rows(
            times=times,
            places=places,
            values=np.full(shape, np.nan),
            shown=np.zeros(shape, bool),
            sides=np.full(shape, EXACT),
            covariates=np.full((len(places), self.covariates.shape[1]), np.nan),
        )
        joined = Rows._make(map(np.concatenate, zip(self, blanks, strict=True)))
        return joined.take(np.argsort(joined.places, kind="stable"))


def places_of(times: Floats, t0: float, dt: float) -> Floats:
    """Times in steps from the start. One within rounding of the grid is on it."""
    places = (times - t0) / dt
    nearest = np.round(places)
    rounding = 4 * np.spacing(np.abs(times) + abs(t0)) / dt
    return np.where(np.abs(places - nearest) <= ON_GRID + rounding, nearest, places)


def read_rows(
    data: pd.DataFrame, observed: Observed, t0: float, dt: float, with_start: bool
) -> Rows:
    """The rows after t0, and the one at t0 too if `with_start`."""
    times = times_of(data)
    places = places_of(times, t0, dt)
    columns = [_values_and_sides(data, each) for each in observed.observations]
    values, sides = (np.column_stack(part) for part in zip(*columns, strict=True))
    covariates = np.array([column(data, name) for name in observed.covariates])
    covariates = covariates.reshape(-1, len(times)).T
    rows = Rows(times, places, values, np.ones(values.shape, bool), sides, covariates)
    rows = rows.take(places >= 0 if with_start else places > 0)
    require_data(rows, t0)
    for observation, series in zip(observed.observations, rows.values.T, strict=True):
        if observation.law:
            _require_possible(observation, rows.times, series)
    return rows


def _values_and_sides(
    data: pd.DataFrame, observation: Observation
) -> tuple[Floats, Integers]:
    """A limit takes the place of its value. On a count, <50 is at most 49."""
    name, limits = observation.column, limits_of(data, observation.column)
    values = column(data, name, may_be_empty=bool(limits))
    sides = np.full(len(values), EXACT)
    law = LAWS.get(observation.law)
    for sign, limit in limits.items():
        if law is None or not (law.log_tails or law.is_discrete):
            raise JaxdelayError(
                f"{name} has limits, which need a law such as normal(..., sd)"
            )
        is_given = ~np.isnan(limit)
        if (twice := is_given & ~np.isnan(values)).any():
            raise JaxdelayError(
                f"{name} has a limit at time {times_of(data)[twice][0]:g}, and a value "
                "or another limit too. Keep one"
            )
        if law.is_discrete:
            limit = np.ceil(limit) - 1 if sign in ("<", ">=") else np.floor(limit)
        if not law.log_tails and (limit > MOST_SUMMED).any():
            raise JaxdelayError(
                f"{name} has a limit above {MOST_SUMMED:,}, the most that "
                f"{observation.law} takes. Use rounded_normal, or mark it missing"
            )
        # That a count is at least 0 says nothing.
        is_given &= ~((limit < 0) & law.is_discrete & (sign[0] == ">"))
        values = np.where(is_given, limit, values)
        sides[is_given] = AT_MOST if sign[0] == "<" else ABOVE
    return values, sides


def require_covariates(rows: Rows, observed: Observed) -> None:
    """Those that a law reads must be there wherever it scores a value."""
    for observation, values in zip(observed.observations, rows.values.T, strict=True):
        for index in observation.covariates:
            lacking = np.isnan(rows.covariates[:, index]) & ~np.isnan(values)
            if lacking.any():
                raise JaxdelayError(
                    f"the law of {observation.column} reads "
                    f"{observed.covariates[index]}, which is missing at time "
                    f"{rows.times[lacking][0]:g}. Fill it in, or mark "
                    f"{observation.column} missing there"
                )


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
