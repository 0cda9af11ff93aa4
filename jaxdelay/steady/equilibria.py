"""The equilibria of the noise-free system, by Newton's method from many starts."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady import newton
from jaxdelay.steady.disease_free import Roles, disease_free
from jaxdelay.steady.laws import find_laws
from jaxdelay.steady.scales import typical_sizes
from jaxdelay.steady.system import System
from jaxdelay.steady.totals import Totals

# A start costs the cube of the number of states, so a large model gets fewer. So
# does one with a total in transit, which is an integral over the longest delay.
_MOST_STARTS, _FEWEST_STARTS, _STATES_FOR_MOST = 384, 24, 12
_SAME = 1e-5  # relative; a double root is known no better
_NEGLIGIBLE = 1e-8  # of its typical size: a value that may be a rounded 0
_ALONG_A_FAMILY = 1e-2  # the relative step that tests for one
# Far beyond the start, constant terms are lost to rounding, which looks like a family.
_FAR = 1e4


class Equilibrium(NamedTuple):
    x: Floats
    disease_free: bool
    neutral: int  # its characteristic roots at 0, from totals or from a family
    isolated: bool  # among the states with the same totals


class _Search(NamedTuple):
    system: System  # at one point
    totals: Totals
    infected: Mask
    scale: Floats  # (state,)

    @property
    def start(self) -> Floats:
        start: Floats = self.totals.start[0]
        return start


def find_equilibria(system: System, infected: tuple[str, ...]) -> list[Equilibrium]:
    """Those with the start's totals, disease-free ones first.

    A family is represented by one member: the one that a rare infection would meet,
    or else the one nearest the start.
    """
    system = system.for_rests
    start = system.start()
    scale = typical_sizes(system, start)
    everything = np.ones(start.shape[1], bool)
    totals = Totals(find_laws(system, scale, everything), start, ~everything)
    search = _Search(system, totals, system.mask(infected), scale[0])

    with np.errstate(all="ignore"):
        candidates = _from_many_starts(search)
        distance = np.abs((candidates - start) / scale).sum(1)
        candidates = candidates[np.argsort(distance, kind="stable")]
        if infected:
            met = _met_by_infection(search, Roles.of(system, infected))
            candidates = np.concatenate([met, candidates])
        found = _distinct(search, _with_exact_zeros(search, candidates))
    return sorted(found, key=lambda each: (not each.disease_free, each.x.tolist()))


def _from_many_starts(search: _Search) -> Floats:
    x, held = _starts(search)
    per_capita = np.arange(len(x)) % 2 == 1
    system, totals = search.system, search.totals
    x, rested = newton.newton(system, x, held, totals, per_capita=per_capita)
    return x[rested & ~_underflows(search, x)]


def _starts(search: _Search) -> tuple[Floats, Mask]:
    """Where to start, and which states to hold at 0 from there."""
    system, states = search.system, len(search.scale)
    count = int(_MOST_STARTS * min(1, (_STATES_FOR_MOST / states) ** 2))
    count = max(count // 6 if search.totals.laws.has_transit else count, _FEWEST_STARTS)
    rng = np.random.default_rng(0)
    # A third are near the start, a third far from it together, and a third apart.
    together = np.resize([2, 30, 0], count) * rng.permutation(np.linspace(-1, 1, count))
    apart = np.resize([2, 2, 10], count)[:, None] * rng.uniform(-1, 1, (count, states))
    x = search.scale * 10 ** (together[:, None] + apart)
    if not system.nonnegative.all():
        signs = np.where(rng.random((count, 1)) < 0.5, 1, rng.choice([-1, 1], x.shape))
        x *= np.where(system.nonnegative, 1, signs)
    kind = rng.random((count, 1))
    held = ((kind < 0.25) & search.infected) | (
        (kind > 0.7) & (rng.random(x.shape) < 0.4)
    )

    # The flow finds the stable equilibria of a large model, which chance may not.
    seeded = np.array([search.start, search.scale])
    ends, _ = newton.follow_flow(system, seeded, np.ones(states, bool))
    chosen = np.repeat([search.start, 0 * search.start, *ends], 2, 0)
    held = np.concatenate([np.zeros(chosen.shape, bool), held])
    return np.where(held, 0, np.concatenate([chosen, x])), held


def _underflows(search: _Search, x: Floats) -> Mask:
    """Whether a drift is 0 only because all its terms are, as exp(-x) is far out."""

    def dead(states: Floats) -> Mask:
        slopes = search.system.slopes(states)
        result: Mask = (slopes.turnover == 0) & ~slopes.size.any(2)
        return result

    has_a_zero = np.matvec(search.system.dependence(), x == 0)
    far = (np.abs(x) > 10 * search.scale).any(1)
    result: Mask = far & (dead(x) & ~dead(search.scale[None]) & ~has_a_zero).any(1)
    return result


def _met_by_infection(search: _Search, roles: Roles) -> Floats:
    """The disease-free state of the invasion rate, if it is an equilibrium."""
    free = disease_free(search.system, roles)
    held = roles.infected | roles.host
    # If the first infected never leave, no disease-free state has the start's totals.
    for totals in (search.totals, None) if free.rests[0] else ():
        x, rested = newton.newton(search.system, free.x, held, totals)
        if rested[0]:
            return x
    return free.x[:0]


def _with_exact_zeros(search: _Search, x: Floats) -> Floats:
    """Set tiny values to 0, where the state is at rest there and halfway too."""
    if not len(x):
        return x
    zeroed = np.where(np.abs(x) < _NEGLIGIBLE * search.scale, 0, x)
    there = newton.balance(search.system, zeroed, search.totals).at_rest
    halfway = newton.balance(search.system, (x + zeroed) / 2, search.totals).at_rest
    return np.where((there & halfway)[:, None], zeroed, x) + 0.0


def _distinct(search: _Search, candidates: Floats) -> list[Equilibrium]:
    found: list[Equilibrium] = []
    families: set[bool] = set()  # whether each that was found is disease-free
    for x in candidates:
        if any(np.allclose(x, known.x, _SAME, 0) for known in found):
            continue
        free = bool(search.infected.any() and not x[search.infected].any())
        flat = _flat_directions(search, x)
        far = (np.abs(x) > _FAR * search.scale).any()
        if len(flat) and (free in families or far):
            continue
        dimensions = _family_dimensions(search, x, flat)
        if dimensions:
            families.add(free)
        neutral = int(search.totals.laws.number[0]) + dimensions
        found.append(Equilibrium(x, free, neutral, isolated=dimensions == 0))
    return found


def _flat_directions(search: _Search, x: Floats) -> Floats:
    """The changes of x that, to first order, keep it at rest with the same totals."""
    at = newton.balance(search.system, x[None], search.totals)
    _, singular, directions = np.linalg.svd(at.slope[0], full_matrices=False)
    flat = directions[singular <= newton.RANK_TOLERANCE]
    result: Floats = np.where(np.abs(flat) > 1e-9, flat, 0) * at.scale
    return result


def _family_dimensions(search: _Search, x: Floats, flat: Floats) -> int:
    """0 for an isolated equilibrium, even one that is flat as x^2 is at 0."""
    if not len(flat):
        return 0
    steps = _ALONG_A_FAMILY * np.concatenate([flat, -flat])
    aside = x + steps
    aside = np.where(search.system.nonnegative, np.abs(aside), aside)
    totals = search.totals
    if not newton.balance(search.system, x[None], totals).at_rest[0]:
        totals = totals._replace(laws=totals.laws._replace(all=0 * totals.laws.all))
    ends, rested = newton.newton(search.system, aside, np.zeros(len(x), bool), totals)
    scale = newton.balance(search.system, x[None]).scale
    moved = np.abs((ends - x) / scale).max(1)
    stayed_aside = (
        rested & (moved > _ALONG_A_FAMILY / 100) & (moved < 10 * _ALONG_A_FAMILY)
    )
    counts = [len(_flat_directions(search, end)) for end in ends[stayed_aside][:4]]
    return min(len(flat), *counts) if counts else 0
