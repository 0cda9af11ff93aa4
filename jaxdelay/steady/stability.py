"""Whether an equilibrium is stable, or why that cannot be said."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import NEUTRAL
from jaxdelay.steady.equilibria import Equilibrium
from jaxdelay.steady.roots import spectrum
from jaxdelay.steady.scales import radius, scales_at
from jaxdelay.steady.system import System

_ROOTS_SHOWN = 5
_ASIDE = 1e-9  # the relative step to either side that looks for a kink
_KINK = 1e-4  # the share of the rates by which the slopes may then differ


class Stability(NamedTuple):
    stable: bool | None
    roots: list[complex]
    doubt: str = ""


def stability(system: System, at: Equilibrium, infected: Mask) -> Stability:
    """States that cannot be negative are perturbed upwards only."""
    one_sided = (at.x == 0) & (infected | system.nonnegative)
    among = np.ones_like(one_sided)
    if one_sided.any():
        rare = boundary.rarity(system, at.x[None], one_sided)
        if rare.limit[0] == np.inf:
            return Stability(False, [complex(np.inf)])
        if np.isnan(rare.limit[0]):
            return Stability(None, [], "the drift has no derivative there")
        among = ~rare.drained[0]
        if not among.any():
            return Stability(True, [complex(-np.inf)])

    above = boundary.from_above(system, at.x[None], one_sided & among)
    if not above.linear[0] or _has_a_kink(system, above.x[0], ~one_sided):
        return Stability(None, [], "the drift has a kink there")
    found = spectrum(system, above.x[0], among, at.neutral)
    roots = found.roots[:_ROOTS_SHOWN]
    if not roots:
        return Stability(None, [], "" if found.complete else "no root could be found")
    if abs(roots[0].real) <= NEUTRAL * found.rate:
        return Stability(None, roots, "its rightmost root is on the imaginary axis")
    if not found.complete:
        doubt = "the delay is long for the rates, and a root may have been missed"
        return Stability(False if roots[0].real > 0 else None, roots, doubt)
    return Stability(roots[0].real < 0, roots)


def _has_a_kink(system: System, x: Floats, two_sided: Mask) -> bool:
    """Whether the slopes differ on the two sides of x."""
    slopes = system.slopes(x[None])
    scale = scales_at(np.where(two_sided, x, 0)[None], slopes)[0]
    mixture = np.random.default_rng(0).uniform(0.1, 1, len(x))
    step = _ASIDE * scale * mixture * two_sided
    sides = system.slopes(np.array([x + step, x - step]))
    further = system.slopes(np.array([x + 1e3 * step, x - 1e3 * step]))
    rate = radius(sides.size).max()
    least = _KINK * rate * scale[:, None] / scale
    for near, far in (
        (sides.by_present, further.by_present),
        (sides.by_past, further.by_past),
    ):
        gap, far_gap = np.abs(near[0] - near[1]), np.abs(far[0] - far[1])
        # A smooth slope changes in proportion to the step, and a kink does not.
        if np.any((gap > least) & (gap > far_gap / 10)):
            return True
    return False
