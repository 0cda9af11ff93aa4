"""The population without the disease: where a rare infection finds it.

The infected of the start go back to the states that infection drains, so that every
conserved total is kept. The population then moves on its own. If it comes to a stable
rest, that is the disease-free state, however slowly it would get there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.core.types import Floats, Mask
from jaxdelay.steady import newton
from jaxdelay.steady.roots import spectrum
from jaxdelay.steady.scales import block, finite, radius, typical_sizes
from jaxdelay.steady.system import System
from jaxdelay.steady.totals import Laws, Totals, find_laws, released

# A state that infection does not drain takes back this much less of the infected.
_RELUCTANCE = 1e-9
# A root within this share of the rates from 0 is neutral.
NEUTRAL = 1e-9
_AVERAGED_TIMES = 257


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
    start: Floats  # (point, state): the start, with the infected given back
    x: Floats  # the state of rest, or else that start
    rests: Mask  # (point,)
    visited: Floats  # where the flow led, within reach of the start if it never rested
    scale: Floats


def averaged(system: System, first: float, last: float) -> System:
    """The system with its forcing averaged over a time, under a smooth window."""
    place = (np.arange(_AVERAGED_TIMES) + 0.5) / _AVERAGED_TIMES
    weights = np.sin(np.pi * place) ** 2
    # An irrational spacing is in step with no period.
    times = last - (last - first) * place * np.sqrt(0.999)
    return replace(system, times=tuple(times), weights=tuple(weights / weights.sum()))


def disease_free(system: System, roles: Roles) -> DiseaseFree:
    given = system.start()
    scale = typical_sizes(system, given)
    start = np.where(roles.infected, 0, given)
    if not roles.host.any():
        return DiseaseFree(start, start, np.ones(len(start), bool), start, scale)

    laws = find_laws(system, scale, roles.host, zero=roles.infected)
    if laws.all.any():
        start = start + _given_back(system, given, scale, roles.infected)
    totals = Totals(laws, start, roles.infected)
    visited, settled = newton.follow_flow(system, start, roles.host)
    x, rests = visited.copy(), np.zeros(len(start), bool)
    visited = np.where(
        settled[:, None], visited, np.clip(visited, -4 * scale, 4 * scale)
    )
    if settled.any():
        points = np.flatnonzero(settled)
        part, kept = system.take(points), totals.take(points)
        x[points], rested = newton.newton(
            part, x[points], ~roles.host, kept, roles.host
        )
        rests[points] = rested & _attracts(part, x[points], kept, roles)
    return DiseaseFree(start, np.where(rests[:, None], x, start), rests, visited, scale)


def _given_back(system: System, given: Floats, scale: Floats, infected: Mask) -> Floats:
    """What the uninfected states gain, when the infected and their past are removed."""
    everything = np.ones_like(infected)
    laws = find_laws(system, scale, everything)
    healthy = np.where(infected, 0, given)
    removed = given - healthy
    in_transit = np.zeros_like(given)
    if laws.has_transit:
        with_disease, _ = released(system, healthy, ~everything)
        without, _ = released(system, healthy, infected)
        in_transit = with_disease - without

    # With no past of disease nobody recovers from a delay, so this is mostly infection.
    seeded = np.where(infected, 1e-6 * scale, np.maximum(np.abs(healthy), 1e-3 * scale))
    unseeded = np.where(infected, 0, seeded)
    effect = system.flows(seeded, recent=unseeded).drift - system.flows(unseeded).drift
    drained = np.maximum(-finite(effect), 0) / scale
    most = np.max(drained * ~infected, 1, keepdims=True)
    share = drained / np.where(most > 0, most, 1) + _RELUCTANCE
    reach = np.sqrt(share) * scale * ~infected

    # The least change, in units of `reach`, that restores the totals. Those with
    # nothing in transit come first: the others cannot always be met as well.
    change, room = np.zeros_like(given), np.eye(given.shape[1])
    for weights in (laws.instant, laws.all):
        unit = np.matvec(np.abs(weights), scale)[..., None]
        weights = weights / np.where(unit > 0, unit, 1)
        owed = np.matvec(weights, removed + in_transit - change * reach)
        matrix = (weights * reach[:, None]) @ room
        inverse = _pseudo_inverse(matrix, 1e-3 * np.sqrt(_RELUCTANCE))
        change = change + np.matvec(inverse, owed)
        room = room - inverse @ matrix
    gains = change * reach / scale
    negligible = np.abs(gains) < 1e3 * _RELUCTANCE * np.abs(gains).max(1, keepdims=True)
    return np.where(negligible & (share < 2 * _RELUCTANCE), 0, gains * scale)


def _pseudo_inverse(matrices: Floats, floor: float) -> Floats:
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    inverted = (singular > floor) / np.maximum(singular, floor)
    result: Floats = right.mT @ (inverted[..., None] * left.mT)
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
    then never leaves, which gives a root at 0 that is no part of the infection's growth.
    """
    return find_laws(system, scale, roles.spreading, with_noise=True)
