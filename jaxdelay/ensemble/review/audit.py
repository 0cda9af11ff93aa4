"""What rounding takes from each state, and what a scheme does to conserved totals."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.host import host, on_host
from jaxdelay.arrays.types import Floats, Named, Values
from jaxdelay.core import elements, frozen
from jaxdelay.core.field import total
from jaxdelay.core.memory import Memory
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.stepping import State
from jaxdelay.core.uses import names
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes, measure
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import CURVE, Statistic
from jaxdelay.errors import shorten, warn
from jaxdelay.run import probes
from jaxdelay.run.advice import some_points
from jaxdelay.run.resolve import Run
from jaxdelay.steady.laws import find_laws
from jaxdelay.steady.scales import typical_sizes
from jaxdelay.steady.system import System

_POINTS, _PATHS, _ROWS = 16, 4, 64
# A large model gets fewer points and rows, and no search for conserved totals.
_SAMPLED_STATES, _MOST_NUMBERS, _MOST_STATES_WITH_LAWS = 1024, 2**20, 200
_EPSILON = float(np.finfo(np.float32).eps)
# Rounding is looked into if a step is below this share of its state, or below the
# second share in a long run, where a slow approach to rest can stall.
_SMALL_STEP, _SLOW_STEP, _LONG_RUN = 256 * _EPSILON, 1e-3, 20_000
# It is reported if it takes this share of a state, or of how far the state moves.
_OF_THE_STATE, _OF_THE_MOVE = 1e-4, 0.01
_TOTAL_MOVED = 0.01


class _Tally(NamedTuple):
    first: Named
    x: Named
    drift: Named
    defect: Named  # the sum of what each step adds beyond drift * dt
    rounded: Named  # the sum of what float32 would round away
    moved: Named  # the furthest from the start


class _Auditor(NamedTuple):
    """The kernel's recorder."""

    memory: Memory
    statistics: tuple[Statistic, ...]

    def _drift(self, state: State) -> Named:
        memory = self.memory
        past = memory.peek(state.record, state.n, state.x)
        terms = memory.call(
            memory.eq.terms, memory.instant(state.n), state.x, past, memory.p
        )
        return {s: memory.on_lanes(total(terms[s]), s) for s in terms}

    def start(self, state: State) -> _Tally:
        zeros = {name: jnp.zeros_like(value) for name, value in state.x.items()}
        return _Tally(state.x, state.x, self._drift(state), zeros, zeros, zeros)

    def after_step(self, tally: _Tally, state: State) -> _Tally:
        defect, rounded, moved = {}, {}, {}
        for name, new in state.x.items():
            step, old = new - tally.x[name], _as_float32(tally.x[name])
            defect[name] = (
                tally.defect[name] + step - tally.drift[name] * self.memory.plan.dt
            )
            rounded[name] = tally.rounded[name] + step - (_as_float32(old + step) - old)
            moved[name] = jnp.maximum(
                tally.moved[name], jnp.abs(new - tally.first[name])
            )
        return _Tally(tally.first, state.x, self._drift(state), defect, rounded, moved)

    def after_block(self, tally: _Tally) -> _Tally:
        return tally

    def at_stop(self, state: State, tally: _Tally) -> tuple[State, _Tally, Named]:
        change = {name: tally.x[name] - tally.first[name] for name in tally.x}
        parts = tally.defect, tally.rounded, tally.moved, change
        rows = [part[name] for part in parts for name in self.memory.eq.states]
        return (
            state,
            tally,
            {s.name: row for s, row in zip(self.statistics, rows, strict=True)},
        )

    def finish(self, state: State, tally: _Tally, steps: Array) -> Named:
        return {}


def _as_float32(value: Array) -> Array:
    return lax.reduce_precision(value, exponent_bits=8, mantissa_bits=23)


class _Audit(NamedTuple):
    """Each is over (time, point, path, state)."""

    defect: Floats
    rounded: Floats
    moved: Floats
    change: Floats


def audit(
    run: Run, values: Values, statistics: tuple[Statistic, ...] | None = None
) -> None:
    """Warn if float32 stalls a state, or the scheme moves a conserved total.

    A few paths are run in float64, and only where either is possible. The results
    show `statistics`, or else every state.
    """
    eq = run.model.equations
    if eq.is_interrupted:
        return  # its steps are not the scheme's alone, so their defects tell nothing
    points = some_points(values, min(max(_SAMPLED_STATES // eq.size, 2), _POINTS))
    may_stall = run.precision == "float32" and _has_small_steps(run, points)
    if not may_stall and SCHEMES[run.scheme].keeps_totals:
        return
    start, laws = _start(run, points), np.zeros((1, 0, 0))
    if not SCHEMES[run.scheme].keeps_totals and eq.size <= _MOST_STATES_WITH_LAWS:
        laws = _laws(run, points, start)
    if not may_stall and not laws.any():
        return
    found, watched = _run_again(run, points), eq.states
    if statistics is not None:
        uses = [eq.trace(s.of, s.name).outputs for s in statistics if s.of]
        watched = names(eq.expand(frozenset().union(*uses)), "x")
    watched = elements.elements_of(eq, watched)
    faults = [
        _stall(run, found, start, watched) if may_stall else None,
        _moved_total(run, found, start, laws) if laws.any() else None,
    ]
    for point, fault in filter(None, faults):
        where = ", ".join(
            f"{name} = {column[point]:g}" for name, column in points.items()
        )
        warn(f"at {where}, {fault}" if where else fault)


def _start(run: Run, points: Values) -> Floats:
    """Over (point, element)."""
    eq, count = run.model.equations, len(next(iter(points.values()), [0]))
    x = on_host(frozen.Start(eq), np.zeros(count), {**run.model.parameters, **points})
    return np.concatenate([x[state].reshape(-1, count) for state in eq.states]).T


def _laws(run: Run, points: Values, start: Floats) -> Floats:
    if not elements.can_be_written_out(run.model.equations):
        return np.zeros((1, 0, 0))
    eq = run.written_out("the search for totals").model.equations
    system = System.of(eq, {**run.model.parameters, **points})
    moving = ~system.mask(
        (
            *eq.renewed,
            *elements.elements_of(run.model.equations, run.model.equations.totals),
        )
    )
    laws: Floats = find_laws(
        system, typical_sizes(system, start), moving, with_noise=True
    ).all
    return laws


def _has_small_steps(run: Run, points: Values) -> bool:
    eq, start = run.model.equations, _start(run, points)
    # A state that starts at 0 may soon be small and moving others.
    least = np.abs(start).min(1, keepdims=True, where=start != 0, initial=np.inf)
    lifted = np.where(start == 0, np.nan_to_num(least, posinf=0), start)
    both = np.array([start, lifted]).transpose(2, 0, 1)
    ends = np.cumsum([math.prod(shape) for shape in eq.shapes.values()])
    parts = zip(eq.shapes.items(), np.split(both, ends[:-1]), strict=True)
    x = {state: part.reshape(*shape, *both.shape[1:]) for (state, shape), part in parts}
    p = {**run.model.parameters, **points}
    drift, noise = on_host(probes.MovesAt(eq), 0.0, x, x, p, lanes=2)
    share = _SLOW_STEP if run.steps > _LONG_RUN else _SMALL_STEP
    for state in eq.states:
        step = np.abs(drift[state]) * run.dt + noise[state] * run.dt**0.5
        if np.any((step > 0) & (step < share * np.abs(x[state]))):
            return True
    return False


def _run_again(run: Run, points: Values) -> _Audit:
    eq, count = run.model.equations, len(next(iter(points.values()), [0]))
    curves = tuple(
        Statistic(f"{part} {state}", CURVE, None, axes)
        for part in _Audit._fields
        for state, axes in eq.axes.items()
    )
    paths = min(run.paths, _PATHS) if eq.is_random else 1
    rows = max(min(_ROWS, _MOST_NUMBERS // (eq.size * count * paths)), 1)
    with host():
        exact = replace(run, precision="float64", burn=0)
        again = Pass.of(
            exact, curves, points, math.ceil(run.steps / rows), Method(_Auditor)
        )
        lanes = Lanes(points, range(paths), Tile(count, paths))
        columns = measure(again, lanes, Control()).values
    flat = [
        columns[s.name].reshape(len(columns[s.name]), -1, count, paths) for s in curves
    ]
    table = np.moveaxis(np.concatenate(flat, 1), 1, -1)
    finite = np.nan_to_num(table, posinf=0, neginf=0)
    return _Audit(*np.split(finite, len(_Audit._fields), -1))


def _stall(
    run: Run, found: _Audit, start: Floats, watched: tuple[str, ...]
) -> tuple[int, str] | None:
    lost, moved = np.abs(found.rounded[-1]), found.moved[-1]
    size = np.abs(start)[:, None] + moved
    shown = np.isin(run.model.equations.elements, watched)
    matters = (lost > _OF_THE_STATE * size) | (shown & (lost > _OF_THE_MOVE * moved))
    matters &= lost > 4 * _EPSILON * size
    if not matters.any():
        return None
    point, _, index = worst = tuple(np.argwhere(matters)[0])
    return point, (
        f"dt = {run.dt:g} is too small to move {run.model.equations.elements[index]} = "
        f"{start[point, index]:.6g} in float32: its steps are lost to rounding, by "
        f"about {lost[worst]:.2g} in a change of {moved[worst]:.2g}. "
        "Use precision float64, or raise dt"
    )


def _moved_total(
    run: Run, found: _Audit, start: Floats, laws: Floats
) -> tuple[int, str] | None:
    laws = np.array([_simplest(each) for each in laws])
    size = np.matvec(np.abs(laws), np.abs(start))[:, None]
    size = np.where(size > 0, size, np.matvec(np.abs(laws)[:, None], found.moved[-1]))
    shares = np.abs(np.matvec(laws[:, None], found.defect)) / np.where(
        size > 0, size, 1
    )
    if not run.model.equations.reads:
        # The samples that found a law may have missed a brief pulse that breaks it.
        by_drift = np.abs(np.matvec(laws[:, None], found.change - found.defect))
        shares *= (by_drift <= _TOTAL_MOVED / 10 * size * (1 + shares)).all(0)
    _, point, _, law = np.unravel_index(np.argmax(shares), shares.shape)
    if shares.max() < _TOTAL_MOVED:
        return None
    terms = [
        state if weight == 1 else f"{weight:.4g}*{state}"
        for state, weight in zip(
            run.model.equations.elements, laws[point, law].round(9), strict=True
        )
        if weight
    ]
    return int(point), (
        f"the model conserves the total of {shorten(' + '.join(terms))}, but the "
        f"scheme {run.scheme} moves it by {shares.max():.1%} at dt = {run.dt:g}. "
        "Use a smaller dt, or euler, heun or milstein, which keep it exactly"
    )


def _simplest(laws: Floats) -> Floats:
    """The same laws in reduced echelon form, so that each names few states."""
    laws = laws.copy()
    unit = np.abs(laws).max(0)
    for row in np.flatnonzero(laws.any(1)):
        sizes = np.abs(laws[row]) / np.where(unit > 0, unit, 1)
        pivot = np.argmax(sizes > 0.1 * sizes.max())
        law = laws[row] / laws[row, pivot]
        laws -= np.outer(laws[:, pivot], law)
        laws[row] = law
    return laws
