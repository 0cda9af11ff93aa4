"""The top and the profiles of a noisy surface in many coordinates, all at once.

A walk spends its runs on one profile, and needs more of them the more coordinates there
are. Here every run goes into one surrogate. Round by round, new runs are placed about
its top and about the ends of its intervals, until those rest.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.climbing import WIDEST, axis_scales
from jaxdelay.fitting.evaluating import gauged
from jaxdelay.fitting.surface import CUTOFF, IMPOSSIBLE, SURVEYING, Surface, in_turn
from jaxdelay.fitting.surrogate import Surrogate, coefficients, fit_surrogate
from jaxdelay.fitting.walking import FAR
from jaxdelay.progress import Advance

_FEWEST_COORDINATES, _MOST_COORDINATES = 4, 20
_ROUNDS, _MOST_ROUNDS = 8, 14
_MOST_MOVES = 4  # of the first runs, from a start that is far down the hill
_PAIRS_PER_VARIANCE, _FEWEST_PAIRS, _MOST_PAIRS = 6, 4, 6  # at each place in a round
_RADIUS = 1.8  # of the runs about a place, in standard errors
_LONGEST_MOVE = 1.5  # of a place in one round, along each of its axes
# The most that an end may still move, as a share of its interval. It grows with each
# further round, as what is left is then the noise of the runs.
_AT_REST = 0.05
_OFF_THE_HILL = 12  # with 3 deviations of the noise; deeper runs are left out
_FEWEST_ON_THE_HILL = 0.75  # of the last round's runs
_MOST_IMPOSSIBLE = 0.005  # of the runs on the surrogate's hill
# Of the noise. More comes of rare falls, which the fit passes over.
_MOST_BELIEVED = 1.5
_MOST_KEPT = 3000  # runs, since the process costs their cube


class Surveyed(NamedTuple):
    surface: Surface | None  # the surrogate, which is smooth
    top: Floats


class _Runs(NamedTuple):
    z: Floats
    values: Floats

    def floor(self, noise: float) -> float:
        """The lowest value that is still on the hill."""
        return float(np.quantile(self.values, 0.9) - _OFF_THE_HILL - 3 * noise)

    def are_enough(self, noise: float) -> bool:
        on_the_hill = (self.values > self.floor(noise)).sum()
        return bool(on_the_hill >= 1.5 * coefficients(self.z.shape[1]))

    def joined(self, more: "_Runs") -> "_Runs":
        return _Runs(np.vstack([self.z, more.z]), np.append(self.values, more.values))


def suits(surface: Surface) -> bool:
    size = len(surface.origin)
    return surface.noise > 0 and _FEWEST_COORDINATES <= size <= _MOST_COORDINATES


def survey(surface: Surface, start: Floats, advance: Advance) -> Surveyed:
    """Without a surrogate if the ends do not rest, or the runs lie on no hill."""
    rng, size = np.random.default_rng(0), len(start)
    noise = min(surface.noise, _MOST_BELIEVED)
    pairs = int(np.clip(_PAIRS_PER_VARIANCE * noise**2, _FEWEST_PAIRS, _MOST_PAIRS))
    sides = list(itertools.product(range(size), (-1, 1)))
    runs, top = _first_runs(surface._replace(noise=noise), start, rng)
    ends, bends, latest = [top] * len(sides), np.zeros(size), runs
    hill: Surrogate | None = None
    for number in range(_MOST_ROUNDS):
        (z, values), floor = runs, runs.floor(noise)
        if not runs.are_enough(noise):
            return Surveyed(None, top)
        # A deep run is left out, unless it corrects the surrogate.
        expected = hill(z) if hill else values
        kept = np.flatnonzero(np.maximum(values, expected) > floor)[-_MOST_KEPT:]
        heights = np.maximum(values[kept], floor)
        hill = fit_surrogate(z[kept], heights, noise, top, bends)
        top, bends, before = _top(hill, top), hill.frame.bends, ends
        ends = [
            _end(hill, top, end, side, surface.origin)
            for end, side in zip(ends, sides, strict=True)
        ]
        advance((0 < number <= _ROUNDS) / _ROUNDS)
        if _largest_move(before, ends) < _AT_REST * (number + 1 - _ROUNDS):
            is_on_it = (latest.values > floor).mean() > _FEWEST_ON_THE_HILL
            at_a_wall = (values[kept] < IMPOSSIBLE / 2).mean() > _MOST_IMPOSSIBLE
            is_smooth = hill.misfit < 0.3 + 1.5 * gauged(surface, top).noise
            if is_on_it and is_smooth and not at_a_wall:
                return Surveyed(_as_surface(hill, surface.origin), top)
            break
        between = [top + rng.uniform(0, 1) * (end - top) for end in ends]
        points = np.concatenate(
            [_about(rng, end, _basis(hill, end), pairs - 1) for end in ends]
            + [_about(rng, place, _basis(hill, place), 1) for place in between]
        )
        latest = _Runs(points, surface.batch(list(points), SURVEYING, number + 1))
        runs = runs.joined(latest)
    return Surveyed(None, top)


def _first_runs(
    surface: Surface, start: Floats, rng: np.random.Generator
) -> tuple[_Runs, Floats]:
    """With their centre, which moves to the best of them while too few are high."""
    basis = np.diag(axis_scales(surface, start)) * 1.5
    pairs = 3 * coefficients(len(start)) // 2
    points = _about(rng, start, basis, pairs)
    runs = _Runs(points, surface.batch(list(points), SURVEYING, 0))
    for move in range(1, _MOST_MOVES + 1):
        if runs.are_enough(surface.noise):
            break
        start = runs.z[np.argsort(runs.values)[-2 * len(start) :]].mean(axis=0)
        points = _about(rng, start, basis, pairs)
        values = surface.batch(list(points), SURVEYING, 0, move)
        runs = runs.joined(_Runs(points, values))
    return runs, start


def _as_surface(hill: Surrogate, origin: Floats) -> Surface:
    return Surface(lambda z, label: hill.at(z), in_turn, origin)


def _about(
    rng: np.random.Generator, place: Floats, basis: Floats, pairs: int
) -> Floats:
    """Opposite pairs of points."""
    half = rng.normal(size=(pairs, len(place)))
    half *= rng.uniform(0.3, 1.2, (pairs, 1)) / np.linalg.norm(
        half, axis=1, keepdims=True
    )
    return np.asarray(place + _RADIUS * np.concatenate([half, -half]) @ basis.T)


def _basis(hill: Surrogate, z: Floats) -> Floats:
    """Columns of one standard error, by the curvature of its quadratic at z."""
    step = 1e-5
    moved = hill.frame(z + step * np.eye(len(z))) - hill.frame(z)
    sizes, directions = np.linalg.eigh(moved @ hill.curvature @ moved.T / step**2)
    return np.asarray(directions / np.sqrt(np.maximum(sizes, (2 / WIDEST) ** 2)))


def _value_and_slope(hill: Surrogate, z: Floats, basis: Floats) -> tuple[float, Floats]:
    step = 1e-5
    values = hill(np.vstack([z, z + step * basis.T]))
    return float(values[0]), (values[1:] - values[0]) / step


def _top(hill: Surrogate, z: Floats) -> Floats:
    basis = _basis(hill, z)

    def loss(u: Floats) -> tuple[float, Floats]:
        value, slope = _value_and_slope(hill, z + basis @ u, basis)
        return -value, -slope

    box = [(-_LONGEST_MOVE, _LONGEST_MOVE)] * len(z)
    found = minimize(loss, np.zeros(len(z)), jac=True, bounds=box, tol=1e-5)
    return np.asarray(z + basis @ found.x)


def _end(
    hill: Surrogate, top: Floats, z: Floats, which: tuple[int, int], origin: Floats
) -> Floats:
    """Near z, the furthest point along a coordinate that is within the cutoff."""
    index, side = which
    level = hill.at(top) - CUTOFF
    while hill.at(z) < level - CUTOFF:  # a bad guess of an earlier surrogate
        z = (z + top) / 2
    basis = _basis(hill, z)
    outwards = side * basis[index] / np.linalg.norm(basis[index])
    room = max(side * top[index], side * origin[index]) + FAR - side * z[index]
    is_high = {
        "type": "ineq",
        "fun": lambda u: hill.at(z + basis @ u) - level,
        "jac": lambda u: _value_and_slope(hill, z + basis @ u, basis)[1],
    }
    found = minimize(
        lambda u: (-outwards @ u, -outwards),
        np.zeros(len(z)),
        jac=True,
        method="SLSQP",
        bounds=[(-_LONGEST_MOVE, _LONGEST_MOVE)] * len(z),
        constraints=[is_high],
        options={"ftol": 1e-3, "maxiter": 30},
    )
    move = basis @ np.nan_to_num(found.x)
    if side * move[index] > max(room, 0):  # so far out, the side is open
        move *= max(room, 0) / (side * move[index])
    return np.asarray(z + move)


def _largest_move(before: list[Floats], after: list[Floats]) -> float:
    def places(ends: list[Floats]) -> Floats:
        return np.array([np.diag(ends[0::2]), np.diag(ends[1::2])])

    low, high = now = places(after)
    return float(np.max(np.abs(now - places(before)) / (np.abs(high - low) + 1e-12)))
