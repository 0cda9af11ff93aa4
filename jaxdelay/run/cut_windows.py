"""Windows in t, and the length that the steps give them."""

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core import clock
from jaxdelay.run.forcing import Case, Span, advise, finer_steps
from jaxdelay.run.resolve import Run

_WINDOW_ERROR = 0.02  # the share of a window's length that the steps may miss or add
_SAME_TIME = 1e-10  # relative


def windows_of(case: Case, landmarks: Floats, run: Run) -> list[Span]:
    """The spans from a jump of some value, or from 0, to its next jump back."""
    hair = _SAME_TIME * np.maximum(landmarks, run.dt)
    distinct = np.diff(landmarks, append=run.t_end) > 2 * hair
    distinct &= landmarks > 2 * hair
    times, hair = landmarks[distinct], hair[distinct]
    if not len(times):
        return []
    before, after = case.at(times - hair), case.at(times + hair)
    # A jump does not grow with the step across it, as a steep slope does.
    wider = case.at(times + 1.9 * hair) - case.at(times - 1.9 * hair)
    jumps = np.where(np.abs(after - before) > 0.9 * np.abs(wider), after - before, 0)
    jumps[np.abs(jumps) < 1e-12 * np.abs(after)] = 0
    windows = []
    for place, row in zip(case.function.places, jumps, strict=True):
        edge, sign = times[row != 0], np.sign(row[row != 0])
        turns = np.append(True, sign[1:] != sign[:-1])[: len(edge)]
        starts = np.append(0, edge[:-1])[: len(edge)]
        pairs = zip(starts[turns].tolist(), edge[turns].tolist(), strict=True)
        windows += [Span(place, *pair) for pair in pairs]
    return windows


def _lengths_seen(run: Run, windows: list[Span], dt: float) -> Floats:
    """The length that steps of dt give each window."""
    structure, dtype = run.model.equations.structure, np.dtype(run.precision)
    limits = np.array([(window.start, window.end) for window in windows])
    nearest = np.round(limits / dt)
    grid = nearest.astype(dtype) * dtype.type(dt)
    first_inside = nearest + (clock.instant(structure, grid, dt) < limits)
    lengths: Floats = np.diff(first_inside)[:, 0] * dt
    return lengths


def length_errors(run: Run, windows: list[Span], dt: float) -> Floats:
    lengths = np.array([window.end - window.start for window in windows])
    errors: Floats = np.abs(_lengths_seen(run, windows, dt) / lengths - 1)
    return errors


def cut_window(run: Run, windows: list[Span]) -> str | None:
    if not windows:
        return None
    errors = length_errors(run, windows, run.dt)
    worst = int(np.argmax(errors.round(6)))
    if errors[worst] <= _WINDOW_ERROR:
        return None
    finer = finer_steps(run.dt)
    better = next(
        (dt for dt in finer if length_errors(run, windows, dt).max() <= _WINDOW_ERROR),
        None,
    )
    window, seen = windows[worst], _lengths_seen(run, windows, run.dt)[worst]
    effect = (
        f"make it {seen:.6g} long, and not {window.end - window.start:.6g}"
        if seen
        else "miss it"
    )
    return (
        f"{window.place} has a window from t = {window.start:.8g} to {window.end:.8g}, "
        f"and steps of dt = {run.dt:g} {effect}. {advise(better)}"
    )
