"""What the profiles say of whether the data identify each parameter."""

import math
from collections.abc import Sequence

import numpy as np

from jaxdelay.fitting.profiles import IMPOSSIBLE_BEYOND, JUMP, Flaw, Profile
from jaxdelay.fitting.space import Axis

_ENDS = {-1: "lower", 1: "upper"}
# A bound shapes another parameter's interval if the profile at the bound has fallen by
# less than this, and that parameter has moved by a good share of its interval.
_HARDLY_FALLEN = 1.2
_GOOD_SHARE = 0.5
_GOOD_SHARE_IF_FLAT = 0.1  # on a smooth and flat profile, any real move is a trade-off


def interval_of(axis: Axis, profile: Profile) -> tuple[float, float]:
    """The interval in the parameter's own units. An open side ends at the bound."""
    low = axis.low if math.isinf(profile.low) else axis.value(profile.low)
    high = axis.high if math.isinf(profile.high) else axis.value(profile.high)
    return low, high


def undermines_convergence(flaw: Flaw, noisy: bool) -> bool:
    """A jump in a smooth profile is a fact. In a noisy one, a search may be wrong."""
    return noisy or flaw.kind != JUMP


def profile_doubts(
    axes: Sequence[Axis], profiles: Sequence[Profile], noisy: bool
) -> list[str]:
    doubts: list[str | None] = []
    for index, (axis, profile) in enumerate(zip(axes, profiles, strict=True)):
        doubts.append(_open_sides(axis, profile))
        doubts.append(_set_by_bounds(axes, profiles, index, noisy))
        doubts.extend(_describe(axis, flaw) for flaw in profile.flaws)
    return [doubt for doubt in doubts if doubt]


def _open_sides(axis: Axis, profile: Profile) -> str | None:
    """An interval that reaches 0 is an answer, as for a faint noise. No other is."""
    below, above = math.isinf(profile.low), math.isinf(profile.high)
    if below and above:
        return (
            f"the data cannot identify {axis.name}: its profile is flat. "
            "Fix it, or a parameter that it trades off with"
        )
    if above or (below and axis.low != 0):
        return (
            f"the data cannot identify {axis.name} from "
            f"{'above' if above else 'below'}: its interval is open on that side, up "
            "to its bound"
        )
    return None


def _set_by_bounds(
    axes: Sequence[Axis], profiles: Sequence[Profile], index: int, noisy: bool
) -> str | None:
    """A parameter that trades off with another has an end where that one runs out."""
    axis, profile = axes[index], profiles[index]
    for other, other_profile in enumerate(profiles):
        if other == index:
            continue
        first, last = _at_ends(other_profile, other, index)
        flat = math.isinf(other_profile.low) and math.isinf(other_profile.high)
        least_share = _GOOD_SHARE_IF_FLAT if flat and not noisy else _GOOD_SHARE
        if _share_of_interval(first, last, axis, profile, index) <= least_share:
            continue
        ends = []
        for side in _sides_at_bound(other_profile):
            direction = side if last > first else -side  # as the other goes that way
            if math.isfinite(profile.high if direction > 0 else profile.low):
                ends.append(_ENDS[direction])
        if ends:
            return _trade_off(axis, axes[other], ends)
    return None


def _at_ends(profile: Profile, along: int, index: int) -> tuple[float, float]:
    """Coordinate `index` at the two ends of the interval of coordinate `along`."""
    z = np.array([point.z for point in profile.points])
    first, last = np.interp([profile.low, profile.high], z[:, along], z[:, index])
    return float(first), float(last)


def _share_of_interval(
    first: float, last: float, axis: Axis, profile: Profile, index: int
) -> float:
    """How much of an interval a move covers, in values or in coordinates if more.

    Coordinates suit an interval over many decades, but not one that is open.
    """
    low, high = _at_ends(profile, index, index)
    move = abs(axis.value(last) - axis.value(first))
    width = axis.value(high) - axis.value(low)
    if width <= 0:
        return 0
    return max(move / width, abs(last - first) / (profile.high - profile.low))


def _sides_at_bound(profile: Profile) -> list[int]:
    top = profile.smoothed.max()
    sides = ((-1, profile.low, 0), (1, profile.high, -1))
    return [
        side
        for side, end, last in sides
        if math.isinf(end) and top - profile.smoothed[last] < _HARDLY_FALLEN
    ]


def _trade_off(axis: Axis, other: Axis, ends: list[str]) -> str:
    which = "both ends" if len(ends) > 1 else f"the {ends[0]} end"
    return (
        f"the data cannot identify {axis.name} apart from {other.name}: they trade "
        f"off, and how far {other.name} may go (its bounds are {other.low:g} and "
        f"{other.high:g}) sets {which} of the interval of {axis.name}. Fix one of "
        "them, or report those bounds with the interval"
    )


def _describe(axis: Axis, flaw: Flaw) -> str:
    place = f"{axis.name} = {axis.value(flaw.place):.5g}"
    if flaw.kind == IMPOSSIBLE_BEYOND:
        cause = (
            f"the data become impossible at {place}, before the profile has fallen. "
            "Past it the model diverges, a delay is too long, or a mean is 0 or less"
        )
    elif flaw.kind == JUMP:
        cause = (
            f"its profile jumps at {place}, so the 95% level does not hold. Look for a "
            "switch in the model, or try a smaller dt or another seed"
        )
    else:
        cause = (
            f"the search over the other parameters did not settle near {place}. Try "
            "more particles, or fix one of them"
        )
    end = f"the {_ENDS[flaw.side]} end of the interval of {axis.name}"
    return f"{end} cannot be trusted: {cause}"
