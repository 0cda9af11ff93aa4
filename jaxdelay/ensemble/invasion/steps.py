"""The step for the invasion rate, from the rates of the linearised equations.

Each path is run at a step h and at h/2 on the same noise. Twice the second rate less
the first cancels the bias of order h. For growth and noise of size q, what is left is
about 1.25 q^3 h^2: the next term in the mean of log(1 + sqrt(q h) Z)/h. A state that
only decays quickly needs a stable step, and not an accurate one.
"""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.ensemble.invasion import pace
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import DiseaseFree, Roles
from jaxdelay.steady.roots import spectrum
from jaxdelay.steady.scales import block, finite, radius
from jaxdelay.steady.system import System

# The most that a step may be, in units of each kind of rate. The relative bias is about
# the square of the first two. A kernel's cost grows as 1/h^2, so it gets a longer step.
_GROWTH, _GROWTH_WITH_NOISE, _GROWTH_WITH_KERNELS = 0.01, 0.025, 0.04
_DECAY = 0.5
_HOST_AT_REST, _HOST_IN_MOTION = 0.2, 0.025
_SAMPLED_TIMES = 2048  # among all the points
# A noisy host is also looked at this much above its rest, or more if its tail is heavy.
_WANDERED, _WANDERED_FAR = 1.5, 3


class Rates(NamedTuple):
    """The largest of each kind, over some points and times."""

    growth: float  # of the infection, with its noise
    infected: float  # any rate among the infected states
    host: float
    step: float  # the longest that these allow
    horizon: float  # the least that sees enough of the events

    def bias(self, step: float) -> float:
        return 1.25 * self.growth**3 * step**2


def rates_of(
    system: System, roles: Roles, free: DiseaseFree, host_moves: bool, t_end: float
) -> Rates:
    eq = system.eq
    places = [free.x, free.visited] if host_moves else [free.x]
    places += pace.in_each_regime(system, free.x)
    of_events = pace.pace_of(system, places)
    if noise_on(system, roles.host).any():
        far = noise_outgrows(system, roles, free)
        places.append((_WANDERED_FAR if far else _WANDERED) * free.x)
    count = max(_SAMPLED_TIMES // len(free.x), 8) if system.reads_time else 1
    times = np.tile(t_end * (np.arange(count) * 0.618034 % 1), len(free.x))
    each = system.repeated(count)
    found = []
    for x in places:
        lifted = boundary.from_above(
            each, np.repeat(x, count, 0), roles.spreading, times
        )
        rare = boundary.rarity(each, np.repeat(x, count, 0), roles.spreading, times)
        found.append(_largest_rates(each, roles, lifted, rare))
    growth, infected, host = np.maximum(np.max(found, 0), 1 / t_end).tolist()

    accuracy = _GROWTH_WITH_NOISE if eq.noises or eq.chances else _GROWTH
    accuracy = _GROWTH_WITH_KERNELS if eq.has_sums else accuracy
    host_share = _HOST_IN_MOTION if host_moves else _HOST_AT_REST
    host = max(host, of_events.fastest)
    step = min(accuracy / growth, _DECAY / infected, host_share / host)
    return Rates(growth, infected, host, step, of_events.horizon)


def noise_on(system: System, states: Mask) -> Mask:
    """Which entries of the noise act on these states."""
    places = [system.eq.states.index(state) for _, state in system.noise_entries]
    result: Mask = states[np.array(places, int)]
    return result


def _largest_rates(
    system: System, roles: Roles, lifted: boundary.FromAbove, rare: boundary.Rarity
) -> list[float]:
    """Of growth, of the infected states and of the host."""
    slopes = lifted.slopes
    alive = ~rare.drained & (rare.limit == 0)[:, None]
    pairs = alive[:, :, None] & alive[:, None]
    size, at_rest, by_past = (
        block(np.where(pairs, finite(part), 0), roles.spreading)
        for part in (slopes.size, slopes.at_rest, slopes.by_past)
    )
    variance = _noise_rates(
        system, np.where(rare.root_noise[..., None], 0, slopes.noise_size)
    )
    noise = radius(block(np.where(pairs, variance, 0), roles.spreading))
    infected = radius(size)

    # If every coupling is positive, the growth is real, and delays only slow it.
    couplings = np.where(np.eye(size.shape[1], dtype=bool), 0, at_rest - by_past)
    past_size = block(np.where(pairs, finite(slopes.by_past_size), 0), roles.spreading)
    positive = ((couplings >= 0) & (by_past >= (1 - 1e-9) * past_size)).all((1, 2))
    growth = np.abs(np.linalg.eigvals(at_rest).real.max(1))
    eq = system.eq
    if eq.has_sums and not system.reads_time:
        # Here a longer step is worth finding out by how much they slow it.
        for point in np.flatnonzero(positive & alive.all(1)):
            found = spectrum(system.take([point]), lifted.x[point], roles.spreading)
            growth[point] = abs(found.roots[0]) if found.complete else growth[point]
    growth = np.where(positive, growth, infected) + noise
    host = radius(block(slopes.size, roles.host)) + radius(block(variance, roles.host))
    return [float(rate.max()) for rate in (growth, infected + noise, host)]


def _noise_rates(system: System, noise_size: Floats) -> Floats:
    """The sum over the noises of the squares of their matrices."""
    states, entries = system.eq.states, system.noise_entries
    result = np.zeros((len(noise_size), len(states), len(states)))
    for noise in system.eq.noises:
        chosen = [index for index, entry in enumerate(entries) if entry[0] == noise]
        rows = [states.index(entries[index][1]) for index in chosen]
        matrix = finite(noise_size[:, chosen])
        result[:, rows] += matrix[:, :, rows] @ matrix
    return result


def noise_outgrows(system: System, roles: Roles, free: DiseaseFree) -> bool:
    """Whether the host's noise grows faster than the host itself."""
    entries = noise_on(system, roles.host)
    if not entries.any():
        return False
    large, larger = (
        np.abs(
            system.flows(np.where(roles.host, factor * free.scale, 0)).noise[:, entries]
        )
        for factor in (1e3, 1e6)
    )
    return bool(np.any(larger > 2e3 * large))
