"""All the branches over one parameter's range, with their special points."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.continuation.crossings import (
    TRANSCRITICAL,
    Crossing,
    Examined,
    examine,
)
from jaxdelay.steady.continuation.rests import Rests
from jaxdelay.steady.continuation.tracing import (
    AT_ZERO,
    FIRST_STEP,
    Curve,
    Node,
    Traced,
    lies_on,
)

FROM_A_CROSSING = "it meets another branch"
MOST_BRANCHES = 40

_SAME_POINT = 3e-4
_NO_PART = 1e-7  # of a direction: a state that moves less stays at 0
_UPRIGHT = 1e-10  # of a tangent: a branch whose parameter moves less is a family


class Branch(NamedTuple):
    curve: Curve
    traced: Traced
    examined: Examined  # without an end that lies on another branch


class Point(NamedTuple):
    crossing: Crossing
    branch: int
    # At a transcritical point: where each arm of the other branch goes. That is 1 on
    # the side where this one's root is unstable, and -1 on the other.
    arms: tuple[int, ...] = ()


class Diagram:
    def __init__(self, rests: Rests) -> None:
        self.rests = rests
        self.branches: list[Branch] = []
        self.points: list[Point] = []

    def grow_from(self, seeds: list[Floats]) -> None:
        """Faces come first, since on them a crossing of branches is regular."""
        for y in sorted(seeds, key=np.count_nonzero):
            self._from_seed(y)

    def _from_seed(self, y: Floats) -> None:
        held = y[: self.rests.size] == 0
        if not self._is_known(y, held):
            curve = Curve.of_rests(self.rests, held)
            if start := curve.corrected(y, np.eye(len(y))[-1]):
                self._add(curve, curve.both_ways(start))

    def _is_known(self, y: Floats, held: Mask) -> bool:
        alike = (b for b in self.branches if np.array_equal(b.curve.held, held))
        return any(lies_on(y, branch.traced.nodes) for branch in alike)

    def _add(self, curve: Curve, traced: Traced) -> None:
        nodes, (first, last) = traced
        is_known = self._is_known(nodes[len(nodes) // 2].y, curve.held)
        if is_known or len(self.branches) == MOST_BRANCHES:
            return
        skipped = [end in (AT_ZERO, FROM_A_CROSSING) for end in (first, last)]
        inner = nodes[skipped[0] : len(nodes) - skipped[1]]
        if not inner:
            return
        branch, number = (
            Branch(curve, traced, examine(curve, inner)),
            len(self.branches),
        )
        self.branches.append(branch)
        for crossing in (each for found in branch.examined.crossings for each in found):
            if not any(_same(crossing, point.crossing) for point in self.points):
                self._add_point(crossing, number)
        for node, end in ((nodes[0], first), (nodes[-1], last)):
            if end == AT_ZERO:
                self._along_the_face(node.y)

    def _add_point(self, crossing: Crossing, branch: int) -> None:
        arms = self._arms(crossing.node) if crossing.kind == TRANSCRITICAL else []
        y, tangent, _ = crossing.node
        unstable_side = np.sign(tangent[-1]) * (1 if crossing.rises else -1)
        sides = [int(np.sign(start.y[-1] - y[-1]) * unstable_side) for _, start in arms]
        self.points.append(Point(crossing, branch, tuple(sides)))
        for curve, start in arms:
            nodes, end = curve.onwards(start)
            self._add(curve, Traced([crossing.node, *nodes], (FROM_A_CROSSING, end)))

    def _arms(self, at: Node) -> list[tuple[Curve, Node]]:
        """The first nodes of the other branch at a point, on the allowed sides."""
        rests, size = self.rests, self.rests.size
        above = rests.place(rests.from_above(at.y), at.y[size:])
        _, slopes = rests.equations(above, np.zeros(size, bool))
        across = np.linalg.svd(np.vstack([slopes, at.tangent]))[2][-1]
        held = (at.y[:size] == 0) & (np.abs(across[:size]) < _NO_PART)
        curve, arms = Curve.of_rests(rests, rests.staying_at_zero(at.y, held)), []
        for direction in (across, -across):
            for step in FIRST_STEP / np.array([1, 10, 100, 1000]):
                start = curve.corrected(at.y + step * direction, direction)
                if start and np.linalg.norm(start.y - at.y) < 5 * FIRST_STEP:
                    is_inside = 0 <= start.y[-1] <= 1
                    is_family = abs(start.tangent[-1]) < _UPRIGHT
                    is_allowed = (start.y[:size][rests.one_sided] >= 0).all()
                    if is_inside and is_allowed and not is_family:
                        arms.append((curve, start))
                    break
        return arms

    def _along_the_face(self, y: Floats) -> None:
        """Follow the branch that another has met, if its states at 0 stay so."""
        aside = y.copy()
        aside[-1] += FIRST_STEP if y[-1] < 0.5 else -FIRST_STEP
        held = y[: self.rests.size] == 0
        start = Curve.of_rests(self.rests, held).corrected(aside, np.eye(len(y))[-1])
        if start:
            residual, _ = self.rests.equations(start.y, np.zeros_like(held))
            if np.abs(residual).max() < 1e-9:
                self._from_seed(start.y)


def _same(first: Crossing, second: Crossing) -> bool:
    is_near = np.linalg.norm(first.node.y - second.node.y) < _SAME_POINT
    roots = first.node.root, second.node.root
    is_alike = abs(roots[0] - roots[1]) <= 1e-3 * abs(roots[0])
    # Two crossings of one root, there and back, are two however near they lie.
    is_return = (
        first.kind == second.kind != TRANSCRITICAL and first.rises != second.rises
    )
    return bool(is_near and is_alike and not is_return)
