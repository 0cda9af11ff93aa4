"""Where characteristic roots cross the imaginary axis, along one branch.

The kth largest real part among the roots is continuous along the branch. So where the
number of unstable roots differs between two nodes, a bracketing search finds each
crossing. Before that, nodes are added wherever a root might cross and come back.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxdelay.arrays.types import Complexes
from jaxdelay.steady.continuation.tracing import Curve, Node
from jaxdelay.steady.disease_free import NEUTRAL
from jaxdelay.steady.roots import Rough

HOPF, FOLD, TRANSCRITICAL = "hopf", "fold", "transcritical"

_MOST_PASSES = 10
_MOST_NODES = 3000
_NEAREST = 6  # roots on each side of the axis, whose moves are watched
_REAL = 1e-5  # of the rates: a frequency below this is 0
_ON_THE_AXIS = 1e-4  # the same, for the real part at a crossing
_GENTLY = 1e-4  # a factor in one step, within which a root is not passing through 0


class Sample(NamedTuple):
    node: Node
    spectrum: Rough

    @property
    def unstable(self) -> int:
        return int((self.spectrum.roots.real > NEUTRAL * self.spectrum.rate).sum())

    def real_part(self, rank: int) -> float:
        """Above the margin within which a root is neutral."""
        roots, rate = self.spectrum.roots, self.spectrum.rate
        return float(roots[rank].real - NEUTRAL * rate) if rank < len(roots) else -rate

    @property
    def near_the_axis(self) -> Complexes:
        return self.spectrum.roots[max(self.unstable - _NEAREST, 0) :][: 2 * _NEAREST]


class Crossing(NamedTuple):
    kind: str
    node: Node  # with the root
    rises: bool  # whether the root becomes unstable, along the node's tangent


class Examined(NamedTuple):
    samples: list[Sample]
    crossings: list[list[Crossing]]  # after each sample but the last


def examine(curve: Curve, nodes: list[Node]) -> Examined:
    def sample(node: Node) -> Sample:
        return Sample(node, curve.rests.roots(node.y))

    samples = list(map(sample, nodes))
    for depth in range(_MOST_PASSES):
        doubtful = _doubtful(samples, depth)
        if not doubtful or len(samples) > _MOST_NODES:
            break
        for index in sorted(doubtful, reverse=True):
            middle = curve.between(samples[index].node, samples[index + 1].node, 0.5)
            samples.insert(index + 1, sample(middle))
    pairs = itertools.pairwise(samples)
    return Examined(samples, [_between(curve, *pair) for pair in pairs])


def _doubtful(samples: list[Sample], depth: int) -> set[int]:
    """The intervals in which crossings might cancel."""
    pairs = enumerate(itertools.pairwise(samples))
    found = {index for index, pair in pairs if _may_hide(*pair, depth)}
    for index in range(1, len(samples) - 1):
        three, count = samples[index - 1 : index + 2], samples[index].unstable
        if any(each.unstable != count for each in three):
            continue
        for rank in {max(count - 1, 0), count}:
            before, gap, after = (abs(each.real_part(rank)) for each in three)
            # A root turns back here, nearer to the axis than it has just moved.
            if gap <= min(before, after) and 2 * gap < max(before, after):
                found |= {index - 1, index}
    return found


def _may_hide(first: Sample, second: Sample, depth: int) -> bool:
    """The bulge of a root's path, for its length, halves with the interval."""
    ours, theirs = first.near_the_axis, second.spectrum.roots
    if not len(ours) or not len(theirs):
        return False
    matched = theirs[np.abs(ours[:, None] - theirs).argmin(1)]
    margin = NEUTRAL * first.spectrum.rate
    changes = np.sign(matched.real - margin) - np.sign(ours.real - margin)
    gaps = np.minimum(np.abs(ours.real), np.abs(matched.real))
    bulges = np.abs(matched - ours) / 2 ** (depth + 1)
    is_close = (changes == 0) & (margin < gaps) & (gaps < bulges)
    return bool(is_close.any() or changes.min() < 0 < changes.max())


def _between(curve: Curve, first: Sample, second: Sample) -> list[Crossing]:
    if not (len(first.spectrum.roots) and len(second.spectrum.roots)):
        return []
    known = {0.0: first, 1.0: second}

    def at(share: float) -> Sample:
        if share not in known:
            node = curve.between(first.node, second.node, share)
            known[share] = Sample(node, curve.rests.roots(node.y))
        return known[share]

    def real_part(share: float, rank: int) -> float:
        return at(share).real_part(rank)

    turns = first.node.tangent[-1] * second.node.tangent[-1] < 0
    rate = max(first.spectrum.rate, second.spectrum.rate)
    found: dict[float, Crossing] = {}
    rank, last = sorted((first.unstable, second.unstable))
    while rank < last:
        if _only_fades(first, second, rank):
            rank += 1
            continue
        share = brentq(real_part, 0, 1, (rank,), xtol=1e-9, disp=False)
        node, (roots, _, _) = at(share)
        root = complex(roots[rank]) if rank < len(roots) else complex(np.inf)
        is_pair = abs(root.imag) > _REAL * rate
        rank += 2 if is_pair else 1
        if abs(root.real) > _ON_THE_AXIS * rate:
            continue  # it jumps across, as at a switch in the model
        kind = HOPF if is_pair else FOLD if turns else TRANSCRITICAL
        node = node._replace(root=1j * abs(root.imag) * is_pair)
        found[share] = Crossing(kind, node, second.unstable > first.unstable)
    return [found[share] for share in sorted(found)]


def _only_fades(first: Sample, second: Sample, rank: int) -> bool:
    """Whether a root comes within the margin of the axis gently, and keeps its sign."""
    if rank >= min(len(first.spectrum.roots), len(second.spectrum.roots)):
        return False
    low, high = sorted(each.spectrum.roots[rank].real for each in (first, second))
    return bool(low > _GENTLY * high)
