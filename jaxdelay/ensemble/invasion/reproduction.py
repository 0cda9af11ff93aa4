"""The reproduction number as a statistic: by roots where that serves, or by simulation.

Let u multiply the transmission parameters, so that the number is 1/u where the invasion
rate is 0. That rate is nearly linear in u. A few paths find its zero by the secant
method, on common noise. All the paths then measure the rate and its slope there, and
each gives its own last correction, so their spread is the number's standard error.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion import threshold
from jaxdelay.ensemble.invasion.rate import Invasion, distinct, surveyed
from jaxdelay.ensemble.invasion.setting import Table
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import Measured, Statistic
from jaxdelay.run.resolve import Run
from jaxdelay.steady.disease_free import Roles, averaged, disease_free
from jaxdelay.steady.system import System

_PILOT_PATHS = 32
_MOST_SECANTS, _NEAR_ENOUGH = 12, 2e-3
_LONGEST_SECANT = 4.0  # the factor by which one may change u
_DIFFERENCE, _EXACT_DIFFERENCE = 0.01, 1e-5  # relative, to each side
_STEP_FROM_ZERO = 1e-2  # what those are relative to, for a parameter at 0
_COST_OF_ROOTS = 2e5  # at a point, in steps of a plain model
_BIAS_PER_TREND = 4


class _Rates(NamedTuple):
    """Over (point, path)."""

    value: Floats
    trend: Floats
    diverged: Floats


class _Near(NamedTuple):
    """About the zero of the rate."""

    rates: _Rates
    fall: Floats  # of the rate, as the number rises
    rises: Floats  # of the rate, with each parameter of `wrt`, which is the first axis


@dataclass(frozen=True)
class Reproduction:
    name: str
    transmission: tuple[str, ...]
    wrt: tuple[str, ...]
    system: System  # at the model's own parameters, with any forcing averaged
    roles: Roles
    invasion: Invasion | None  # None if the roots serve
    paths: int

    @classmethod
    def of(
        cls, run: Run, design: Design, statistic: Statistic, method: Method
    ) -> "Reproduction":
        linearisable, survey = surveyed(run, design, "reproduction number")
        model, names = linearisable.model, statistic.transmission
        system = System.of(model.equations, model.parameters)
        found = cls(statistic.name, names, method.wrt, system, survey.roles, None, 1)
        if survey.is_constant(disease_free(survey.system, survey.roles)):
            return found
        if system.reads_time:
            system = averaged(system, linearisable.time(linearisable.burn), run.t_end)
        found = replace(found, system=system, paths=run.paths if model.is_random else 1)
        near = Design(found._near_threshold(distinct(design.probe())), is_table=True)
        return replace(found, invasion=Invasion.of(run, near, statistic.name, Method()))

    def _near_threshold(self, probes: Table) -> Table:
        """The points at which the rate will be needed, to choose its step and rings."""
        points = self._completed(probes)
        guess = self._first_guess(points)
        parts = [self._scaled(points, factor * guess) for factor in (0.9, 1.3)]
        for name in self.wrt:
            parts += [parts[0] | {name: v} for v in _sides(parts[0][name], _DIFFERENCE)]
        return {name: np.concatenate([part[name] for part in parts]) for name in points}

    @property
    def passes(self) -> list[Pass]:
        return [self.invasion.coarse, self.invasion.fine] if self.invasion else []

    @property
    def cost(self) -> float:
        """Of one path. The secants take about four runs of the pilot."""
        if not self.invasion:
            return _COST_OF_ROOTS * (1 + 2 * len(self.wrt))
        pilot = min(_PILOT_PATHS / self.paths, 1)
        runs = (2 + 2 * len(self.wrt)) * (1 + pilot) + 4 * pilot
        return runs * sum(each.cost for each in self.passes)

    def rehearse(self, lanes: Lanes) -> None:
        if self.invasion:
            self.invasion.rehearse(lanes._replace(points=self._completed(lanes.points)))

    def _completed(self, points: Table) -> Table:
        count = len(next(iter(points.values()), [0]))
        own = self.system.parameters
        added = {k: np.repeat(own[k], count) for k in (*self.transmission, *self.wrt)}
        return added | points

    def _scaled(self, points: Table, u: Floats) -> Table:
        return points | {name: u * points[name] for name in self.transmission}

    def _by_roots(self, points: Table) -> Floats:
        p = System.of(self.system.eq, self.system.parameters | points).p
        return threshold.by_roots(
            replace(self.system, p=p), self.roles, self.transmission
        )

    def _first_guess(self, points: Table) -> Floats:
        number = self._by_roots(points)
        return 1 / np.where((number > 0) & (number < np.inf), number, 1)

    def measure(self, lanes: Lanes, control: Control) -> Measured:
        points, shape = (
            self._completed(lanes.points),
            (lanes.point_count, len(lanes.paths)),
        )
        if self.invasion:
            return self._simulated(lanes._replace(points=points), control)

        def on_every_path(by_point: Floats) -> Floats:
            return np.broadcast_to(by_point[:, None], shape)

        slopes = []
        for name in self.wrt:
            lower, upper = _sides(points[name], _EXACT_DIFFERENCE)
            below, above = (self._by_roots(points | {name: v}) for v in (lower, upper))
            slopes.append(on_every_path((above - below) / (upper - lower)))
        values = self._with_infinity_apart(on_every_path(self._by_roots(points)))
        values |= dict.fromkeys(self._of_bias, np.zeros(shape))
        never = np.zeros(shape, bool)
        return Measured(
            values, {self.name: np.array(slopes)} if slopes else {}, never, never
        )

    def _rates(self, lanes: Lanes, control: Control, u: Floats) -> _Rates:
        assert self.invasion is not None
        scaled = lanes._replace(points=self._scaled(lanes.points, u))
        return _Rates(*self.invasion.rates_of_paths(scaled, control))

    def _secants(self, lanes: Lanes, control: Control) -> Floats:
        """The u of each point. It is 0 or infinite if the rate keeps its sign."""
        pilot = self._pilot(lanes)
        u = self._first_guess(lanes.points)
        old, old_rate = 1.1 * u, self._rates(pilot, control, 1.1 * u).value.mean(1)
        found, going = np.zeros(len(u)), np.ones(len(u), bool)
        for _ in range(_MOST_SECANTS):
            rate = self._rates(pilot, control, u).value.mean(1)
            slope = (rate - old_rate) / (u - old)
            new = np.where(slope > 0, u - rate / slope, np.where(rate > 0, 0, np.inf))
            new = np.clip(new, u / _LONGEST_SECANT, u * _LONGEST_SECANT)
            is_near = np.abs(new - u) < _NEAR_ENOUGH * u
            never = np.select([rate > 0, rate < 0], [0, np.inf], np.nan)
            found = np.where(going, np.where(is_near, new, never), found)
            going &= ~is_near & np.isfinite(rate) & (rate != old_rate)
            if not going.any():
                break
            old, old_rate, u = u, rate, np.where(going, new, u)
        return found

    def _simulated(self, lanes: Lanes, control: Control) -> Measured:
        assert self.invasion is not None
        found = self._secants(lanes, control)
        has_root = (found > 0) & (found < np.inf)
        u = np.where(has_root, found, 1)
        own, pilot = self._near(lanes, control, u), self._pilot(lanes)
        usual = own if pilot.paths == lanes.paths else self._near(pilot, control, u)
        # A path's own fall shares its noise, so dividing by that would give a bias.
        fall = usual.fall.mean(1, keepdims=True)
        number = 1 / u[:, None] + own.rates.value / fall
        values = self._with_infinity_apart(
            np.where(has_root[:, None], number, 1 / found[:, None])
        )
        trend, known = self._of_bias
        values[trend] = np.where(has_root[:, None], own.rates.trend / fall, 0)
        values[known] = np.where(has_root[:, None], self.invasion.known_bias / fall, 0)
        values[known] = np.broadcast_to(values[known], number.shape)
        # To first order, for the paths' fall in place of the pilot's.
        correction = usual.rises.mean(2, keepdims=True) * (own.fall / fall - 1)
        slopes = np.where(has_root[:, None], (own.rises - correction) / fall, np.nan)
        by_name = {self.name: slopes} if self.wrt else {}
        diverged = own.rates.diverged
        return Measured(values, by_name, np.zeros_like(diverged), diverged)

    def _near(self, lanes: Lanes, control: Control, u: Floats) -> _Near:
        below, above = (self._rates(lanes, control, v) for v in _sides(u, _DIFFERENCE))
        fall = (above.value - below.value) / (2 * _DIFFERENCE) * u[:, None]
        rises = np.zeros((len(self.wrt), *fall.shape))
        for index, name in enumerate(self.wrt):
            lower, upper = _sides(lanes.points[name], _DIFFERENCE)
            moved = (lanes.points | {name: value} for value in (lower, upper))
            less, more = (
                self._rates(lanes._replace(points=each), control, u) for each in moved
            )
            rises[index] = (more.value - less.value) / (upper - lower)[:, None]
        diverged = np.logical_or(below.diverged, above.diverged)
        rates = _Rates((below.value + above.value) / 2, above.trend, diverged)
        return _Near(rates, fall, rises)

    def _pilot(self, lanes: Lanes) -> Lanes:
        return lanes._replace(paths=range(min(self.paths, _PILOT_PATHS)))

    def _with_infinity_apart(self, numbers: Floats) -> Columns:
        """Moments would make it NaN."""
        is_infinite = numbers == np.inf
        return {
            self.name: np.where(is_infinite, 0, numbers),
            f"infinite {self.name}": is_infinite.astype(float),
        }

    @property
    def _of_bias(self) -> tuple[str, str]:
        return f"trend of {self.name}", f"known bias of {self.name}"

    def estimate(self, moments: Moments, noisy: bool) -> Columns:
        trend, known = self._of_bias
        error = np.nan_to_num(moments.se(trend, noisy), nan=np.inf)
        unsettled = np.maximum(np.abs(moments.mean[trend]) - 4 * error, 0)
        bias = np.abs(moments.mean[known]) + _BIAS_PER_TREND * unsettled
        is_infinite = moments.mean[f"infinite {self.name}"] > 0
        value = np.where(is_infinite, np.inf, moments.mean[self.name])
        return {self.name: value, f"{self.name}_bias": bias}

    def doubts(self, chunk: Columns) -> dict[str, int]:
        value, se, bias = (chunk[self.name + end] for end in ("", "_se", "_bias"))
        unsettled = bias > 0.02 * value + 3 * np.nan_to_num(se)
        return {
            f"the reproduction number has not settled (see {self.name}_bias). Use a "
            "longer t_end": int(unsettled.sum()),
            f"the reproduction number is infinite: {GROWS_ANYWAY}": int(
                np.isinf(value).sum()
            ),
            "the reproduction number is undecided, and NaN: the infected states have "
            "no linearisation there": int(
                np.sum(np.isnan(value) & (chunk["diverged"] == 0))
            ),
        }


GROWS_ANYWAY = "the infection grows however small the transmission parameters are"


def _sides(values: Floats, share: float) -> tuple[Floats, Floats]:
    """A parameter at 0 may have no meaning below it."""
    step = share * np.where(values == 0, _STEP_FROM_ZERO, np.abs(values))
    return np.where(values == 0, 0, values - step), values + step
