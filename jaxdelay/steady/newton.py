"""Two ways to a state of rest: Newton's method, and following the flow."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.scales import block, finite, radius, scales_at
from jaxdelay.steady.system import Slopes, System
from jaxdelay.steady.totals import Totals

# A state is at rest if each drift is below this share of the flows that make it up.
_AT_REST = 1e-12
# In balanced equations, a singular value below this is 0.
RANK_TOLERANCE = 1e-11
_ITERATIONS = 80
_POLISHING = 2  # iterations after a state is at rest
_LONGEST_STEP = 1e3  # in multiples of a state's size
_CANCELLED = 1e-9  # a step that leaves this share of a value was aimed at 0
_UNDERFLOW = 1e-100  # products of smaller values would vanish, and look like rest
# The flow is followed in steps that move no state by more than this share.
_FLOW_STEP = 0.2
_FLOW_ITERATIONS = 600
_NEARLY_AT_REST = 1e-9


class Balance(NamedTuple):
    """The equations of rest, then of the totals, with no units left in them."""

    residual: Floats  # (point, equation)
    slope: Floats  # (point, equation, state), by each state in its `scale`
    scale: Floats  # (point, state)
    at_rest: Mask  # (point,)
    drift: Floats


def balance(
    system: System,
    x: Floats,
    totals: Totals | None = None,
    among: Mask | None = None,
    per_capita: Mask | None = None,
) -> Balance:
    """The equations of the states `among`, at x.

    For `per_capita` points the slope is that of f/x, which has no root at x = 0.
    """
    slopes = system.slopes(x)
    size, jacobian = finite(slopes.size), finite(slopes.at_rest)
    scale = scales_at(x, slopes)
    if per_capita is not None:
        growth = finite(slopes.drift / x) * per_capita[:, None]
        jacobian = jacobian - growth[:, :, None] * np.eye(x.shape[1])
    residual = slopes.drift if among is None else np.where(among, slopes.drift, 0)
    jacobian = jacobian if among is None else jacobian * among[:, None]
    flows = slopes.turnover + np.matvec(size, np.abs(x))
    unit = slopes.turnover + np.matvec(size, scale)
    tolerance = np.full((len(x), 1), _AT_REST)
    if totals is not None and totals.laws.all.any():
        used = totals.laws.all.any((0, 2))
        excess, slope = (part[:, used] for part in totals.excess(system, x))
        amounts = np.matvec(np.abs(slope), np.abs(x) + np.abs(totals.start))
        residual = np.concatenate([residual, excess], 1)
        jacobian = np.concatenate([jacobian, slope], 1)
        flows = np.concatenate([flows, amounts], 1)
        unit = np.concatenate([unit, amounts + np.matvec(np.abs(slope), scale)], 1)
        tolerance = tolerance + 10 * totals.laws.leak[:, None]
    at_rest = np.all(np.isfinite(residual) & (np.abs(residual) <= tolerance * flows), 1)
    unit = np.where(unit > 0, unit, 1)
    balanced = jacobian * scale[:, None] / unit[..., None]
    return Balance(
        finite(residual / unit), finite(balanced), scale, at_rest, slopes.drift
    )


def newton(
    system: System,
    x: Floats,
    held: Mask,
    totals: Totals | None = None,
    among: Mask | None = None,
    per_capita: Mask | None = None,
) -> tuple[Floats, Mask]:
    """Newton's method from each row of x, and whether it came to rest.

    The `held` states do not move. In a family, each step is the shortest that will do.
    """
    x, held = x.copy(), np.broadcast_to(held, x.shape)
    rested = np.zeros(len(x), int)  # for so many iterations in a row
    going = np.arange(len(x))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            now = balance(
                system.take(going),
                x[going],
                totals and totals.take(going),
                among,
                None if per_capita is None else per_capita[going],
            )
            rested[going] = np.where(now.at_rest, rested[going] + 1, 0)
            # A state at 0 with no drift is on a face that the flow does not leave.
            has_a_drift = now.slope[:, : x.shape[1]].any(2)
            fixed = held[going] | ((x[going] == 0) & (now.drift == 0) & has_a_drift)
            step = _shortest_step(now, fixed)
            new = _moved(x[going], step, system.nonnegative)
            stuck = (new == x[going]).all(1) & ~now.at_rest
            goes_on = (rested[going] <= _POLISHING) & np.isfinite(new).all(1) & ~stuck
            going = going[goes_on]
            x[going] = new[goes_on]
            if not len(going):
                break
    return x, rested > _POLISHING


def _shortest_step(now: Balance, fixed: Mask) -> Floats:
    left, singular, right = np.linalg.svd(now.slope * ~fixed[:, None], False)
    along = np.vecmat(now.residual, left)
    along = np.where(singular > RANK_TOLERANCE, along / singular, 0)
    step = -np.vecmat(along, right) * ~fixed
    step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST_STEP, 1)
    result: Floats = step * now.scale
    return result


def _moved(x: Floats, step: Floats, nonnegative: Mask) -> Floats:
    new = np.where(np.abs(x + step) < _CANCELLED * np.abs(x) + _UNDERFLOW, 0, x + step)
    return np.where(nonnegative & (new < 0), np.minimum(-new, x / 10), new)


def follow_flow(system: System, x: Floats, among: Mask) -> tuple[Floats, Mask]:
    """Move the states `among` as they would with no delays, and say if they settle.

    The steps are implicit and grow as the motion slows, so a rate of 1e-9 beside one
    of 1 costs only thirty more of them.
    """
    x = x.copy()
    settled = np.zeros(len(x), bool)
    going = np.arange(len(x))
    with np.errstate(all="ignore"):
        slopes = system.slopes(x)
        reach = scales_at(x, slopes)[:, among]  # the largest size so far
        rate = radius(block(slopes.size, among))
        span = 0.01 / np.where(rate > 0, rate, 1)
        for _ in range(_FLOW_ITERATIONS):
            slopes, now = system.take(going).slopes(x[going]), x[going][:, among]
            reach[going] = np.maximum(reach[going], np.abs(now))
            gone = np.abs(now) < _NEARLY_AT_REST * reach[going]
            gone &= now * slopes.drift[:, among] < 0
            settled[going] = (_is_slow(slopes, x[going])[:, among] | gone).all(1)
            step = _implicit_step(slopes, among, span[going], reach[going])
            moved = np.abs(step) / (np.abs(now) + 0.1 * reach[going])
            largest = moved.max(1, initial=0)
            accepted = (largest <= _FLOW_STEP) & ~settled[going]
            x[np.ix_(going[accepted], among)] += step[accepted]
            span[going] *= np.clip(
                0.7 * _FLOW_STEP / np.nan_to_num(largest, nan=1), 0.2, 3
            )
            defined = np.isfinite(slopes.drift[:, among]).all(1)
            going = going[~settled[going] & defined]
            if not len(going):
                break
    return x, settled


def _is_slow(slopes: Slopes, x: Floats) -> Mask:
    flows = slopes.turnover + np.matvec(finite(slopes.size), np.abs(x))
    result: Mask = np.abs(slopes.drift) <= _NEARLY_AT_REST * flows
    return result


def _implicit_step(slopes: Slopes, among: Mask, span: Floats, scale: Floats) -> Floats:
    """The step d of linearly implicit Euler: (1/span - J) d = f."""
    jacobian = finite(block(slopes.at_rest, among)) * scale[:, None] / scale[..., None]
    matrix = np.eye(among.sum()) - finite(span[:, None, None] * jacobian)
    change = finite(span[:, None] * slopes.drift[:, among] / scale)[..., None]
    try:
        step = np.linalg.solve(matrix, change)
    except np.linalg.LinAlgError:  # a conserved total, with a span beyond rounding
        step = np.linalg.pinv(matrix) @ change
    result: Floats = step[..., 0] * scale
    return result
