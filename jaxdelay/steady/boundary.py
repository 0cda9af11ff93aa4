"""The equations just above zero, where they may have a kink or no slope at all.

`max(I, 0)` has the slope 1 from above. `I^0.97` and `I > 0` have none: they outweigh
every linear term, and then their orders decide whether a rare state grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask, Value
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import Slopes, System

# Amounts that are rare in any units, and whose squares do not underflow.
_LEVELS = (1e-40, 1e-80, 1e-120)
_DECADES = 40  # between levels
_ROUNDING = 1e-9
# Orders are kept within these bounds, so that a jump and x log(x) have logarithms
# that are finite and not 0.
_LOWEST_ORDER, _HIGHEST_ORDER = 1e-3, 1 - 1e-3


class FromAbove(NamedTuple):
    x: Floats  # the state at which the slopes are those from above
    slopes: Slopes
    kinked: Mask  # (point,): the slopes at 0 itself are others
    noise_kinked: Mask  # the same, for the noise
    linear: Mask  # (point,): the slopes are the same from every side that counts


def from_above(system: System, x: Floats, rare: Mask, t: Value = 0.0) -> FromAbove:
    """The slopes as the `rare` states, which are 0, are approached from above."""
    mixture = np.random.default_rng(0).uniform(0.1, 1, x.shape[1])
    directions = (_LEVELS[1], _LEVELS[2], _LEVELS[2] * mixture)
    lifted = [np.where(rare, level, x) for level in directions]
    at_zero, near, nearer, aside = (system.slopes(state, t) for state in (x, *lifted))

    def alike(part: Callable[[Slopes], Floats], other: Slopes) -> Mask:
        """Whether slopes close in on those at 0, or else are those of `other`."""
        limit, first, second = part(at_zero), part(near), part(nearer)
        with np.errstate(all="ignore"):
            closes_in = np.abs(second - limit) <= 0.999 * np.abs(first - limit)
            same = np.isclose(second, part(other), _ROUNDING, _LEVELS[1])
        result: Mask = ((closes_in & np.isfinite(limit)) | same).all((1, 2))
        return result

    smooth = alike(_of_drift, at_zero)
    noise_kinked = ~alike(lambda slopes: slopes.noise_size, at_zero)
    chosen = np.where(smooth[:, None], x, lifted[1])
    slopes = system.slopes(chosen, t)._replace(noise_size=nearer.noise_size)
    return FromAbove(chosen, slopes, ~smooth, noise_kinked, alike(_of_drift, aside))


def _of_drift(slopes: Slopes) -> Floats:
    return np.concatenate([slopes.by_present, slopes.by_past, slopes.by_past_size], 1)


class Orders(NamedTuple):
    """How a function of a rare amount e starts: as sign * e^order."""

    order: Floats  # 1 if it is linear, and infinite if it is less than that
    sign: Floats

    @property
    def sublinear(self) -> Mask:
        return self.order < 1


def _orders(changes: list[Floats]) -> Orders:
    """From a function's changes at the three levels."""
    first, second, third = (
        finite(c) / e for c, e in zip(changes, _LEVELS, strict=True)
    )
    # The differences of the secants are free of the linear part.
    rise, next_rise = second - first, third - second
    with np.errstate(all="ignore"):
        growth = next_rise / rise
        order = np.clip(1 - np.log10(growth) / _DECADES, _LOWEST_ORDER, _HIGHEST_ORDER)
    sublinear = (np.abs(rise) > _ROUNDING * np.abs(second)) & (growth > 0.999)
    linear = np.abs(third) > np.abs(first) / 2
    return Orders(
        np.where(sublinear, order, np.where(linear, 1, np.inf)),
        np.sign(np.where(sublinear, rise, third)),
    )


class Rarity(NamedTuple):
    """What the terms with no slope do to rare states."""

    limit: Floats  # (point,): the growth rate if it is infinite, NaN if unknown, or 0
    drained: Mask  # (point, state): removed in a finite time, whatever else happens
    root_noise: Mask  # (point, entry): noise like sqrt(x), which has no slope


def rarity(system: System, x: Floats, rare: Mask, t: Value = 0.0) -> Rarity:
    """Judge the `rare` states, which are 0 in x and stay there."""
    base = system.flows(x, t=t)
    together = [system.flows(np.where(rare, level, x), t=t) for level in _LEVELS]
    root_noise = _orders(
        [flows.noise - finite(base.noise) for flows in together]
    ).sublinear
    jointly = _orders(
        [flows.drift - finite(base.drift) for flows in together]
    ).sublinear

    at_rest, at_once = (_responses(system, x, rare, t, past) for past in (True, False))
    # What arrives after a delay may cancel a term at rest, but it comes too late.
    first = at_once.order < np.minimum(at_rest.order, 1)
    orders = Orders(
        *(np.where(first, *pair) for pair in zip(at_once, at_rest, strict=True))
    )

    limit, drained = np.zeros(len(x)), np.zeros(x.shape, bool)
    for point in np.flatnonzero(orders.sublinear.any((1, 2))):
        matrices = Orders(orders.order[point], orders.sign[point])
        limit[point], drained[point, rare] = _outcome(matrices)
    unexplained = jointly[:, rare] & ~orders.sublinear.any(2)
    return Rarity(np.where(unexplained.any(1), np.nan, limit), drained, root_noise)


def _responses(system: System, x: Floats, rare: Mask, t: Value, past: bool) -> Orders:
    """Over (point, state, cause): each rare drift's response to each rare state."""
    count = int(rare.sum())
    repeated, times = (
        np.repeat(x, count, 0),
        np.repeat(np.broadcast_to(t, len(x)), count),
    )
    causes = np.tile(np.eye(x.shape[1])[rare], (len(x), 1))
    base = finite(system.repeated(count).flows(repeated, t=times).drift)
    changes = []
    for level in _LEVELS:
        seeded = repeated + level * causes
        before = seeded if past else repeated
        drift = system.repeated(count).flows(seeded, t=times, recent=before).drift
        changes.append((drift - base)[:, rare].reshape(len(x), count, count).mT)
    return _orders(changes)


def _outcome(orders: Orders) -> tuple[float, Mask]:
    """The limit of the growth rate, or 0 if it is finite; and the drained states.

    A state of size e gives the next one the size e^order. If the orders around a
    cycle multiply to less than 1, a rare amount comes back larger by any factor. A
    drain of order a takes the power 1/a of what comes in.
    """
    itself = np.eye(len(orders.order), dtype=bool)
    loses = orders.sublinear & (orders.sign < 0)
    drained = loses.diagonal()
    drain = np.where(drained, orders.order.diagonal(), 1)
    gains = np.where(orders.sign > 0, np.log(orders.order / drain[:, None]), np.inf)
    shortest = gains.copy()
    for via in range(len(gains)):
        shortest = np.minimum(shortest, shortest[:, via, None] + shortest[via])
    if (shortest.diagonal() < -1e-4).any():
        return np.inf, drained
    passed_on = orders.sublinear & ~itself
    comes_back_alike = np.abs(gains + shortest.T) <= 1e-4
    if (passed_on & (loses | comes_back_alike | ~drained)).any():
        return np.nan, drained
    return -np.inf if drained.all() else 0.0, drained
