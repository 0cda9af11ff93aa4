"""Whether the steps see what the equations do in time: windows, pulses and forcing."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.core import clock, frozen, quadrature
from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import on_host
from jaxdelay.core.tracing import TIME
from jaxdelay.core.types import Floats, Indices, Tree, Value, Values
from jaxdelay.run import edges
from jaxdelay.run.resolve import Run
from jaxdelay.steady.system import System

_WINDOW_ERROR = 0.02  # the share of a window's length that the steps may miss or add
_STEP_ERROR = 0.1  # the same for one step of a smooth term, against the largest step
_SAME_TIME = 1e-10  # relative
_SAMPLES = 2**15  # among all the points
_PIECE = 2048
_SMOOTH_POINTS, _FIRST_STEPS, _LANDMARKS, _AROUND = 4, 128, 32, 4
# Divisors of dt that keep it a round number.
_DIVISORS = [round(m * 10**power) for power in range(9) for m in (2, 4, 5, 10)]


@dataclass(frozen=True)
class InTime:
    """The drifts, noises and recorded signals, as a list, at a made-up state."""

    eq: Equations

    def __call__(self, t: Value, level: Value, p: Values) -> list[Value]:
        eq = self.eq
        x = {state: level * (1 + 1 / (3 + i)) for i, state in enumerate(eq.states)}
        past = {read.name: level * (1 - 1 / (5 + i)) for i, read in enumerate(eq.reads)}
        drift, diffusion = frozen.coefficients(eq, t, x, past, p)
        noises = [
            column[s] for _, column in sorted(diffusion.items()) for s in sorted(column)
        ]
        signals = [signal(t, x, p) for signal in eq.signals]
        inside = [
            read.integrand(level, t, x, [level] * len(read.signals), past, p)
            for read in eq.reads
            if read.integrand
        ]
        return [*(drift[state] for state in eq.states), *noises, *signals, *inside]

    @property
    def takes_numpy(self) -> bool:
        return hasattr(self.eq.drift, "takes_numpy")

    @property
    def places(self) -> list[str]:
        """What each of the values is."""
        eq, columns = self.eq, sorted(self.eq.structure.diffusion.items())
        owners = [next(r for r in eq.reads if f in r.signals) for f in eq.signals]
        return [
            *(f"d{state}" for state in eq.states),
            *(
                f"the noise of {state}"
                for _, column in columns
                for state in sorted(column)
            ),
            *(read.name for read in owners),
            *(read.name for read in eq.reads if read.integrand),
        ]


class _Case(NamedTuple):
    """One point of a design."""

    function: InTime
    p: dict[str, float]
    level: float

    def at(self, times: Floats) -> Floats:
        """Over (value, time). Times are padded to a power of 2, to compile few shapes."""
        padded = np.resize(times, 2 ** max(math.ceil(math.log2(len(times))), 10))
        values = on_host(self.function, padded, self.level, self.p)
        return np.array(values)[:, : len(times)]


class _Window(NamedTuple):
    place: str
    start: float
    end: float


def timing_fault(run: Run, points: Values, level: float) -> str | None:
    """What the steps miss at the first of `points` where they do, and a dt that works.

    `level` is a typical size of the states.
    """
    eq = run.model._equations
    uses = jax.tree.leaves(
        [eq.structure.drift, eq.structure.diffusion, eq.structure.reads]
    )
    if not any(TIME in each for each in uses):
        return None
    system = System.of(eq, {**run.model.parameters, **points})
    landmarks = _landmarks(system, run, level)
    for index, times in enumerate(landmarks):
        p = dict(zip(eq.parameters, system.p[index].tolist(), strict=True))
        case = _Case(InTime(eq), p, level)
        windows = _windows(case, times, run)
        fault = _cut_window(run, windows)
        smooth = not windows and not eq.structure.tests_an_instant
        if not fault and smooth and index < _SMOOTH_POINTS:
            fault = _unresolved(run, case, times)
        if fault:
            where = ", ".join(f"{name} = {p[name]:g}" for name in points)
            return f"at {where}, {fault}" if where else fault
    return None


def window_error(run: Run, points: Values, level: float) -> float:
    """The largest share by which steps of dt, or of dt/2, change a window's length."""
    eq = run.model._equations
    if not eq.structure.switches_in_time:
        return 0.0
    system, errors = System.of(eq, {**run.model.parameters, **points}), [0.0]
    for p, times in zip(system.p.tolist(), _landmarks(system, run, level), strict=True):
        case = _Case(InTime(eq), dict(zip(eq.parameters, p, strict=True)), level)
        # The stretch before the first edge is no part of the long run.
        if windows := [each for each in _windows(case, times, run) if each.start > 0]:
            errors += [_errors(run, windows, run.dt / parts).max() for parts in (1, 2)]
    return max(errors)


def _branches(eq: Equations, p: Values, t: Value, level: Value) -> Tree:
    """The labels of the branches that depend on t and not on the state."""
    labels, operands = edges.branches_taken(InTime(eq), t, level, p)
    _, others = edges.branches_taken(InTime(eq), t, 1.7 * level, p)
    return labels * (operands == others)


def _landmarks(system: System, run: Run, level: float) -> list[Floats]:
    """For each point, the times at which the equations change their form."""
    points = len(system.p)
    if not _has_branches(system.eq):
        return [np.zeros(0)] * points

    def labels(times: Floats, point: Indices) -> Floats:
        levels = np.full(len(times), level)
        found = system.take(point).evaluate(_branches, times, levels, piece=_PIECE)
        return np.nan_to_num(found)

    count = max(min(16 * run.steps, _SAMPLES // points), 64)
    return edges.find_edges(labels, np.linspace(0, run.t_end, count + 1), points)


@functools.lru_cache(maxsize=128)
def _has_branches(eq: Equations) -> bool:
    with np.errstate(over="ignore"):
        closed = jax.make_jaxpr(InTime(eq))(1.0, 1.0, dict.fromkeys(eq.parameters, 1.0))
    return edges.has_branches(closed.jaxpr)


def _windows(case: _Case, landmarks: Floats, run: Run) -> list[_Window]:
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
        windows += [_Window(place, *pair) for pair in pairs]
    return windows


def _lengths_seen(run: Run, windows: list[_Window], dt: float) -> Floats:
    """The length that steps of dt give each window."""
    structure, dtype = run.model._equations.structure, np.dtype(run.precision)
    limits = np.array([(window.start, window.end) for window in windows])
    nearest = np.round(limits / dt)
    grid = nearest.astype(dtype) * dtype.type(dt)
    first_inside = nearest + (clock.instant(structure, grid, dt) < limits)
    return np.diff(first_inside)[:, 0] * dt


def _errors(run: Run, windows: list[_Window], dt: float) -> Floats:
    lengths = np.array([window.end - window.start for window in windows])
    return np.abs(_lengths_seen(run, windows, dt) / lengths - 1)


def _cut_window(run: Run, windows: list[_Window]) -> str | None:
    if not windows:
        return None
    errors = _errors(run, windows, run.dt)
    worst = int(np.argmax(errors.round(6)))
    if errors[worst] <= _WINDOW_ERROR:
        return None
    finer = (run.dt / divisor for divisor in _DIVISORS)
    better = next(
        (dt for dt in finer if _errors(run, windows, dt).max() <= _WINDOW_ERROR), None
    )
    window, seen = windows[worst], _lengths_seen(run, windows, run.dt)[worst]
    effect = (
        f"make it {seen:.6g} long, and not {window.end - window.start:.6g}"
        if seen
        else "miss it"
    )
    return (
        f"{window.place} has a window from t = {window.start:.8g} to {window.end:.8g}, "
        f"and steps of dt = {run.dt:g} {effect}. {_advice(better)}"
    )


def _unresolved(run: Run, case: _Case, landmarks: Floats) -> str | None:
    worst = _worst_step(case, landmarks, run.dt, run.t_end)
    if worst is None:
        return None
    finer = (run.dt / divisor for divisor in _DIVISORS)
    better = next(
        (dt for dt in finer if not _worst_step(case, landmarks, dt, run.t_end)), None
    )
    return (
        f"{worst.place} changes with t faster than steps of dt = {run.dt:g} can follow, "
        f"in the window from t = {worst.start:.8g} to {worst.end:.8g}. {_advice(better)}"
    )


def _worst_step(
    case: _Case, landmarks: Floats, dt: float, t_end: float
) -> _Window | None:
    """The step whose two ends misjudge a value's integral most, if that is by much."""
    landmarks = landmarks[:_LANDMARKS]
    near = np.floor(landmarks / dt)[:, None] + np.arange(-_AROUND, _AROUND + 1)
    steps = np.union1d(np.arange(_FIRST_STEPS), near)
    starts = steps[(steps >= 0) & (steps < round(t_end / dt))] * dt
    # Split each step at its landmark, since tanh-sinh resolves any width at an end.
    following = np.append(landmarks, np.inf)[np.searchsorted(landmarks, starts)]
    splits = np.where(following < starts + dt, following, starts + dt / 2)
    cuts = np.array([starts, splits, starts + dt]).T
    rule, widths = quadrature.tanh_sinh("float32"), np.diff(cuts)[..., None]
    times = (cuts[:, :2, None] + widths * rule.nodes).reshape(len(starts), -1)
    weights = (widths * rule.weights).reshape(times.shape)
    values = case.at(times.ravel()).reshape(-1, *times.shape)
    ends = case.at(np.append(starts, starts + dt)).reshape(len(values), 2, -1)
    with np.errstate(all="ignore"):
        usual = np.median(ends, (1, 2))[:, None, None]
        size = (np.abs(values - usual) * weights).sum(2).max(1) + 1e-9 * dt * np.abs(
            usual.ravel()
        )
        errors = np.abs((values * weights).sum(2) - ends.mean(1) * dt) / size[:, None]
    errors = np.nan_to_num(errors, posinf=0)
    row, step = np.unravel_index(np.argmax(errors), errors.shape)
    if errors[row, step] <= _STEP_ERROR:
        return None
    return _Window(case.function.places[row], starts[step], starts[step] + dt)


def _advice(dt: float | None) -> str:
    return f"Use dt = {dt:.12g}" if dt else "Widen it, or use precision float64"
