"""Profile likelihoods, and the 95% intervals that they give."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from jaxdelay.fitting.search import Peak, Surface, polish, pooled

CUTOFF = 1.9207294  # half the 95% point of chi-squared with one degree of freedom
_FAR = 7.0  # a side is open if the profile is still high exp(7), a thousand times, away
_REPEATS = 3  # the runs that count in a noisy point. A rough filter needs more, as its best few outweigh the rest


class Point(NamedTuple):
    z: np.ndarray
    value: float


class Profile(NamedTuple):
    points: list[Point]  # in order along the coordinate
    low: float  # infinite for an open side
    high: float
    level: float  # the log-likelihood at the interval's ends


def _maximise_rest(
    surface: Surface,
    z: np.ndarray,
    fallback: np.ndarray,
    basis: np.ndarray,
    top: float,
    label: tuple[int, ...],
) -> Point:
    """The top over z + basis @ u. On a noisy surface, the search starts from the fallback if that is higher."""
    if not surface.noise:
        return Point(*polish(surface, z, basis)[:2])

    def value(point: np.ndarray, *more: int) -> float:
        return surface.value(point, (*label, *more))

    def height(point: np.ndarray, turn: int) -> float:
        repeats = int(_REPEATS * np.clip(2 * surface.noise, 1, 4))
        return pooled([value(point, turn, index) for index in range(repeats)])

    centre, enough = (
        height(z, 0),
        top - min(surface.noise, 1),
    )  # above this, any gain would be lost in the noise
    if not basis.shape[1] or centre > enough:
        return Point(z, centre)
    if (
        value(fallback, 4) > centre - surface.noise
        and (other := height(fallback, 5)) > centre
    ):
        z, centre = fallback, other
    for turn in range(1, 4):
        # A Newton step from wide differences, shrunk by the share of the slope that is only noise.
        up, down = (
            np.array(
                [value(z + s * 1.5 * b, turn, i, s + 1) for i, b in enumerate(basis.T)]
            )
            for s in (1, -1)
        )
        slope, curvature = (
            (up - down) / 3,
            np.maximum((2 * centre - up - down) / 2.25, 0.7),
        )
        step = np.clip(slope / curvature, -2, 2) * max(
            0, 1 - len(slope) * surface.noise**2 / 4.5 / (slope @ slope + 1e-12)
        )
        gain = step @ slope / 2
        if gain < 0.03 + surface.noise / 8:
            break
        moved = height(z + basis @ step, turn)
        if moved < centre:  # a step that only noise suggested would narrow the interval
            break
        z, centre = z + basis @ step, moved
        if gain < 0.5 or centre > enough:
            break
    return Point(z, centre)


def walk(
    surface: Surface, peak: Peak, top: float, index: int, side: int, attempt: int
) -> list[Point]:
    """Step one coordinate away from the peak, maximising over the rest, until the profile has fallen."""
    covariance = peak.scale @ peak.scale.T
    sd, ridge = (
        np.sqrt(covariance[index, index]),
        covariance[index] / covariance[index, index],
    )
    axes, widths, _ = np.linalg.svd(peak.scale - np.outer(ridge, peak.scale[index]))
    basis = (axes * widths)[:, :-1]
    basis[index] = 0
    points, goal = [Point(peak.z, top)], CUTOFF + 0.3 + 1.5 * surface.noise
    limit = _FAR + max(side * (surface.origin[index] - peak.z[index]), 0)

    def distance(point: Point) -> float:
        return side * (point.z[index] - peak.z[index])

    def depth(point: Point) -> float:
        """About linear in the distance."""
        return np.sqrt(2 * max(top - point.value, 0))

    for turn in range(16):
        inside = [point for point in points if top - point.value < goal]
        last = max(inside, key=distance)
        beyond = min(
            (point for point in points if distance(point) > distance(last)),
            key=distance,
            default=None,
        )
        if beyond and depth(beyond) - depth(last) < 1.3:
            break
        if not beyond and distance(last) >= limit - 1e-9:
            break
        if beyond:
            target = (distance(last) + distance(beyond)) / 2
        elif turn:
            pace = distance(last) * 0.7 / max(depth(last), 0.35)
            target = min(distance(last) + min(max(pace, 0.4 * sd), 2.5), limit)
        else:
            target = 0.8 * sd
        before = max(
            (point for point in inside if distance(point) < distance(last)),
            key=distance,
            default=None,
        )
        slope = (
            ridge
            if before is None or surface.noise
            else side * (last.z - before.z) / (distance(last) - distance(before))
        )
        guess = last.z + side * (target - distance(last)) * slope
        # Along a flat coordinate, a ridge fitted to noisy values is mere noise, and leads downhill.
        straight = np.where(np.arange(len(guess)) == index, guess, peak.z)
        points.append(
            _maximise_rest(
                surface,
                guess,
                straight,
                basis,
                top,
                (4, attempt, index, side + 1, turn),
            )
        )
    return points[1:]


def interval(points: list[Point], index: int, noise: float) -> Profile:
    """Where the profile is within the cutoff of its top.

    A noisy profile is smoothed by local quadratics, and the cutoff grows by the Monte Carlo variance of
    the top's position, as in the Monte Carlo adjusted profile of Ionides and others; or by one standard
    error of a point, if that is more.
    """
    points = sorted(points, key=lambda point: point.z[index])
    x, y = (
        np.array([point.z[index] for point in points]),
        np.array([point.value for point in points]),
    )
    grid = np.interp(
        np.linspace(0, len(x) - 1, 100 * len(x) - 99), np.arange(len(x)), x
    )
    y, cutoff, best = np.maximum(y, y.max() - 50), CUTOFF, int(np.argmax(y))
    near = y > y.max() - 8
    if noise and near.sum() >= 5:
        ranks, smooth = np.arange(len(x)), y.copy()
        for place in np.flatnonzero(near):
            weights = np.exp(-(((ranks - place) / 2.0) ** 2) / 4) * near
            smooth[place] = np.polyfit(x - x[place], y, 2, w=weights)[-1]
        y = np.clip(
            smooth, y - noise, y + noise
        )  # a larger change would be the smoother's bias, not noise
        best = int(np.argmax(y))
        (a, b, _), cov = np.polyfit(x[near] - x[best], y[near], 2, cov="unscaled")
        slope = np.array([b / (2 * a * a), -1 / (2 * a)])
        spread = -a * slope @ cov[:2, :2] @ slope * noise**2 / _REPEATS
        cutoff += max(min(2 * CUTOFF * spread, 2 * noise), noise / _REPEATS**0.5)
    depth = PchipInterpolator(x, np.sign(x - x[best]) * np.sqrt(2 * (y[best] - y)))(
        grid
    )
    within = np.flatnonzero(np.abs(depth) <= np.sqrt(2 * cutoff))

    def end(inner: int, outer: int) -> float:
        if not 0 <= outer < len(grid):
            return np.inf * (outer - inner)
        return float(
            np.interp(
                np.sqrt(2 * cutoff), np.abs(depth[[inner, outer]]), grid[[inner, outer]]
            )
        )

    return Profile(
        points,
        end(within[0], within[0] - 1),
        end(within[-1], within[-1] + 1),
        float(y[best] - cutoff),
    )
