"""The reproduction number, where the linearised equations are constant and noise-free.

It is the factor by which the transmission parameters must be divided to bring the
rightmost characteristic root to the imaginary axis.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import elementwise

from jaxdelay.arrays.types import Floats, Indices, Mask
from jaxdelay.ensemble.invasion import setting
from jaxdelay.steady.disease_free import Roles, lingering
from jaxdelay.steady.roots import rough_roots
from jaxdelay.steady.scales import block, finite
from jaxdelay.steady.system import JUST_ABOVE, System


def by_roots(system: System, roles: Roles, transmission: tuple[str, ...]) -> Floats:
    """At each point. For a system that is averaged over time, it is a first guess."""
    free, table = setting.setting_of(system, roles)
    x = np.where(roles.spreading, JUST_ABOVE, free.x)
    neutral = lingering(system, free.scale, roles).number
    is_scaled = np.isin(system.eq.parameters, transmission)

    def rate(log_number: Floats, points: Indices) -> Floats:
        shape, points = log_number.shape, points.ravel().astype(int)
        factors = np.where(is_scaled, np.exp(-log_number.reshape(-1, 1)), 1)
        divided = replace(system, p=system.p[points] * factors)
        return _growth(divided, x[points], roles.spreading, neutral[points]).reshape(
            shape
        )

    points = np.arange(len(x))
    limit = table.get(setting.LIMIT, np.zeros(len(x)))
    for state in np.array(system.eq.states)[roles.spreading]:
        is_drained = table.get(setting.drained(state), 0 * limit) > 0
        limit = np.where(is_drained & (limit == 0), np.nan, limit)
    with np.errstate(all="ignore"):
        at_first = rate(np.zeros(len(x)), points)
        # If it grows as it is, the number is above 1.
        least = np.where(at_first > 0, 0, -np.inf)
        most = np.where(at_first > 0, np.inf, 0)
        ends = np.maximum(least, -0.5), np.minimum(most, 0.5)
        found = elementwise.bracket_root(
            rate, *ends, xmin=least, xmax=most, args=(points,), maxiter=6
        )
        tolerances = {"xatol": 1e-12, "xrtol": 0, "fatol": 0, "frtol": 0}
        root = elementwise.find_root(
            rate, found.bracket, args=(points,), tolerances=tolerances
        )
        # With no root, the infection grows or fades whatever the transmission.
        number = np.where(found.success, np.exp(root.x), _limit(at_first))
    is_unspread = ~system.p[:, is_scaled].any(1)
    number = np.where(np.isnan(number) & is_unspread, 0, number)
    return np.where(limit == 0, number, _limit(limit))


def _limit(rate: Floats) -> Floats:
    return np.select([rate > 0, rate < 0], [np.inf, 0], np.nan)


def _growth(system: System, x: Floats, among: Mask, neutral: Floats) -> Floats:
    """It has the sign of the rightmost root's real part.

    If every coupling is positive, so has that of the same system with no delays.
    """
    slopes = system.slopes(x)
    now, past, past_size = (
        block(finite(part), among)
        for part in (slopes.by_present, slopes.by_past, slopes.by_past_size)
    )
    growth = np.linalg.eigvals(now + past).real.max(1)
    couplings = np.where(np.eye(now.shape[1], dtype=bool), 0, now)
    is_positive = ((couplings >= 0) & (past >= (1 - 1e-9) * past_size)).all((1, 2))
    is_instant = ~past_size.any((1, 2)) & (not system.eq.renewed)
    for point in np.flatnonzero(~(is_positive | is_instant) | (neutral > 0)):
        roots = rough_roots(
            system.take([point]), x[point], among, int(neutral[point])
        ).roots
        growth[point] = roots[0].real if len(roots) else np.nan
    return np.asarray(growth)
