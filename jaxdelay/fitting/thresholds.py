"""Profile intervals of a model's thresholds, such as R0.

A threshold of one free parameter takes its interval from that parameter's. One of
several takes the place of one of them as a coordinate, and is profiled as any other.
If it is far from regular there, its range is taken over the likelihood's region itself.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import root_scalar

from jaxdelay.arrays.host import on_host
from jaxdelay.fitting import inputs
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.profiles import profile_one
from jaxdelay.fitting.rays import extremes
from jaxdelay.fitting.surface import CUTOFF, IMPOSSIBLE, Label, Peak, Surface
from jaxdelay.workers.crew import Shipped

_PROBES = (-6, -2, -0.3, 0.3, 2, 6)  # shifts of a coordinate, to see whether it matters
_DIFFERENCE = 1e-5
_SOLVED = 1e-7  # in the coordinate
_SURELY_POSITIVE = 4  # standard errors
_FAR = 1e6  # times its estimate: how far an open interval is followed
_RAYS, _RADIUS, _RADIUS_TURNS = 160, (2 * CUTOFF) ** 0.5, 6
_NARROWING = (0.3, 0.1, 0.03, 0.0)  # of the rays about the best, round by round
_SLACK = 0.1  # of the interval, by which the ellipsoid may pass it


class Estimate(NamedTuple):
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Threshold:
    problem: Shipped[Problem]
    name: str

    def of_values(self, values: Mapping[str, float | Floats]) -> Floats:
        model = self.problem.value.run.model
        free = {inputs.parameter_of(model, k): v for k, v in values.items()}
        result: Floats = on_host(
            model.thresholds[self.name], {**model.parameters, **free}
        )
        return result

    def __call__(self, z: Floats) -> float:
        return float(self.of_values(self.problem.value.values_at(z)))

    def at_each(self, z: Floats) -> Floats:
        """With the coordinates on the last axis."""
        pairs = zip(self.problem.value.axes, np.moveaxis(z, -1, 0), strict=True)
        values = {
            axis.name: np.vectorize(axis.reachable_value)(at) for axis, at in pairs
        }
        return self.of_values(values)

    def depends_on(self, z: Floats) -> list[int]:
        """The coordinates that change it, near z."""
        here, units = self(z), np.eye(len(z))
        return [
            index
            for index, unit in enumerate(units)
            if not np.allclose(
                self.at_each(z + np.outer(_PROBES, unit)), here, 1e-12, 0, True
            )
        ]


def estimate_thresholds(
    problem: Problem,
    z: Floats,
    intervals: Mapping[str, tuple[float, float]],
    hill: Callable[[], tuple[Surface, Peak]],
) -> dict[str, Estimate]:
    """At the estimates z. `hill` is called only if a profile is needed."""
    found, shipped, hill = {}, Shipped(problem), functools.cache(hill)
    for name in problem.run.model.thresholds:
        threshold = Threshold(shipped, name)
        value, free = threshold(z), threshold.depends_on(z)
        ends = [value]
        with np.errstate(all="ignore"):
            if len(free) == 1:
                ends += _of_one(threshold, z, problem.axes[free[0]].name, intervals)
            elif free:
                ends += _of_several(threshold, *hill())
        found[name] = Estimate(
            value, float(np.fmin.reduce(ends)), float(np.fmax.reduce(ends))
        )
    return found


def _of_one(
    threshold: Threshold,
    z: Floats,
    name: str,
    intervals: Mapping[str, tuple[float, float]],
) -> list[float]:
    """Its range over that parameter's interval, which may be open."""
    values, ends = threshold.problem.value.values_at(z), np.array(intervals[name])

    def function(points: Floats) -> Floats:
        return threshold.of_values(values | {name: points[..., 0]})

    far = _FAR * (abs(values[name]) or 1)
    low, high = extremes(
        function, np.array([values[name]]), np.clip(ends, -far, far)[:, None]
    )
    return [*low, *high, *function(ends[np.isinf(ends), None])]


def _of_several(threshold: Threshold, surface: Surface, peak: Peak) -> list[float]:
    """The peak's ellipsoid shows whether the profile has seen all of its range."""
    profiled = _profiled(threshold, surface, peak)
    rng = np.random.default_rng(0)
    directions = _units(rng.normal(size=(_RAYS, len(peak.z))))
    ends = peak.z + _RADIUS * directions @ peak.scale.T
    low, high = extremes(threshold.at_each, peak.z, ends)
    if profiled:
        slack = _SLACK * np.nan_to_num(profiled[1] - profiled[0], posinf=0)
        if profiled[0] - slack <= low.min() and high.max() <= profiled[1] + slack:
            return profiled
    found = [end for end in profiled if math.isfinite(end)]
    for spread in _NARROWING:
        ends = _ends_of_region(surface, peak, directions)
        low, high = extremes(threshold.at_each, peak.z, ends)
        found += [*low, *high]
        best = directions[[np.argsort(low)[0], np.argsort(-high)[0]]]
        around = best[:, None] + spread * rng.normal(size=(2, _RAYS // 8, len(peak.z)))
        directions = np.vstack([best, *_units(around)])
    return found


def _units(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _ends_of_region(surface: Surface, peak: Peak, directions: Floats) -> Floats:
    """Where the surface falls by the cutoff. A noisy one is taken as its ellipsoid."""
    steps, radii = directions @ peak.scale.T, np.full(len(directions), _RADIUS)
    if not surface.noise:
        top = surface.value(peak.z, ())
        for _ in range(_RADIUS_TURNS):
            values = surface.batch(list(peak.z + radii[:, None] * steps))
            depths = np.sqrt(2 * np.maximum(top - values, 1e-12))
            radii *= np.clip(_RADIUS / depths, 0.5, 2)
    return np.asarray(peak.z + radii[:, None] * steps)


@dataclass(frozen=True)
class _Exchange:
    """Coordinates u that are z, but for u[index], which measures the threshold.

    Near the peak it moves as z[index] does while the others are held.
    """

    threshold: Threshold
    is_logarithmic: bool
    centre: Floats

    def measure(self, z: Floats) -> float:
        with np.errstate(all="ignore"):
            value = self.threshold(z)
            return float(np.log(value)) if self.is_logarithmic else value

    @functools.cached_property
    def slopes(self) -> Floats:
        steps = _DIFFERENCE * np.eye(len(self.centre))
        rises = [
            self.measure(self.centre + s) - self.measure(self.centre - s) for s in steps
        ]
        return np.array([rise / (2 * _DIFFERENCE) for rise in rises])

    @functools.cached_property
    def index(self) -> int:
        return int(np.argmax(np.abs(self.slopes)))

    @functools.cached_property
    def _at_centre(self) -> float:
        return self.measure(self.centre)

    def wanted(self, place: float) -> float:
        """The measure at which u[index] is `place`."""
        shift = place - self.centre[self.index]
        return float(self._at_centre + self.slopes[self.index] * shift)

    def to_z(self, u: Floats) -> Floats | None:
        """None if z[index] cannot make up for the others."""
        index, wanted = self.index, self.wanted(u[self.index])

        def placed(place: float) -> Floats:
            return np.where(np.arange(len(u)) == index, place, u)

        def gap(place: float) -> float:
            return float((self.measure(placed(place)) - wanted) / self.slopes[index])

        others = self.slopes @ (placed(self.centre[index]) - self.centre)
        place = u[index] - others / self.slopes[index]
        if not abs(gap(place)) < _SOLVED:
            with np.errstate(all="ignore"):
                place = _root(gap, place)
        return placed(place) if abs(gap(place)) < _SOLVED else None


def _root(gap: Callable[[float], float], guess: float) -> float:
    """Within ever wider brackets. Returns the guess if there is none."""
    at_guess = gap(guess)
    for width in np.geomspace(0.01, 30, 8):
        for end in (guess - width, guess + width):
            if gap(end) * at_guess < 0:
                try:
                    return float(root_scalar(gap, bracket=sorted((guess, end))).root)
                except ValueError:  # it is undefined in between
                    return guess
    return guess


def _profiled(threshold: Threshold, surface: Surface, peak: Peak) -> list[float]:
    """The two ends, or none if it has no slope at the peak."""
    plain = _Exchange(threshold, False, peak.z)
    error = np.linalg.norm(plain.slopes @ peak.scale)
    if not 0 < error < math.inf:
        return []
    uphill = peak.scale @ (plain.slopes @ peak.scale) / error
    is_positive = (
        min(threshold(peak.z), threshold(peak.z - _SURELY_POSITIVE * uphill)) > 0
    )
    exchange = _Exchange(threshold, is_positive, peak.z)
    scale = peak.scale.copy()
    scale[exchange.index] = (
        exchange.slopes @ peak.scale / exchange.slopes[exchange.index]
    )
    if not np.isfinite(scale).all():
        return []
    exchanged = surface._replace(
        value=functools.partial(_height, surface.value, exchange),
        name=f"{surface.name}, along {threshold.name}",
    )
    profile = profile_one(exchanged, peak._replace(scale=scale), exchange.index)
    ends = [exchange.wanted(profile.low), exchange.wanted(profile.high)]
    return list(np.exp(ends)) if is_positive else ends


def _height(
    value: Callable[[Floats, Label], float],
    exchange: _Exchange,
    u: Floats,
    label: Label,
) -> float:
    z = exchange.to_z(u)
    return IMPOSSIBLE if z is None else value(z, label)
