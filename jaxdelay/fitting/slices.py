"""One point of a profile: the top over the other coordinates, with one held fixed.

Any point of the slice is a lower bound on the profile. So a quick search may be
believed where it ends high. Where it ends low it may just have failed, and only a
thorough search can tell.
"""

from collections.abc import Sequence

import numpy as np

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.climbing import axis_scales, climb, polish
from jaxdelay.fitting.surface import Label, Point, Surface, in_turn, pooled

# The runs that count in a noisy point. A rough filter needs more, as its best few
# outweigh the rest.
REPEATS = 3
_DIFFERENCE = 1.5  # in standard errors: wide enough for the slope to show in the noise
_LEAST_CURVATURE = 0.7  # believed of a direction whose curvature was 1 at the peak
_LONGEST_STEP = 2  # in standard errors
_NEWTON_STEPS = 3
# Past this curvature the basis is not the slice's own, so steps along it can stall.
_STALE_CURVATURE = 3
# This far from its start, a coordinate may be so near a bound that it has no slope.
_SATURATED = 4


def height(surface: Surface, z: Floats, label: Label) -> float:
    repeats = int(REPEATS * np.clip(2 * surface.noise, 1, 4))
    return pooled([surface.value(z, (*label, run)) for run in range(repeats)])


def quick_top(
    surface: Surface, guesses: Sequence[Floats], basis: Floats, top: float, label: Label
) -> Point:
    """The top over z + basis @ u, for the best z among the guesses."""
    if not surface.noise:
        best = max(guesses, key=lambda z: surface.value(z, ()))
        return polish(surface, best, basis)

    # Above this, any gain would be lost in the noise.
    enough = top - min(surface.noise, 1)
    point = Point(guesses[0], height(surface, guesses[0], (*label, 0, 0)))
    if not basis.shape[1]:
        return point
    for number, z in enumerate(guesses[1:], 1):
        if point.value > enough:
            break
        if surface.value(z, (*label, 1, number)) > point.value - surface.noise:
            other = Point(z, height(surface, z, (*label, 0, number)))
            point = max(point, other, key=lambda candidate: candidate.value)
    if point.value > enough:
        return point
    return _newton(surface, point, basis, enough, label)


def _newton(
    surface: Surface, point: Point, basis: Floats, enough: float, label: Label
) -> Point:
    """Newton steps along each column of the basis at once, from wide differences."""
    noise = surface.noise
    for turn in range(_NEWTON_STEPS):
        slope, curvature = _differences(surface, point, basis, (*label, 2, turn))
        fits = bool(curvature.max() < _STALE_CURVATURE + 2 * noise)
        step = slope / np.maximum(curvature, _LEAST_CURVATURE)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        # Shrink the step by the share of the slope that is only noise.
        from_noise = len(slope) * noise**2 / (2 * _DIFFERENCE**2)
        step *= max(0.0, 1 - from_noise / float(slope @ slope + 1e-12))
        gain = step @ slope / 2
        if gain < 0.03 + noise / 8:
            return point._replace(settled=fits)
        settled = fits and bool(gain < 0.5 + noise)
        z = point.z + basis @ step
        moved = Point(z, height(surface, z, (*label, 3, turn)), settled)
        # A step that only noise suggested would narrow the interval.
        if moved.value < point.value:
            return point._replace(settled=settled)
        point = moved
        if gain < 0.5 or point.value > enough:
            break
    return point


def _differences(
    surface: Surface, point: Point, basis: Floats, label: Label
) -> tuple[Floats, Floats]:
    """The slope and the downward curvature along each column of the basis."""
    shifts = _DIFFERENCE * basis.T
    points = [*(point.z + shifts), *(point.z - shifts)]
    up, down = surface._replace(map=in_turn).batch(points, *label).reshape(2, -1)
    slope = (up - down) / (2 * _DIFFERENCE)
    return slope, (2 * point.value - up - down) / _DIFFERENCE**2


def thorough_top(
    surface: Surface, z: Floats, index: int, label: Label
) -> tuple[Point, Floats | None]:
    """The top of the slice through z, by a search that learns the slice's own shape.

    That shape is returned too, as a basis, if the surface is noisy.
    """
    free = np.delete(np.eye(len(z)), index, axis=1)
    held = z - free @ (free.T @ z)

    def value(rest: Floats, inner: Label) -> float:
        return surface.value(held + free @ rest, (*label, 0, *inner))

    section = Surface(
        value, in_turn, free.T @ surface.origin, surface.noise, surface.coarse
    )
    if not surface.noise:
        found = _smooth_top(section, free.T @ z)
        return found._replace(z=held + free @ found.z), None
    peak = climb(section, free.T @ z, 0, height_only=True)
    z = held + free @ peak.z
    return Point(z, height(surface, z, (*label, 1)), peak.converged), free @ peak.scale


def _smooth_top(section: Surface, z: Floats) -> Point:
    """The better of BFGS from z, and from z with saturated coordinates drawn back."""
    starts = [z]
    saturated = np.abs(z - section.origin) > _SATURATED
    if saturated.any():
        starts.append(np.where(saturated, section.origin, z))
    tops = [
        polish(section, start, np.diag(axis_scales(section, start))) for start in starts
    ]
    return max(tops, key=lambda point: point.value)
