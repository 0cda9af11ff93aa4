"""Following a curve by its arc length, which takes it round folds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.continuation.rests import Rests

# Why a curve ends.
AT_THE_EDGE = "it reaches the end of the range"
AT_ZERO = "a state reaches 0, below which it cannot go"
CLOSED = "it closes on itself"
UNBOUNDED = "a state grows without bound"
STUCK = "the equations have a kink or a jump there, or are undefined beyond"
TOO_LONG = "it is too long to follow"

FIRST_STEP = 2e-3
_LONGEST_STEP, _SHORTEST_STEP = 0.02, 1e-7
_SHARPEST_TURN = 0.15  # radians in one step
_MOST_NODES = 2000
_ITERATIONS, _SOLVED = 10, 1e-9
_HUGE = 1e12  # times a state's usual size
_NEAR_THE_EDGE = 1e-4
_SAME_CURVE = 2e-3


class Node(NamedTuple):
    y: Floats
    tangent: Floats
    root: complex = 0j  # the one that is followed along a curve of Hopf points


class Traced(NamedTuple):
    nodes: list[Node]
    ends: tuple[str, str]


# At y, given a root near the one that is followed: the equations, their slopes, and it.
Equations = Callable[[Floats, complex], tuple[Floats, Floats, complex]]


@dataclass(frozen=True, eq=False)
class Curve:
    """Where one equation fewer than there are coordinates holds."""

    rests: Rests
    held: Mask
    equations: Equations

    @classmethod
    def of_rests(cls, rests: Rests, held: Mask) -> "Curve":
        return cls(rests, held, lambda y, root: (*rests.equations(y, held), root))

    def corrected(
        self, guess: Floats, normal: Floats, root: complex = 0j
    ) -> Node | None:
        """By Newton's method, in the plane through the guess with this normal."""
        y = guess.copy()
        for _ in range(_ITERATIONS):
            with np.errstate(all="ignore"):
                residual, slopes, root = self.equations(y, root)
            bordered = np.vstack([slopes, normal])
            if not (np.isfinite(residual).all() and np.isfinite(bordered).all()):
                return None
            sides = np.column_stack([np.append(-residual, 0), np.eye(len(y))[-1]])
            step, tangent = np.linalg.lstsq(bordered, sides, 1e-14)[0].T
            y += step
            y[: self.rests.size][self.held] = 0
            if np.abs(step).max() < _SOLVED and np.abs(residual).max() < _SOLVED**0.5:
                return Node(y, tangent / np.linalg.norm(tangent), root)
            if np.abs(step).max() > 1:
                break
        return None

    def between(self, first: Node, second: Node, share: float) -> Node:
        """Where two curves cross, Newton's method may fail, and the chord serves."""
        chord = second.y - first.y
        guess, length = first.y + share * chord, np.linalg.norm(chord)
        found = self.corrected(guess, chord / length, first.root)
        if found and np.linalg.norm(found.y - guess) < _SHARPEST_TURN * length:
            return found
        return Node(guess, chord / length, first.root)

    def both_ways(self, start: Node) -> Traced:
        ahead, last = self.onwards(start)
        if last == CLOSED:
            return Traced(ahead, (CLOSED, CLOSED))
        behind, first = self.onwards(start._replace(tangent=-start.tangent))
        turned = [node._replace(tangent=-node.tangent) for node in behind[:0:-1]]
        return Traced(turned + ahead, (first, last))

    def onwards(self, start: Node) -> tuple[list[Node], str]:
        """The nodes from the start along its tangent, and why they end."""
        nodes, step = [start], FIRST_STEP
        while len(nodes) < _MOST_NODES:
            here = nodes[-1]
            new, is_last = self._step(here, step)
            if new is None or (self._goes_negative(new) and step > FIRST_STEP / 64):
                step /= 2
                if step < _SHORTEST_STEP:
                    return nodes, AT_THE_EDGE if self._near_the_edge(here) else STUCK
                continue
            if self._goes_negative(new):
                return [*nodes, self._at_zero(here, new)], AT_ZERO
            if (
                len(nodes) > 3
                and _distance(start.y, np.array([here.y, new.y])) < step / 10
            ):
                return [*nodes, start], CLOSED
            if np.linalg.norm(new.y - here.y) > 0:
                nodes.append(new)
            if is_last:
                return nodes, AT_THE_EDGE
            if (np.abs(self.rests.state(new.y)) > _HUGE * self.rests.floor).any():
                return nodes, UNBOUNDED
            # Far out, where only the logarithms of the states change, it may hurry.
            far = max(1.0, float(np.linalg.norm(new.y[: self.rests.size])) ** 2)
            step = min(1.5 * step, _LONGEST_STEP * min(far, 10))
        return nodes, TOO_LONG

    def _step(self, here: Node, step: float) -> tuple[Node | None, bool]:
        """A step that would leave the range stops at its edge, and is the last."""
        size, normal = self.rests.size, here.tangent
        shares, pace = here.y[size:], here.tangent[size:]
        with np.errstate(all="ignore"):
            room = np.nan_to_num(np.abs(((pace > 0) - shares) / pace), nan=np.inf)
        is_last = bool(room.min() <= step)
        guess = here.y + min(step, room.min()) * here.tangent
        if is_last:
            edge = size + int(room.argmin())
            guess[edge] = round(guess[edge])
            normal = np.sign(here.tangent[edge]) * np.eye(len(guess))[edge]
        new = self.corrected(guess, normal, here.root)
        if new is None:
            return None, False
        is_smooth = new.tangent @ here.tangent > np.cos(_SHARPEST_TURN)
        is_near = np.linalg.norm(new.y - guess) < _SHARPEST_TURN * step
        is_inside = (np.abs(new.y[size:] - 0.5) <= 0.5 + 1e-12).all()
        new.y[size:] = np.clip(new.y[size:], 0, 1)
        return new if is_smooth and is_near and is_inside else None, is_last

    def _near_the_edge(self, node: Node) -> bool:
        return bool(
            (np.abs(node.y[self.rests.size :] - 0.5) > 0.5 - _NEAR_THE_EDGE).any()
        )

    def _goes_negative(self, node: Node) -> bool:
        return bool((node.y[: self.rests.size][self.rests.one_sided] < -_SOLVED).any())

    def _at_zero(self, here: Node, beyond: Node) -> Node:
        size = self.rests.size
        old, new = here.y[:size], beyond.y[:size]
        falls = self.rests.one_sided & (new < 0)
        y = here.y + np.min(old[falls] / (old - new)[falls]) * (beyond.y - here.y)
        y[:size][falls] = 0
        return here._replace(y=y)


def lies_on(y: Floats, nodes: list[Node]) -> bool:
    return _distance(y, np.array([node.y for node in nodes])) < _SAME_CURVE


def _distance(y: Floats, corners: Floats) -> float:
    """To the nearest of the lines between them."""
    starts, lines = corners, np.diff(corners, axis=0, append=corners[-1:])
    lengths = np.maximum((lines**2).sum(1), 1e-300)
    shares = np.clip(((y - starts) * lines).sum(1) / lengths, 0, 1)
    return float(np.linalg.norm(starts + shares[:, None] * lines - y, axis=1).min())
