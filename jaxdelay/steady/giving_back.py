"""Taking the disease out of a start, so that every conserved total is kept."""

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.laws import Laws, find_laws
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import System
from jaxdelay.steady.totals import released

# Ranks and shares below this are rounding, or too small to give anything back to.
_NEGLIGIBLE = 1e-8


def given_back(system: System, given: Floats, scale: Floats, infected: Mask) -> Floats:
    """What the uninfected states gain, when the infected and their past are removed.

    This undoes their infection. So the states that infection drains gain, in proportion
    to how fast it does. The others, such as the recovered or a count of cases, gain
    only if the totals cannot be kept without them.
    """
    everything = np.ones_like(infected)
    laws = find_laws(system, scale, everything)
    if not laws.all.any():
        return np.zeros_like(given)
    healthy = np.where(infected, 0, given)
    removed = given - healthy
    if laws.has_transit:
        removed += released(system, healthy, ~everything)[0]
        removed -= released(system, healthy, infected)[0]

    weight = np.linalg.norm(laws.all, axis=1)  # of each state in the totals
    drained = _drain(system, healthy, scale, infected) * weight
    most = drained.max(1, keepdims=True)
    share = drained / np.where(most > 0, most, 1)
    other = share < _NEGLIGIBLE
    reach = np.where(other, 1, np.sqrt(share)) / np.where(weight > 0, weight, np.inf)
    reach = reach * ~infected
    gains, unmet = _least_gains(laws, removed, reach)
    slack = _NEGLIGIBLE * np.abs(removed * weight).sum(1)
    for _ in system.eq.states:
        unwanted = other & (gains * weight > slack[:, None])
        if not unwanted.any():
            break
        without, then_unmet = _least_gains(laws, removed, reach * ~unwanted)
        possible = (then_unmet <= unmet + slack)[:, None]
        gains = np.where(possible, without, gains)
        reach, other = reach * ~(unwanted & possible), other & possible
    # A count of cases would have to go below its start, and keeps that instead.
    return np.where(gains * weight > slack[:, None], gains, np.where(other, 0, gains))


def _drain(system: System, healthy: Floats, scale: Floats, infected: Mask) -> Floats:
    """How fast a little infection, with no past, takes from each uninfected state."""
    seeded = np.where(infected, 1e-6 * scale, np.maximum(np.abs(healthy), 1e-3 * scale))
    unseeded = np.where(infected, 0, seeded)
    with_infection = system.flows(seeded, recent=unseeded).drift
    effect = finite(with_infection - system.flows(unseeded).drift)
    if not (effect[:, ~infected] < 0).any():  # it takes effect only after a delay
        effect = finite(system.flows(seeded).drift - system.flows(unseeded).drift)
    return np.where(infected, 0, np.maximum(-effect, 0))


def _least_gains(laws: Laws, removed: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The least gains, in units of `reach`, that restore the totals; and what is unmet.

    The totals with nothing in transit come first: the others cannot always be met too.
    """
    change, room = np.zeros_like(removed), np.eye(removed.shape[1])
    for weights in (laws.instant, laws.all):
        owed = np.matvec(weights, removed - change * reach)
        matrix = (weights * reach[:, None]) @ room
        inverse = _pseudo_inverse(matrix, 100 * _NEGLIGIBLE)
        change = change + np.matvec(inverse, owed)
        room = room - inverse @ matrix
    missing = removed - change * reach
    has_instant = np.any(laws.instant, axis=(1, 2), keepdims=True)
    unmet = np.matvec(np.where(has_instant, laws.instant, laws.all), missing)
    return change * reach, np.linalg.norm(unmet, axis=1)


def _pseudo_inverse(matrices: Floats, floor: float) -> Floats:
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    inverted = (singular > floor) / np.maximum(singular, floor)
    result: Floats = right.mT @ (inverted[..., None] * left.mT)
    return result
