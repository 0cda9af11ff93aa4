"""Why a path diverged: which expression, when, and what helps."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.host import host, on_host
from jaxdelay.arrays.types import Values
from jaxdelay.core import elements, frozen
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import Key, element_names
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes, measure
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import RecorderFactory
from jaxdelay.ensemble.review.first_loss import FirstLoss, account_of
from jaxdelay.ensemble.review.undefined import for_negative_values, undefined
from jaxdelay.ensemble.review.witness import (
    CALM_STEPS,
    VIOLENT,
    Moment,
    Story,
    Witness,
    story_of,
)
from jaxdelay.run.kernel_mass import kernel_fault
from jaxdelay.run.resolve import Run
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import System

_PATHS = 128
_MOST_WORK = 2e8  # path-steps to spend on finding a path that diverges
_MOST_FINE_STEPS = 5e6  # to spend on trying a shorter step
_RARE_KICK = 5  # standard deviations
_TRIAL_KICKS = (0, 1, 3, 7)  # the same; no draw is beyond the last
_HUGE = 1e8  # times the largest state at the start


def why_diverged(
    run: Run,
    point: dict[str, float],
    first_path: int = 0,
    increments: Values | None = None,
) -> str | None:
    """The cause on the first path from `first_path` that diverges, if soon found."""
    run, p = replace(run, burn=0), {**run.model.parameters, **point}
    eq, account = run.model.equations, None
    if eq.is_interrupted or SCHEMES[run.scheme].is_implicit:
        if lost := _lost_path(run, point, first_path, increments, FirstLoss):
            account = account_of(run, *lost)
        if account is None or account.is_the_cause:
            return account and account.words
    if not elements.can_be_written_out(eq):
        return account and account.words
    increments = increments and _by_element(run, increments)
    run = run.written_out("the search for a cause")
    if not (lost := _lost_path(run, point, first_path, increments, Witness)):
        return None
    story = story_of(run, *lost)
    with host(), np.errstate(all="ignore"):
        cause = _cause(run, story, p)
        return cause or (account.words if account else _within_a_step(run, story, p))


def _lost_path(
    run: Run,
    point: dict[str, float],
    first_path: int,
    increments: Values | None,
    recorder: RecorderFactory,
) -> tuple[Values, int] | None:
    """What a recorder tells of some paths, and the first of them that diverges."""
    values = {name: np.array([value]) for name, value in point.items()}
    again = Pass.of(run, (), values, method=Method(recorder))
    count = run.paths if run.model.is_random else first_path + 1
    tile = Tile(1, min(count - first_path, _PATHS))
    for first in range(first_path, count, tile.paths):
        paths = range(first, min(first + tile.paths, count))
        measured = measure(again, Lanes(values, paths, tile), Control(), increments)
        if measured.diverged.any():
            return measured.values, int(np.argmax(measured.diverged[0]))
        if (paths.stop - first_path) * again.cost > _MOST_WORK:
            break
    return None


def _by_element(run: Run, increments: Values) -> Values:
    apart: Values = {}
    for noise, dW in increments.items():
        axes = run.model.equations.noise_axes(noise)
        names = element_names(Key.of(noise).name, axes) if axes else [noise]
        columns = np.moveaxis(dW.reshape(*dW.shape[:2], -1), -1, 0)
        apart |= dict(zip(names, columns, strict=True))
    return apart


def _cause(run: Run, story: Story, p: Values) -> str | None:
    """The earliest link of the chain comes first."""
    for finder in (_unsolved_renewal, _stiffness, _bad_read, _growth, _bad_coefficient):
        if cause := finder(run, story, p):
            return cause
    return None


def _when(run: Run, moment: Moment) -> float:
    return run.time(int(moment.n))


def _unsolved_renewal(run: Run, story: Story, p: Values) -> str | None:
    eq = run.model.equations
    if not eq.renewed or _is_huge(run, story, p) or _bad_coefficient(run, story, p):
        return None
    return (
        f"After t = {_when(run, story.last):g}, the definition of {eq.renewed[0]} is "
        "undefined, or feeds on its own value within one step so strongly that it "
        f"cannot be solved. Try a smaller dt than {run.dt:g}"
    )


def _stiffness(run: Run, story: Story, p: Values) -> str | None:
    """A decaying mode that the step makes grow, where the violent steps began."""
    scheme = SCHEMES[run.scheme]
    if story.calm >= CALM_STEPS or scheme.splits_losses or scheme.is_implicit:
        return None
    eq, system = run.model.equations, System.of(run.model.equations, p)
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
                f"Try a smaller dt, below {limit:.2g}, or the scheme implicit"
            )
    return None


def _bad_read(run: Run, story: Story, p: Values) -> str | None:
    eq, last = run.model.equations, story.last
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
            return undefined(run, read.signals[0], read.name, args)
        if eq.weighs_the_lag(read) and (fault := kernel_fault(run, read, t, last.x, p)):
            return fault[0].upper() + fault[1:]
        if not _is_huge(run, story, p):
            return (
                f"At t = {t:g}, {read.name} is undefined. Check its integrand, and "
                "that the history is defined as far back as it reads"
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


def _is_huge(run: Run, story: Story, p: Values) -> bool:
    start = np.abs(System.of(run.model.equations, p).start()).max() or 1
    return bool(max(map(abs, story.last.x.values())) > _HUGE * start)


def _growth(run: Run, story: Story, p: Values) -> str | None:
    """An overflow: by the noise, by the step, or by the equations themselves."""
    if not _is_huge(run, story, p):
        return None
    state = max(story.last.x, key=lambda name: float(abs(story.last.x[name])))
    when = _when(run, story.last)
    fact = f"{state} grows without bound, and overflows at t = {when:g}"
    if kicked := _kicked_state(run, story, p):
        return (
            f"{fact}: from t = {_when(run, story.onset):g}, the noise of {kicked} is "
            f"too large for the step. {for_negative_values(run)}"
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


class _Move(NamedTuple):
    """A state's step."""

    by_drift: float
    by_noise: float  # about its standard deviation


def _moves(run: Run, moment: Moment, p: Values) -> dict[str, _Move]:
    eq, t = run.model.equations, _when(run, moment)
    drift, diffusion = frozen.coefficients(eq, t, moment.x, moment.past, p)
    moves = {}
    for state in eq.states:
        noise = sum(abs(column.get(state, 0)) for column in diffusion.values())
        moves[state] = _Move(drift[state] * run.dt, noise * run.dt**0.5)
    return moves


def _kicked_state(run: Run, story: Story, p: Values) -> str | None:
    """A state whose noise could make a violent step, where those began."""
    if story.calm >= CALM_STEPS:
        return None
    for state, move in _moves(run, story.onset, p).items():
        violent = VIOLENT * abs(story.onset.x[state])
        is_within_reach = 0 < violent < _RARE_KICK * move.by_noise
        if is_within_reach and move.by_noise > abs(move.by_drift):
            return state
    return None


def _step_that_stays_finite(run: Run, story: Story, p: Values) -> float | None:
    """A much shorter step, if it takes a path well past the time of the overflow."""
    steps = int(story.last.n) * 5 // 4 + 2
    eq = run.model.equations
    # The cost of a summed window grows as the square of the factor.
    factors = (10,) if eq.has_sums else (1000, 100, 10)
    factor = next((f for f in factors if f * steps <= _MOST_FINE_STEPS), None)
    if factor is None:
        return None
    fine = replace(run, model=replace(run.model, parameters=p), steps=steps).finer(
        factor
    )
    measured = measure(Pass.of(fine, ()), Lanes({}, range(1), Tile(1, 1)), Control())
    return None if measured.diverged.any() else fine.dt


def _bad_coefficient(
    run: Run, story: Story, p: Values, x: Values | None = None
) -> str | None:
    eq, last = run.model.equations, story.last
    args = (_when(run, last), x or dict(last.x), dict(last.past), p)
    args = jax.tree.map(np.dtype(run.precision).type, args)  # which decides overflow
    drift, diffusion = frozen.coefficients(eq, *args)
    for state in eq.states:
        if not np.isfinite(drift[state]):
            return undefined(run, eq.drift, f"d{state}", args)
        if eq.diffusion and not all(
            np.isfinite(c.get(state, 0)) for c in diffusion.values()
        ):
            return undefined(run, eq.diffusion, f"the noise of {state}", args)
    return None


def _within_a_step(run: Run, story: Story, p: Values) -> str:
    """Some schemes evaluate the equations at trial values, which may be negative."""
    last, moves = story.last, _moves(run, story.last, p)
    t = _when(run, last)
    for reach in _TRIAL_KICKS:
        trial = {
            state: last.x[state] + move.by_drift - reach * move.by_noise
            for state, move in moves.items()
        }
        if cause := _bad_coefficient(run, story, p, trial):
            return cause
    return f"The step from t = {t:g} gives no finite value. {for_negative_values(run)}"
