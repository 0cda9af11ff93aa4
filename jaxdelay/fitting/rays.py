"""The range of any function over a region, along rays from a point inside it.

The function may have kinks, jumps, poles or an edge to its domain. Each ray counts only
as far as its first pole or edge, where the function may become infinite.
"""

from collections.abc import Callable

import numpy as np

from jaxdelay.fitting.arrays import Floats

Function = Callable[
    [Floats], Floats
]  # at each point; the coordinates are the last axis

_SAMPLES = 33  # on a ray
_HALVINGS = 20  # twice over, in closing in on a pole or an edge
_STILL_GROWING = 0.5  # of its change in the first halvings, what it adds in the second


def extremes(function: Function, centre: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value on the way to each end."""
    z = centre + np.linspace(0, 1, _SAMPLES)[:, None] * (ends - centre)[:, None]
    values = np.array(function(z))
    if np.isfinite(values[:, 0]).all():
        turns = np.sign(values[:, 1:]) * np.sign(values[:, :-1]) < 0
        is_lost = ~np.isfinite(values[:, 1:]) & np.isfinite(values[:, :-1])
        rays, cells = np.nonzero(turns | is_lost)
        inner, outer = z[rays, cells], z[rays, cells + 1]
        limits = _limits(function, inner, outer) if len(rays) else np.zeros(0)
        for ray, cell, limit in reversed(list(zip(rays, cells, limits, strict=True))):
            if is_lost[ray, cell] or np.isinf(limit):
                values[ray, cell + 1 :] = limit
    return np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)


def _limits(function: Function, inner: Floats, outer: Floats) -> Floats:
    """From inside, at the place between them where it changes sign or is lost."""
    seen = [function(inner)]
    for _ in range(2):
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            value = function(middle)
            is_inside = (np.isfinite(value) & (value * seen[0] >= 0))[:, None]
            inner, outer = np.where(is_inside, [middle, outer], [inner, middle])
        seen.append(function(inner))
    first, second = np.diff(seen, axis=0)
    diverges = np.abs(second) > _STILL_GROWING * np.abs(first) + 1e-9 * np.abs(seen[0])
    return np.where(diverges, np.copysign(np.inf, second), seen[-1])
