"""Why a path diverged: which expression, when, and what helps."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.core import frozen
from jaxdelay.core.delays import Function, Read
from jaxdelay.core.lanes import host, on_host
from jaxdelay.core.loop import State
from jaxdelay.core.memory import Memory
from jaxdelay.core.model import derive
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.types import Floats, Named, Tree, Values
from jaxdelay.ensemble.kernel import Tile
from jaxdelay.ensemble.passes import Control, Pass
from jaxdelay.ensemble.statistics import Statistic
from jaxdelay.errors import shorten
from jaxdelay.language.formula import Formula
from jaxdelay.language.spelling import first_undefined
from jaxdelay.run.kernel_mass import kernel_fault
from jaxdelay.run.resolve import Run
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import System

_PATHS = 128
_MOST_WORK = 2e8  # path-steps to spend on finding a path that diverges
_MOST_FINE_STEPS = 5e6  # to spend on trying a shorter step
_VIOLENT = 0.5  # a step that changes a state by this share of it
_CALM_STEPS = 8  # after so many others, a violent step counts as a new onset
_HUGE = 1e8  # times the largest state at the start


class _Moment(NamedTuple):
    n: Array  # the step, or -1 if this has not happened
    x: Named
    past: Named


class _Story(NamedTuple):
    """What happened on each path, up to its last finite step."""

    last: _Moment
    onset: _Moment  # before the latest run of violent steps
    after_onset: _Moment
    bad_signal: _Moment  # when a recorded signal was first not finite
    calm: Array  # the steps since a violent one


def _any(masks: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, masks, jnp.bool_(False))


def _where(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class _Witness(NamedTuple):
    """The kernel's watcher."""

    memory: Memory
    statistics: tuple[Statistic, ...]

    def _moment(self, state: State) -> _Moment:
        moment = _Moment(
            state.n, state.x, self.memory.peek(state.record, state.n, state.x)
        )
        result: _Moment = jax.tree.map(
            lambda v: jnp.broadcast_to(v, self.memory.shape), moment
        )
        return result

    def _signal_is_bad(self, state: State) -> Array:
        signals = self.memory.signals(self.memory.instant(state.n), state.x)
        return _any(~jnp.isfinite(signal) for signal in signals)

    def start(self, state: State) -> _Story:
        now = self._moment(state)
        never = now._replace(n=jnp.full_like(now.n, -1))
        bad_signal = _where(self._signal_is_bad(state), now, never)
        return _Story(now, never, never, bad_signal, jnp.full_like(now.n, _CALM_STEPS))

    def after_step(self, story: _Story, state: State) -> _Story:
        now, old = self._moment(state), story.last.x
        violent = _any(
            (old[s] != 0) & (jnp.abs(now.x[s] - old[s]) > _VIOLENT * jnp.abs(old[s]))
            for s in old
        )
        begins = violent & (story.calm >= _CALM_STEPS)
        first_bad = self._signal_is_bad(state) & (story.bad_signal.n < 0)
        longer = _Story(
            last=now,
            onset=_where(begins, story.last, story.onset),
            after_onset=_where(begins, now, story.after_onset),
            bad_signal=_where(first_bad, now, story.bad_signal),
            calm=jnp.where(violent, 0, story.calm + 1),
        )
        result: _Story = _where(state.diverged(), story, longer)
        return result

    def after_block(self, story: _Story) -> _Story:
        return story

    def at_stop(self, state: State, story: _Story) -> tuple[State, _Story, Named]:
        return state, story, {}

    def finish(self, state: State, story: _Story, steps: Array) -> Named:
        return {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(story))}


def why_diverged(
    run: Run,
    point: dict[str, float],
    first_path: int = 0,
    increments: Values | None = None,
) -> str | None:
    """The cause on the first diverging path from `first_path` on, if one is soon found."""
    run = replace(run, burn=0)
    values = {name: np.array([value]) for name, value in point.items()}
    again = Pass.of(run, (), values, watcher=_Witness)
    count = run.paths if run.model.noises else first_path + 1
    tile = Tile(1, min(count - first_path, _PATHS))
    for first in range(first_path, count, tile.paths):
        paths = range(first, min(first + tile.paths, count))
        columns = again.measure(values, paths, tile, Control(), increments)
        if columns["diverged"].any():
            story = _story(run, columns, int(np.argmax(columns["diverged"][0])))
            with host(), np.errstate(all="ignore"):
                return _cause(run, story, {**run.model.parameters, **point})
        if (paths.stop - first_path) * again.cost > _MOST_WORK:
            break
    return None


def _story(run: Run, columns: dict[str, Floats], path: int) -> _Story:
    eq = run.model._equations
    zero: Tree = 0
    reads = [read.name for read in eq.reads]
    blanks: Tree = [dict.fromkeys(names, zero) for names in (eq.states, reads)]
    blank = _Moment(zero, *blanks)
    zeros, shape = jax.tree.flatten(_Story(blank, blank, blank, blank, zero))
    leaves = [columns[str(place)][0, path] for place in range(len(zeros))]
    story: _Story = jax.tree.unflatten(shape, leaves)
    return story


def _cause(run: Run, story: _Story, p: Values) -> str:
    """The earliest link of the chain comes first."""
    for finder in (_stiffness, _bad_read, _growth, _bad_coefficient):
        if cause := finder(run, story, p):
            return cause
    return _within_a_step(run, story, p)


def _when(run: Run, moment: _Moment) -> float:
    return run.time(int(moment.n))


def _stiffness(run: Run, story: _Story, p: Values) -> str | None:
    """A decaying mode that the step makes grow, where the violent steps began."""
    if story.calm >= _CALM_STEPS or SCHEMES[run.scheme].splits_losses:
        return None
    eq, system = run.model._equations, System.of(run.model._equations, p)
    for moment in (story.onset, story.after_onset):
        x = np.array([[moment.x[state] for state in eq.states]], float)
        jacobian = finite(system.slopes(x, _when(run, moment)).by_present[0])
        rates, modes = np.linalg.eig(jacobian)
        unstable = (rates.real < 0) & (np.abs(1 + run.dt * rates) > 1)
        if unstable.any():
            mode = np.argmax(np.abs(rates) * unstable)
            share = np.abs(modes[:, mode] * np.linalg.pinv(modes)[mode])
            limit = -rates[mode].real / np.abs(rates[mode]) ** 2
            return (
                f"The model is stiff: at t = {_when(run, moment):g}, "
                f"d{eq.states[np.argmax(share)]} has a rate of {abs(rates[mode]):.3g}, "
                f"which makes steps of dt = {run.dt:g} unstable. "
                f"Try a smaller dt, below {limit:.2g}"
            )
    return None


def _bad_read(run: Run, story: _Story, p: Values) -> str | None:
    eq, last = run.model._equations, story.last
    for read in eq.reads:
        if np.isfinite(last.past[read.name]):
            continue
        t = _when(run, last)
        if cause := _bad_delay(run, read, t, last.x, p):
            return cause
        if story.bad_signal.n >= 0:
            if _is_huge(run, story, p):
                return None
            args = (_when(run, story.bad_signal), story.bad_signal.x, p)
            return _undefined(run, read.signals[0], read.name, args)
        if eq.weighs_the_lag(read) and (fault := kernel_fault(run, read, t, last.x, p)):
            return fault[0].upper() + fault[1:]
        if not _is_huge(run, story, p):
            return (
                f"At t = {t:g}, {read.name} is undefined. Check its integrand, and that "
                "the history is defined as far back as it reads"
            )
    return None


def _bad_delay(run: Run, read: Read, t: float, x: Values, p: Values) -> str | None:
    bounds = [float(on_host(bound, t, x, p)) for bound in read.bounds]
    if not 0 <= bounds[0] <= bounds[-1]:
        shown = " to ".join(f"{bound:.3g}" for bound in bounds)
        return f"At t = {t:g}, the delay {read.name} is {shown}, so it reads the future"
    if run.max_delay is not None and bounds[-1] > run.max_delay:
        return (
            f"At t = {t:g}, the delay {read.name} is {bounds[-1]:.3g}, and passes "
            f"max_delay = {run.max_delay:g}. Raise max_delay"
        )
    return None


def _is_huge(run: Run, story: _Story, p: Values) -> bool:
    start = np.abs(System.of(run.model._equations, p).start()).max() or 1
    return bool(max(map(abs, story.last.x.values())) > _HUGE * start)


def _growth(run: Run, story: _Story, p: Values) -> str | None:
    if not _is_huge(run, story, p):
        return None
    eq, onset = run.model._equations, story.onset
    state = max(story.last.x, key=lambda name: float(abs(story.last.x[name])))
    fact = (
        f"{state} grows without bound, and overflows at t = {_when(run, story.last):g}"
    )
    if story.calm < _CALM_STEPS:
        t = _when(run, onset)
        drift, diffusion = frozen.coefficients(
            eq, t, dict(onset.x), dict(onset.past), p
        )
        for name in eq.states:
            kick = (
                sum(abs(c[name]) for c in diffusion.values() if name in c) * run.dt**0.5
            )
            if kick > max(
                abs(drift[name]) * run.dt, _VIOLENT / 5 * abs(onset.x[name]) or np.inf
            ):
                return (
                    f"{fact}: from t = {t:g}, the noise of {name} is too large for the "
                    f"step. {_for_negative_values(run)}"
                )
    if finer := _step_that_stays_finite(run, story, p):
        return (
            f"{fact}, but not with dt = {finer:g}: steps of {run.dt:g} overshoot, or "
            "make a cycle grow. Try a smaller dt, or the scheme heun for cycles"
        )
    wider = ", or use precision float64" if run.precision == "float32" else ""
    return (
        f"{fact}. If the equations do that, no dt helps: check the signs in d{state}, "
        f"or shorten t_end{wider}"
    )


def _step_that_stays_finite(run: Run, story: _Story, p: Values) -> float | None:
    """A much shorter step, if with it a path gets well past the time of the overflow."""
    steps = int(story.last.n) * 5 // 4 + 2
    eq = run.model._equations
    # The cost of a summed window grows as the square of the factor.
    factors = (10,) if any(map(eq.is_summed, eq.reads)) else (1000, 100, 10)
    factor = next((f for f in factors if f * steps <= _MOST_FINE_STEPS), None)
    if factor is None:
        return None
    fine = replace(run, model=derive(run.model, p), steps=steps).finer(factor)
    measured = Pass.of(fine, ()).measure({}, range(1), Tile(1, 1), Control())
    return None if measured["diverged"].any() else fine.dt


def _bad_coefficient(
    run: Run, story: _Story, p: Values, x: Values | None = None
) -> str | None:
    eq, last = run.model._equations, story.last
    args = (_when(run, last), x or dict(last.x), dict(last.past), p)
    args = jax.tree.map(np.dtype(run.precision).type, args)  # which decides overflow
    drift, diffusion = frozen.coefficients(eq, *args)
    for state in eq.states:
        if not np.isfinite(drift[state]):
            return _undefined(run, eq.drift, f"d{state}", args)
        if eq.diffusion and not all(
            np.isfinite(c.get(state, 0)) for c in diffusion.values()
        ):
            return _undefined(run, eq.diffusion, f"the noise of {state}", args)
    return None


def _within_a_step(run: Run, story: _Story, p: Values) -> str:
    """Some schemes evaluate the equations at trial values, which may be negative."""
    eq, last = run.model._equations, story.last
    t = _when(run, last)
    drift, diffusion = frozen.coefficients(eq, t, dict(last.x), dict(last.past), p)
    for reach in (0, 1, 3, 7):  # in standard deviations
        kicks = {
            s: sum(abs(c.get(s, 0)) for c in diffusion.values()) for s in eq.states
        }
        trial = {
            s: last.x[s] + drift[s] * run.dt - reach * kicks[s] * run.dt**0.5
            for s in eq.states
        }
        if cause := _bad_coefficient(run, story, p, trial):
            return cause
    return f"The step from t = {t:g} gives no finite value. {_for_negative_values(run)}"


def _undefined(run: Run, function: Function, place: str, args: tuple[Tree, ...]) -> str:
    t, x = args[:2]
    found = first_undefined(function, *args) if isinstance(function, Formula) else None
    if found is None:
        negative = [f"{state} = {value:.3g}" for state, value in x.items() if value < 0]
        if not negative:
            return (
                f"At t = {t:g}, {place} is undefined or infinite. Guard it with where"
            )
        return (
            f"At t = {t:g}, {place} is undefined, with {shorten(', '.join(negative))}. "
            f"Guard any root or logarithm with a maximum. {_for_negative_values(run)}"
        )
    operand, value = found.operands[-1 if found.op == "/" else 0]
    fact = f"At t = {t:g}, {shorten(found.text)} in {place} is undefined, since {shorten(operand)} = {value:.3g}"
    if found.op in ("sqrt", "^", "log") and value < 0:
        floor = "0" if found.op != "log" else "1e-300"
        return f"{fact}. Write max({shorten(operand)}, {floor}) there. {_for_negative_values(run)}"
    if value == 0:
        return f"{fact}. Guard it, as in where({shorten(operand)} > 0, ..., 0); no dt helps"
    return (
        f"{fact.replace('is undefined', 'overflows')}. Bound it with min, or rewrite it"
    )


def _for_negative_values(run: Run) -> str:
    if run.scheme == "positive":
        return f"A smaller dt than {run.dt:g} may help"
    return "If the states cannot be negative, the scheme positive keeps them so"
