"""Walking one coordinate away from the peak, until its profile has fallen.

A low point ends the walk only if the profile runs down to it without a jump, and its
search came to rest. Otherwise it is searched again from nearer by, or more thoroughly,
and the walk goes on if it then proves high.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.slices import quick_top, thorough_top
from jaxdelay.fitting.surface import (
    CUTOFF,
    PROFILING,
    Label,
    Peak,
    Point,
    Surface,
    depth,
)
from jaxdelay.fitting.trails import Trail, guess_from

FAR = 7.0  # a side is open if the profile is still high exp(7), or 1,000 times, away
_CONTINUOUS = 1.3  # the most that neighbours may differ in depth, short of a jump
_PACE = 0.7  # the depth that a step aims to gain
_LONGEST_STRIDE = 2.5
_AGREEMENT = 0.3  # of two searches' heights, beside their noise
_MOST_TURNS = 60
# A jump that outlasts so many halvings of its bracket is real.
_HALVINGS_IF_SMOOTH = 12
_HALVINGS_IF_NOISY = 5


def walk(
    surface: Surface,
    peak: Peak,
    top: float,
    index: int,
    side: int,
    attempt: int,
    trails: Sequence[Trail] = (),
) -> list[Point]:
    """The profile of one coordinate on one side (-1 or 1), in order from the peak.

    The searches also start from the `trails` of other profiles. If the walk gives up
    before it falls or goes far, its last point is unsettled.
    """
    start = Point(peak.z, top)
    label = (PROFILING, attempt, index, side + 1, len(trails))
    return _Walk(surface, start, peak.scale, index, side, trails, label).run()


class _Walk:
    def __init__(
        self,
        surface: Surface,
        peak: Point,
        scale: Floats,
        index: int,
        side: int,
        trails: Sequence[Trail],
        label: Label,
    ) -> None:
        self.surface, self.peak, self.top = surface, peak, peak.value
        self.index, self.side, self.trails = index, side, trails
        self.labels = ((*label, turn) for turn in itertools.count())
        covariance = scale @ scale.T
        self.sd = float(np.sqrt(covariance[index, index]))
        # How the other coordinates follow this one near the peak, and their spread.
        self.ridge = covariance[index] / covariance[index, index]
        axes, widths, _ = np.linalg.svd(scale - np.outer(self.ridge, scale[index]))
        self.basis: Floats = (axes * widths)[:, :-1]
        self.basis[index] = 0
        self.limit = FAR + max(side * (surface.origin[index] - peak.z[index]), 0)
        # The fall that ends the walk: past the cutoff, even once that allows for noise.
        self.goal = CUTOFF + 0.3 + 1.5 * surface.noise

        self.high = [peak]  # above the goal, in order from the peak
        self.low: list[Point] = []  # below it and further out, the nearest first
        self.checked: set[float] = set()  # the distances searched thoroughly
        self.halvings = 0

    def run(self) -> list[Point]:
        finished = any(not self.take_turn() for _ in range(_MOST_TURNS))
        if not finished:
            *inner, last = (*self.high[1:], *self.low[:1])
            return [*inner, last._replace(settled=False)]
        if self.low and self.jumps():
            self.low[0] = self.low[0]._replace(after_jump=True)
        # Where no thorough search was needed, the quick one's unrest does not matter.
        return [
            point
            if self.distance(point) in self.checked
            else point._replace(settled=True)
            for point in (*self.high[1:], *self.low)
        ]

    def take_turn(self) -> bool:
        """Add or better a point, or return False if the walk is over."""
        if not self.low:
            if self.distance(self.high[-1]) < self.limit - 1e-9:
                self.stride()
                return True
            return self.check()
        noisy = self.surface.noise > 0
        halvings = _HALVINGS_IF_NOISY if noisy else _HALVINGS_IF_SMOOTH
        if self.jumps() and self.halvings < halvings:
            self.halve()
            return True
        return self.check()

    def distance(self, point: Point) -> float:
        return float(self.side * (point.z[self.index] - self.peak.z[self.index]))

    def is_high(self, point: Point) -> bool:
        return self.top - point.value < self.goal

    def jumps(self) -> bool:
        inner, outer = self.high[-1].value, self.low[0].value
        return depth(outer, self.top) - depth(inner, self.top) >= _CONTINUOUS

    def stride(self) -> None:
        """Step outwards."""
        last, target = self.high[-1], 0.8 * self.sd
        if len(self.high) > 1:
            reached = self.distance(last)
            pace = reached * _PACE / max(depth(last.value, self.top), _PACE / 2)
            target = reached + min(max(pace, 0.4 * self.sd), _LONGEST_STRIDE)
        self.halvings = 0
        self.add(self.search(min(target, self.limit)))

    def halve(self) -> None:
        """Try the middle of a jump. If that is high, try the far side again from it."""
        outer = self.low[0]
        middle = self.search((self.distance(self.high[-1]) + self.distance(outer)) / 2)
        self.halvings += 1
        self.add(middle)
        if self.is_high(middle) and self.jumps() and self.basis.size:
            again = self.search(self.distance(outer))
            if again.value > outer.value:
                self.replace(outer, again)

    def check(self) -> bool:
        """Search thoroughly at a point that decides the end, if one is in doubt."""
        if not self.basis.size:
            return False
        for point in self.doubtful_points():
            if self.distance(point) not in self.checked:
                self.checked.add(self.distance(point))
                self.search_thoroughly(point)
                return True
        return False

    def doubtful_points(self) -> list[Point]:
        ends, noise = [self.high[-1], *self.low[:1]], self.surface.noise
        if not noise:  # a thorough search is cheap, so it need not be rationed
            return [point for point in ends if self.top - point.value > CUTOFF / 2]
        if self.low and self.jumps():
            return self.low[:1]
        fallen = [point for point in ends if self.top - point.value > CUTOFF + noise]
        return [point for point in fallen[:1] if not point.settled]

    def search(self, distance: float) -> Point:
        """A quick search from the last high point."""
        last = self.high[-1]
        step = self.side * (distance - self.distance(last))
        guesses = [last.z + step * self.ridge]
        if len(self.high) > 1:
            # Ridges bend, above all as a coordinate nears its bound.
            secant = last.z - self.high[-2].z
            guesses.append(last.z + step * secant / secant[self.index])
        # Along a flat coordinate, a ridge fitted to noisy values is mere noise.
        straight = self.peak.z.copy()
        straight[self.index] = guesses[0][self.index]
        guesses.append(straight)
        place = straight[self.index]
        guesses.extend(guess_from(trail, self.index, place) for trail in self.trails)
        return quick_top(self.surface, guesses, self.basis, self.top, next(self.labels))

    def search_thoroughly(self, point: Point) -> None:
        found, basis = thorough_top(
            self.surface, point.z, self.index, next(self.labels)
        )
        if basis is not None and found.settled:
            self.basis = basis
        # Two searches that agree confirm each other.
        agree = found.value - point.value < _AGREEMENT + self.surface.noise
        best = max(point, found, key=lambda candidate: candidate.value)
        self.replace(point, best._replace(settled=found.settled or agree))

    def replace(self, old: Point, new: Point) -> None:
        if old is self.high[-1]:
            self.high[-1] = new
        elif self.is_high(new):
            # The low points further out were found as this one was, and may be false.
            self.high.append(new)
            self.low = []
        else:
            self.low[0] = new

    def add(self, point: Point) -> None:
        if self.is_high(point):
            self.high.append(point)
        else:
            self.low.insert(0, point)
