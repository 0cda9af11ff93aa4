"""The population without the disease: where a rare infection finds it.

The infected of the start go back to the states that infection drains, so that every
conserved total is kept. The population then moves on its own. If it comes to a stable
rest, that is the disease-free state, however slowly it would get there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady import newton
from jaxdelay.steady.giving_back import given_back
from jaxdelay.steady.laws import Laws, find_laws
from jaxdelay.steady.roots import spectrum
from jaxdelay.steady.scales import block, finite, radius, typical_sizes
from jaxdelay.steady.system import System
from jaxdelay.steady.totals import Totals

_ROUNDING = 1e-8  # relative
# A root within this share of the rates from 0 is neutral.
NEUTRAL = 1e-9
_AVERAGED_TIMES = 257
# A forcing lasts if the host has the same rest, to this share, so many times later.
_SAME_REST, _MUCH_LATER = 0.05, 2718.3
_IN_REACH = 4  # times the start's scales
_NUDGE = 0.1  # the share by which a start on an unstable rest is moved off it


class Roles(NamedTuple):
    """What each state is to a rare infection."""

    infected: Mask
    spreading: Mask  # the infected states on which infected states depend
    host: Mask  # the uninfected states on which those depend

    @classmethod
    def of(cls, system: System, infected: tuple[str, ...]) -> "Roles":
        sick = system.mask(infected)
        spreading, depends = sick, system.dependence()
        # A state that only adds up, as the dead do, has a root at 0 and no say.
        while (fed := spreading & depends[spreading].any(0)).any():
            if (fed == spreading).all():
                break
            spreading = fed
        return cls(sick, spreading, system.upstream(spreading) & ~sick)


class DiseaseFree(NamedTuple):
    x: Floats  # (point, state): the rest, or else the start without disease
    rests: Mask  # (point,)
    visited: Floats  # where the flow led, within reach of the start
    scale: Floats


def averaged(system: System, first: float, last: float) -> System:
    """The system with its forcing averaged over a time, under a smooth window."""
    place = (np.arange(_AVERAGED_TIMES) + 0.5) / _AVERAGED_TIMES
    weights = np.sin(np.pi * place) ** 2
    # An irrational spacing is in step with no period.
    times = last - (last - first) * place * np.sqrt(0.999)
    return replace(system, times=tuple(times), weights=tuple(weights / weights.sum()))


def disease_free(system: System, roles: Roles) -> DiseaseFree:
    system = system.for_rests
    given = system.start()
    scale = typical_sizes(system, given)
    start = np.where(roles.infected, 0, given)
    if not roles.host.any():
        return DiseaseFree(start, np.ones(len(start), bool), start, scale)

    start = start + given_back(system, given, scale, roles.infected)
    laws = find_laws(system, scale, roles.host, zero=roles.infected)
    totals = Totals(laws, start, roles.infected)
    visited, x, rests = _rest(system, totals, roles)
    if len(system.times) > 1 and rests.any():
        # The average of a campaign that ends says nothing of where it leaves the host.
        later = replace(system, times=tuple(_MUCH_LATER * t for t in system.times))
        _, x_later, rests_later = _rest(later, totals, roles)
        rests &= rests_later & (np.abs(x - x_later) <= _SAME_REST * np.abs(x)).all(1)
    elif len(system.times) == 1:
        unstable = ~rests & np.isclose(x, start, _ROUNDING, 0).all(1)
        start = np.where(unstable[:, None], _nudged(start, laws, roles.host), start)
    visited = np.clip(visited, -_IN_REACH * scale, _IN_REACH * scale)
    return DiseaseFree(np.where(rests[:, None], x, start), rests, visited, scale)


def _rest(system: System, totals: Totals, roles: Roles) -> tuple[Floats, Floats, Mask]:
    """Where the flow leads, the rest there or NaN, and whether that is stable."""
    visited, settled = newton.follow_flow(system, totals.start, roles.host)
    x, rests = np.full_like(visited, np.nan), np.zeros(len(visited), bool)
    if settled.any():
        points = np.flatnonzero(settled)
        part, kept = system.take(points), totals.take(points)
        x[points], rested = newton.newton(
            part, visited[points], ~roles.host, kept, roles.host
        )
        rests[points] = rested & _attracts(part, x[points], kept, roles)
    return visited, x, rests


def _nudged(x: Floats, laws: Laws, host: Mask) -> Floats:
    """A state near x, with the same totals."""
    shares = np.where(host, _NUDGE / (1 + np.arange(len(host)) % 3), 0)
    weights = laws.all * x[:, None]
    shares = shares - np.matvec(np.linalg.pinv(weights, _ROUNDING) @ weights, shares)
    result: Floats = x * (1 + shares)
    return result


def _attracts(system: System, x: Floats, totals: Totals, roles: Roles) -> Mask:
    """Whether states of rest are stable, but for the totals, and are well defined."""
    slopes = system.slopes(x)
    defined = np.isfinite(slopes.drift[:, roles.spreading]).all(1)
    defined |= ~((x == 0) & (totals.start != 0)).any(1)
    # A state that is 0 from the start, and stays so, is not there to grow.
    present = ((x != 0) | (totals.start != 0))[:, roles.host]
    pairs = present[:, :, None] & present[:, None]
    now = finite(block(slopes.by_present, roles.host)) * pairs
    past = finite(block(slopes.by_past_size, roles.host)) * pairs
    small = NEUTRAL * radius(np.abs(now) + past)[:, None]

    # With no delay the eigenvalues decide. With one, it is enough that the states
    # would be stable even if every coupling pushed outwards.
    delayed = past.any((1, 2))
    outwards = np.where(np.eye(now.shape[1], dtype=bool), now, np.abs(now)) + past
    roots = np.linalg.eigvals(np.where(delayed[:, None, None], outwards, now))
    stable: Mask = np.asarray(((roots.real < -small) | (np.abs(roots) <= small)).all(1))
    for point in np.flatnonzero(delayed & ~stable):
        among = roles.host.copy()
        among[roles.host] = present[point]
        found = spectrum(system.take([point]), x[point], among)
        moving = [root for root in found.roots if abs(root) > 1e3 * small[point, 0]]
        stable[point] = found.complete and all(root.real < 0 for root in moving)
    result: Mask = stable & defined
    return result


def lingering(system: System, scale: Floats, roles: Roles) -> Laws:
    """The laws among infected states alone.

    They arise when all who leave do so after a delay. Whoever is there at the start
    then never leaves, which gives a root at 0 that is no part of any growth.
    """
    return find_laws(system, scale, roles.spreading, with_noise=True)
