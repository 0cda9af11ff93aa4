"""The sizes of states and of rates, in the model's own units."""

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.system import Slopes, System

# A matrix is raised to the power 2^8, which gives its radius within a few percent.
_SQUARINGS = 8
# Forcing is looked for at these times, whatever the unit of time.
FAR_TIMES = np.geomspace(1e-6, 1e9, 4096)


def finite(values: Floats) -> Floats:
    """With 0 for whatever is not finite."""
    return np.where(np.isfinite(values), values, 0)


def radius(matrices: Floats) -> Floats:
    """The spectral radius of nonnegative matrices, which unlike a norm has no units."""
    matrices, log = finite(matrices), np.zeros(matrices.shape[:-2])
    for squaring in range(_SQUARINGS + 1):
        largest = matrices.max((-2, -1), initial=0)
        with np.errstate(divide="ignore"):
            log += np.log(largest) / 2**squaring
        matrices = matrices / np.where(largest > 0, largest, 1)[..., None, None]
        matrices = matrices @ matrices
    return np.exp(log)


def block(matrices: Floats, states: Mask) -> Floats:
    """The rows and columns of some states."""
    return matrices[..., states, :][..., states]


def scales_at(x: Floats, slopes: Slopes) -> Floats:
    """A positive size for each state, which changes with its units as the state does.

    It is |x|, where that is not 0. Otherwise it is what flows into the state in the
    system's shortest time, or else as much of the state as would move the others.
    """
    scale = np.abs(x)
    if scale.all():
        return scale
    size, inflow = finite(slopes.size), finite(slopes.turnover)
    rate = radius(size)[:, None]
    rate = np.where(rate > 0, rate, 1)
    with np.errstate(all="ignore"):
        while not scale.all():
            fed = finite((inflow + np.matvec(size, scale)) / rate)
            felt = np.where(scale[:, :, None] > 0, size / scale[:, :, None], 0).max(1)
            found = np.where(_fills(fed, scale), fed, finite(rate / felt))
            # A state that nothing ties to the others anchors its own group.
            first_unknown = (scale == 0) & (np.cumsum(scale == 0, 1) == 1)
            found = np.where(_fills(found, scale), found, first_unknown)
            scale = np.where(scale > 0, scale, found)
    return scale


def _fills(sizes: Floats, scale: Floats) -> Mask:
    """Whether `sizes` has news of some state whose scale is unknown."""
    result: Mask = np.any((sizes > 0) & (scale == 0), axis=1, keepdims=True)
    return result


def typical_sizes(system: System, start: Floats) -> Floats:
    """The scales at the start."""
    return np.abs(start) if start.all() else scales_at(start, system.slopes(start))


def sample_states(scale: Floats, count: int, seed: int) -> Floats:
    """Positive states within three decades of `scale`, as (point, sample, state)."""
    decades = np.random.default_rng(seed).uniform(-3, 1, (count, scale.shape[1]))
    return scale[:, None] * 10**decades


def is_forced(system: System, scale: Floats, rows: Mask, zero: Mask) -> bool:
    """Whether the drift of some `rows` changes with t, when the `zero` states are 0.

    This goes by the values, so a seasonal term of amplitude 0 does not count.
    """
    if not system.reads_time:
        return False
    count = max(len(FAR_TIMES), len(scale))
    points = np.arange(count) % len(scale)
    decades = np.random.default_rng(0).uniform(-3, 1, (count, scale.shape[1]))
    x = np.where(zero, 0, scale[points] * 10**decades)
    at_first = system.take(points).flows(x).drift[:, rows]
    later = system.take(points).flows(x, t=np.resize(FAR_TIMES, count)).drift[:, rows]
    return not np.array_equal(at_first, later, equal_nan=True)
