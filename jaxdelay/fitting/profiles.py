"""Profile likelihoods, and the 95% intervals that they give."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxdelay.fitting.arrays import Floats, Mask
from jaxdelay.fitting.search import best_peak, careful_height
from jaxdelay.fitting.slices import REPEATS
from jaxdelay.fitting.surface import (
    CHECKING,
    COMPARING,
    CUTOFF,
    IMPOSSIBLE,
    Peak,
    Point,
    Surface,
)
from jaxdelay.fitting.trails import Trail, contradicts
from jaxdelay.fitting.walking import walk
from jaxdelay.progress import Advance

_FLOOR = 50  # a point further below the top counts as only so far below
_NEAR = 8  # points within this of the top take part in the smoothing
_FEWEST_TO_SMOOTH = 5
_SUBDIVISIONS = 100  # of the gap between two points, in looking for the ends

# Why an end cannot be believed.
JUMP = "jump"
IMPOSSIBLE_BEYOND = "impossible beyond"
UNSETTLED = "unsettled"


class Flaw(NamedTuple):
    kind: str
    side: int  # -1 for the lower end, 1 for the upper
    place: float  # on the profile's coordinate


class Profile(NamedTuple):
    points: list[Point]  # in order along the coordinate
    smoothed: Floats  # the heights from which the interval is read
    low: float  # infinite for an open side
    high: float
    level: float  # the log-likelihood at the interval's ends
    flaws: list[Flaw]


def profile_all(
    surface: Surface, ends: list[Floats], advance: Advance
) -> tuple[Peak, list[Profile]]:
    """Climb to the top and profile it. If a profile finds higher ground, go there."""
    noise = surface.noise
    small_gain, large_gain = _gains(noise)
    for attempt in range(2 if noise else 4):
        peak, top = best_peak(surface, ends, attempt)
        points = _walk_all(surface, peak, top, attempt, advance)
        best = max(itertools.chain(*points), key=lambda point: point.value)
        gain = best.value - top
        if noise and gain > small_gain:  # the best of many noisy points was lucky too
            gain = careful_height(surface, best.z, CHECKING, attempt) - top
        if gain <= small_gain:
            break
        ends = [best.z]
    profiles = [interval(line, index, noise) for index, line in enumerate(points)]
    return peak._replace(converged=peak.converged and gain <= large_gain), profiles


def _gains(noise: float) -> tuple[float, float]:
    """The gain that is worth another climb, and the gain that denies convergence.

    The error of a pooled height grows faster than the noise, as its best runs dominate.
    """
    if not noise:
        return 0.02, 0.02
    large = 0.3 + 2 * noise
    return min(0.1 + noise + noise**2, large), large


def _walk_all(
    surface: Surface, peak: Peak, top: float, attempt: int, advance: Advance
) -> list[list[Point]]:
    """For each coordinate, the points of its profile in order.

    A walk that another profile contradicts is repeated, along that profile's trail.
    """
    size, summit = len(surface.origin), Point(peak.z, top)
    pairs = itertools.product(range(size), (-1, 1))
    tasks = [_Walk(peak, top, index, side, attempt) for index, side in pairs]
    sides = []
    for points in _walks(surface, tasks):
        sides.append(points)
        advance(0 if attempt else 1 / len(tasks))
    trails = _joined(sides, summit)

    repeats = {}
    for number, (task, points) in enumerate(zip(tasks, sides, strict=True)):
        better = [
            trail
            for trail in trails[: task.coordinate] + trails[task.coordinate + 1 :]
            if contradicts(
                trail, [summit, *points], task.coordinate, task.side, surface.noise
            )
        ]
        if better:
            repeats[number] = task._replace(trails=better)
    for number, points in zip(repeats, _walks(surface, repeats.values()), strict=True):
        sides[number] = points
    return _joined(sides, summit)


def profile_one(surface: Surface, peak: Peak, index: int) -> Profile:
    top = careful_height(surface, peak.z, COMPARING, index)
    tasks = [_Walk(peak, top, index, side, 0) for side in (-1, 1)]
    (points,) = _joined(list(_walks(surface, tasks)), Point(peak.z, top))
    return interval(points, index, surface.noise)


class _Walk(NamedTuple):
    """The arguments of `walk`."""

    peak: Peak
    top: float
    coordinate: int
    side: int
    attempt: int
    trails: Sequence[Trail] = ()


def _walks(surface: Surface, tasks: Iterable[_Walk]) -> Iterator[list[Point]]:
    def as_rows(task: _Walk) -> list[list[float]]:
        return [[*point.z, *point[1:]] for point in walk(surface, *task)]

    for rows in surface.map(f"walk on {surface.name}", as_rows, tasks):
        yield [
            Point(np.array(z), float(value), bool(settled), bool(after_jump))
            for *z, value, settled, after_jump in rows
        ]


def _joined(sides: list[list[Point]], summit: Point) -> list[list[Point]]:
    pairs = zip(sides[::2], sides[1::2], strict=True)
    return [[*reversed(below), summit, *above] for below, above in pairs]


def interval(points: list[Point], index: int, noise: float) -> Profile:
    """Where the profile is within the cutoff of its top."""
    points = sorted(points, key=lambda point: point.z[index])
    x = np.array([point.z[index] for point in points])
    y = np.array([point.value for point in points])
    y = np.maximum(y, y.max() - _FLOOR)
    cutoff = CUTOFF
    near = y > y.max() - _NEAR
    if noise and near.sum() >= _FEWEST_TO_SMOOTH:
        y = _smooth(x, y, near, noise)
        cutoff += _allowance(x[near] - x[np.argmax(y)], y[near], noise)
    low, high = _crossings(x, y, cutoff)
    flaws = [
        flaw
        for side, end in ((-1, low), (1, high))
        if (flaw := _flaw(points, index, side, end, noise))
    ]
    return Profile(points, y, low, high, float(y.max() - cutoff), flaws)


def _smooth(x: Floats, y: Floats, near: Mask, noise: float) -> Floats:
    """Each height from a quadratic through its neighbours."""
    ranks, smooth = np.arange(len(x)), y.copy()
    for place in np.flatnonzero(near):
        weights = np.exp(-(((ranks - place) / 4) ** 2)) * near
        smooth[place] = np.polyfit(x - x[place], y, 2, w=weights)[-1]
    # A larger change would be the smoother's bias, and not noise.
    return np.clip(smooth, y - noise, y + noise)


def _allowance(x: Floats, y: Floats, noise: float) -> float:
    """How much the cutoff grows for Monte Carlo error.

    It grows by the variance of the top's position, as in the Monte Carlo adjusted
    profile of Ionides and others; or by one standard error of a point, if that is more.
    """
    (a, b, _), covariance = np.polyfit(x, y, 2, cov="unscaled")
    slope = np.array([b / (2 * a * a), -1 / (2 * a)])  # of the top, -b/2a, in a and b
    spread = -a * slope @ covariance[:2, :2] @ slope * noise**2 / REPEATS
    return float(max(min(2 * CUTOFF * spread, 2 * noise), noise / REPEATS**0.5))


def _crossings(x: Floats, y: Floats, cutoff: float) -> tuple[float, float]:
    """The outermost places where y has fallen by the cutoff, or infinite ones."""
    ranks = np.linspace(0, len(x) - 1, _SUBDIVISIONS * (len(x) - 1) + 1)
    grid = np.interp(ranks, np.arange(len(x)), x)
    # With its sign, the depth of a quadratic is a straight line.
    signed = np.sign(x - x[np.argmax(y)]) * np.sqrt(2 * (y.max() - y))
    depths = np.abs(PchipInterpolator(x, signed)(grid))
    limit = np.sqrt(2 * cutoff)
    within = np.flatnonzero(depths <= limit)

    def crossing(inner: int, side: int) -> float:
        pair = [inner, inner + side]
        if not 0 <= pair[1] < len(grid):
            return side * np.inf
        return float(np.interp(limit, depths[pair], grid[pair]))

    return crossing(within[0], -1), crossing(within[-1], 1)


def _flaw(
    points: list[Point], index: int, side: int, end: float, noise: float
) -> Flaw | None:
    """An end is believed only where the profile is continuous and well searched."""
    outwards = points[::side]
    outside = [point for point in outwards if side * (point.z[index] - end) > 0]
    if not outside:
        last = outwards[-1]
        return None if last.settled else Flaw(UNSETTLED, side, last.z[index])
    inner, outer = outwards[-len(outside) - 1], outside[0]
    if outer.value <= IMPOSSIBLE / 2:
        return Flaw(IMPOSSIBLE_BEYOND, side, end)
    if outer.after_jump and inner.value - outer.value > 4 * noise:
        return Flaw(JUMP, side, end)
    if not outer.settled:
        return Flaw(UNSETTLED, side, end)
    return None
