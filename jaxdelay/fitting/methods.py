"""The problem of each method: the transition likelihood, and the filter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.core.plan import Plan
from jaxdelay.core.uses import names
from jaxdelay.engines import current_engine
from jaxdelay.ensemble.invasion.rate import drawn_in_the_dynamics
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.fitting import inputs
from jaxdelay.fitting.changes import Intervals
from jaxdelay.fitting.exact_rows import prepare_transitions
from jaxdelay.fitting.observations import Observed
from jaxdelay.fitting.particles import Filter, schedule
from jaxdelay.fitting.problem import FILTER, NOISE_FREE, TRANSITION, Problem
from jaxdelay.fitting.rows import Rows
from jaxdelay.fitting.space import Axis
from jaxdelay.fitting.transitions import TransitionLikelihood
from jaxdelay.model.demography import without_idle_totals
from jaxdelay.run import advice, probes
from jaxdelay.run.resolve import Run
from jaxdelay.run.series_reach import check_series

_LONGEST_BLOCK = 9  # steps whose noise is drawn at once; more would leave the cache


def _starting_parameters(run: Run, axes: Sequence[Axis]) -> dict[str, float]:
    p = dict(run.model.parameters)
    for axis in axes:
        p[inputs.parameter_of(run.model, axis.name)] = axis.value(axis.origin)
    return p


def _plan(run: Run, axes: tuple[Axis, ...]) -> Plan:
    """The search neither differentiates nor maps its kernel, so it may be faster."""
    idioms = current_engine().idioms(transformed=False)
    return replace(inputs.plan_for_bounds(run, axes), idioms=idioms)


def transition_problem(
    run: Run, axes: tuple[Axis, ...], observed: Observed, rows: Rows, t0: float
) -> Problem:
    eq = run.model.equations
    if cause := drawn_in_the_dynamics(run.model) or next(iter(eq.renewed), None):
        raise JaxdelayError(
            f"exact observations cannot follow {cause}, which is drawn or renewed. "
            'Give them a measurement error, as in "normal(I, 0.01)"'
        )
    if eq.events or eq.delayed_flows or eq.demography == COUNTS:
        raise JaxdelayError(
            "the likelihood of exact observations is Gaussian, so it cannot follow "
            "events, jumps, regimes, delayed flows or counts. Give the observations a "
            'law, as in "poisson(I)" or "normal(I, 0.01)"'
        )
    run = replace(run, model=without_idle_totals(run.model))
    by_element = run.written_out("the likelihood of exact observations")
    plan = replace(_plan(by_element, axes), scheme="euler", theta=0)
    p = _starting_parameters(run, axes)
    check_series(run, p)
    exact = prepare_transitions(plan, p, observed.observations, rows)
    states = tuple(observation.state for observation in exact.observations)
    return Problem(
        run=replace(run, scheme="euler"),
        method=TRANSITION,
        axes=axes,
        observed=observed._replace(observations=exact.observations),
        rows=exact.predicted,
        t0=t0,
        kernel=TransitionLikelihood(plan, states, exact.drivers),
        data=exact.transitions,
        notes=tuple(exact.notes),
    )


def filter_problem(
    run: Run,
    axes: tuple[Axis, ...],
    observed: Observed,
    intervals: Intervals,
    t0: float,
) -> Problem:
    plan, rows = _plan(run, axes), intervals.rows
    steps_between = int(np.median(np.diff(rows.steps, prepend=0)))
    kernel = Filter(
        plan=plan,
        observations=observed.observations,
        changes=tuple(change.function for change in observed.changes),
        change_texts=tuple(change.text for change in observed.changes),
        particles=1,
        block=min(max(steps_between, 1), _LONGEST_BLOCK),
    )
    noisy = _has_noise(plan, _starting_parameters(run, axes), run.t_end)
    advice.check_scheme(run)
    notes = [unscored.note for unscored in intervals.unscored]
    if rows.off_grid and run.model.equations.events:
        warn(
            f"rows lie between the steps of dt = {run.dt:g}, so they are interpolated "
            "across any event or jump in that step. Choose a dt that meets them"
        )
    if rows.off_grid:
        notes.append(
            f"rows lie between the steps of dt = {run.dt:g}, so the model is "
            "interpolated to their times"
        )
    return Problem(
        run=run,
        method=FILTER if noisy else NOISE_FREE,
        axes=axes,
        observed=observed,
        rows=rows,
        t0=t0,
        kernel=kernel,
        data=schedule(intervals),
        notes=tuple(notes),
        unscored=tuple(intervals.unscored),
    )


def _has_noise(plan: Plan, p: dict[str, float], t_end: float) -> bool:
    eq = plan.equations
    x = probes.random_states(eq, p, 1)
    times = np.linspace(0, t_end, probes.sample_count(eq))
    noise = on_host(probes.MovesAt(eq), times, x, x, p, lanes=1).noise
    # If the model switches on a state, the samples might miss where the noise is on.
    may_be_missed = bool(eq.noises and names(eq.structure.switches, "x"))
    is_drawn = bool(eq.supplies.draws or eq.chances)
    return is_drawn or may_be_missed or any(np.any(v != 0) for v in noise.values())
