"""Smooth terms in t that change faster than the steps can follow."""

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core import quadrature
from jaxdelay.run.forcing import Case, Span, advise, finer_steps
from jaxdelay.run.resolve import Run

_FIRST_STEPS = 128  # are looked at, and so are some around the first landmarks
_LANDMARKS, _AROUND = 32, 4
_ROUNDING = 1e-9

_STEP_ERROR = 0.1  # the same for one step of a smooth term, against the largest step


def unresolved(run: Run, case: Case, landmarks: Floats) -> str | None:
    """The fault in words, with a dt that mends it."""
    worst = _worst_step(case, landmarks, run.dt, run.t_end)
    if worst is None:
        return None
    finer = finer_steps(run.dt)
    better = next(
        (dt for dt in finer if not _worst_step(case, landmarks, dt, run.t_end)), None
    )
    return (
        f"{worst.place} changes with t faster than steps of dt = {run.dt:g} can "
        f"follow, in the window from t = {worst.start:.8g} to {worst.end:.8g}. "
        f"{advise(better)}"
    )


def _worst_step(case: Case, landmarks: Floats, dt: float, t_end: float) -> Span | None:
    """The step whose two ends misjudge a value's integral most, if that is by much."""
    landmarks = landmarks[:_LANDMARKS]
    near = np.floor(landmarks / dt)[:, None] + np.arange(-_AROUND, _AROUND + 1)
    steps = np.union1d(np.arange(_FIRST_STEPS), near)
    starts = steps[(steps >= 0) & (steps < round(t_end / dt))] * dt
    times, weights = _nodes_within(starts, dt, landmarks)

    # Arrays are over (value, step, node).
    within = case.at(times.ravel()).reshape(-1, *times.shape)
    at_ends = np.stack([case.at(starts), case.at(starts + dt)], -1)
    with np.errstate(all="ignore"):
        integral = (within * weights).sum(2)
        trapezoid = at_ends.mean(2) * dt
        usual = np.median(at_ends, (1, 2), keepdims=True)
        largest = (np.abs(within - usual) * weights).sum(2).max(1, keepdims=True)
        size = largest + _ROUNDING * dt * np.abs(usual[:, 0])
        errors = np.nan_to_num(np.abs(integral - trapezoid) / size, posinf=0)
    value, step = np.unravel_index(np.argmax(errors), errors.shape)
    if errors[value, step] <= _STEP_ERROR:
        return None
    return Span(case.function.places[value], starts[step], starts[step] + dt)


def _nodes_within(starts: Floats, dt: float, landmarks: Floats) -> quadrature.Rule:
    """A rule for each step, split at a landmark: tanh-sinh resolves any width there."""
    following = np.append(landmarks, np.inf)[np.searchsorted(landmarks, starts)]
    splits = np.where(following < starts + dt, following, starts + dt / 2)
    cuts = np.array([starts, splits, starts + dt]).T
    rule, widths = quadrature.tanh_sinh("float32"), np.diff(cuts)[..., None]
    times = (cuts[:, :2, None] + widths * rule.nodes).reshape(len(starts), -1)
    return quadrature.Rule(times, (widths * rule.weights).reshape(times.shape))
