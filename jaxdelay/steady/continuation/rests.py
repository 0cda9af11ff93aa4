"""The equations of rest, in coordinates y without units.

A state's coordinate is linear near 0 and logarithmic far from it. The parameters come
last, and each runs from 0 to 1 over its range.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.laws import Laws, find_laws
from jaxdelay.steady.roots import Rough, rough_roots
from jaxdelay.steady.scales import finite, typical_sizes
from jaxdelay.steady.system import JUST_ABOVE, System
from jaxdelay.steady.totals import Totals

_LINEAR_BELOW = 0.3  # of a state's usual size
_E_FOLDS = 4  # of all the states, that count for as much as a parameter's whole range
_DIFFERENCE = 1e-7
_ASIDE = 1e-2  # a small move, in the coordinates
_SAME_ROOT = 1e-4  # relative
_PROBES = (0.2137, 0.7913)


class Span(NamedTuple):
    """A parameter's range."""

    name: str
    low: float
    high: float
    is_logarithmic: bool = False

    def value(self, share: Floats) -> Floats:
        if self.is_logarithmic:
            return np.asarray(self.low * (self.high / self.low) ** share)
        return np.asarray(self.low * (1 - share) + self.high * share)

    def share(self, value: float) -> float:
        if self.is_logarithmic:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return (value - self.low) / (self.high - self.low)


def system_at(system: System, spans: Sequence[Span], shares: Floats) -> System:
    """With a point for each row of shares."""
    p = np.repeat(system.p, len(shares), 0)
    for span, column in zip(spans, shares.T, strict=True):
        p[:, system.eq.parameters.index(span.name)] = span.value(column)
    return replace(system, p=p)


@dataclass(frozen=True, eq=False)
class Rests:
    system: System  # at one point
    spans: tuple[Span, ...]
    floor: Floats  # by state: below this size its coordinate is linear
    one_sided: Mask  # the states that cannot be negative
    rates: Floats  # by state: a typical one, which unlike a slope is never 0
    laws: Laws  # at a typical point
    laws_vary: bool

    @classmethod
    def of(
        cls, system: System, spans: tuple[Span, ...], known: Floats, one_sided: Mask
    ) -> "Rests":
        """`known` holds some equilibria, which set the scales."""
        shares = np.outer(_PROBES, np.ones(len(spans)))
        probes = system_at(system, spans, shares).for_rests
        typical = typical_sizes(probes, probes.start())
        sizes = [np.abs(column[column != 0]) for column in known.T]
        usual = [
            np.median(s) if len(s) else t
            for s, t in zip(sizes, typical[0], strict=True)
        ]
        laws = find_laws(probes, typical, np.ones(len(usual), bool))
        weights = laws.all * typical[0]
        first, second = np.linalg.pinv(weights) @ weights
        sample = np.array(usual) * np.random.default_rng(0).uniform(0.5, 1, len(usual))
        slopes = probes.take([0]).slopes(sample[None])
        rates = finite((slopes.turnover[0] + finite(slopes.size[0]) @ sample) / sample)
        return cls(
            system=system,
            spans=spans,
            floor=_LINEAR_BELOW * np.array(usual),
            one_sided=one_sided,
            rates=np.where(rates > 0, rates, rates.max() or 1),
            laws=Laws(*(part[:1] for part in laws)),
            laws_vary=not np.allclose(first, second, atol=1e-6),
        )

    @property
    def size(self) -> int:
        return len(self.floor)

    @property
    def _stretch(self) -> float:
        return float(_E_FOLDS * self.size**0.5)

    def place(self, x: Floats, shares: Floats) -> Floats:
        return np.append(np.arcsinh(x / self.floor) / self._stretch, shares)

    def state(self, y: Floats) -> Floats:
        return np.asarray(self.floor * np.sinh(y[..., : self.size] * self._stretch))

    def at(self, y: Floats) -> System:
        return system_at(self.system, self.spans, y[None, self.size :])

    def from_above(self, y: Floats) -> Floats:
        x = self.state(y)
        return np.where(self.one_sided & (x == 0), JUST_ABOVE, x)

    def staying_at_zero(self, y: Floats, held: Mask) -> Mask:
        """Those of the `held` states that have no drift when the others move from y."""
        moves = _ASIDE * np.random.default_rng(0).uniform(0.5, 1, self.size)
        while True:
            x = self.state(y[: self.size] + np.where(held, 0, moves))
            drift = self.at(y).for_rests.slopes(x[None]).drift[0]
            is_pushed = held & (np.abs(drift) > 0)
            if not is_pushed.any():
                return held
            held = held & ~is_pushed

    def roots(self, y: Floats) -> Rough:
        """The characteristic roots that can cause a bifurcation.

        Those of the totals cannot. Nor can the complex ones of states that are at 0 and
        never below it, while a real one leads: they would swing those states negative.
        """
        system, x = self.at(y), self.from_above(y)
        neutral = int(self.laws.number[0])
        found = rough_roots(system, x, np.ones(self.size, bool), neutral)
        absent = x == JUST_ABOVE
        if not absent.any() or not (found.roots.real > 0).any():
            return found
        theirs = rough_roots(system, x, absent).roots
        if not len(theirs) or theirs[0].imag:
            return found
        gaps = np.abs(found.roots[:, None] - theirs[theirs.imag != 0])
        is_theirs = gaps.min(1, initial=np.inf) < _SAME_ROOT * np.abs(found.roots)
        return found._replace(roots=found.roots[~is_theirs])

    def equations(self, y: Floats, held: Mask) -> tuple[Floats, Floats]:
        """One for each state, and their slopes by y. The `held` states stay at 0."""
        size, shares = self.size, y[self.size :]
        steps = np.where(shares > 0.5, -_DIFFERENCE, _DIFFERENCE)
        nearby = np.vstack([shares, shares + np.diag(steps)])
        system = system_at(self.system, self.spans, nearby).for_rests
        x = np.repeat(self.state(y)[None], len(nearby), 0)
        slopes, scale = system.slopes(x), np.hypot(x[0], self.floor)
        drift, jacobian = slopes.drift, finite(slopes.at_rest[0])
        if self.laws.all.any():
            pull, pull_slope = self._towards_the_totals(system, x, ~held * scale)
            drift, jacobian = drift + pull, jacobian + pull_slope
        unit = np.maximum(self.rates * scale, np.abs(jacobian) @ scale)
        by_shares = ((drift[1:] - drift[0]) / steps[:, None]).T
        both = np.hstack([jacobian * scale * self._stretch, by_shares])
        return (
            np.where(held, y[:size], drift[0] / unit),
            np.where(held[:, None], np.eye(size, len(y)), both / unit[:, None]),
        )

    def _towards_the_totals(
        self, system: System, x: Floats, scale: Floats
    ) -> tuple[Floats, Floats]:
        """A further drift, and its slope at the first point.

        No drift of the model changes a total, and this one does unless each is right.
        So the sum of the two is 0 just at a rest with the start's totals.
        """
        start, everything = system.start(), np.ones(self.size, bool)
        laws = Laws(*(np.repeat(part, len(x), 0) for part in self.laws))
        if self.laws_vary:
            laws = find_laws(system, np.hypot(x, self.floor), everything)
        excess, slope = Totals(laws, start, ~everything).excess(system, x)
        back = (
            -self.rates.min() * scale[:, None] * np.linalg.pinv(laws.all * scale, 1e-9)
        )
        return np.matvec(back, excess), back[0] @ slope[0]
