"""What one profile can learn from the others.

A point of any profile is a lower bound on every other, so the profiles check each
other. That matters on a ridge that bends into a bound: there the bounded coordinate has
no slope, and only its own profile follows the ridge in and out.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.surface import CUTOFF, Point, depth

Trail = Sequence[Point]  # the points of one profile, in order along it


def contradicts(
    trail: Trail, walked: Trail, index: int, side: int, noise: float
) -> bool:
    """Whether the trail is high where a walk, given from its peak on, was low."""
    top = walked[0].value
    places = [side * point.z[index] for point in walked]
    depths = [depth(point.value, top) for point in walked]
    margin = 0.3 + noise
    for point in trail:
        place = side * point.z[index]
        if place <= places[0] or point.value < top - CUTOFF:
            continue
        fall = np.interp(place, places, depths) ** 2 / 2
        if fall > CUTOFF / 2 and point.value > top - fall + margin:
            return True
    return False


def guess_from(trail: Trail, index: int, place: float) -> Floats:
    """The trail's highest point whose coordinate `index` is `place`, or its nearest."""
    crossings = []
    for first, second in itertools.pairwise(trail):
        start, end = first.z[index], second.z[index]
        if min(start, end) <= place < max(start, end):
            share = (place - start) / (end - start)
            z = first.z + share * (second.z - first.z)
            crossings.append(
                Point(z, first.value + share * (second.value - first.value))
            )
    if crossings:
        z = max(crossings, key=lambda point: point.value).z
    else:
        z = min(trail, key=lambda point: abs(point.z[index] - place)).z.copy()
    z[index] = place
    return z
