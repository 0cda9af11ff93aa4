"""A model, data and free parameters, checked once and ready to evaluate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.host import on_host
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.core.noise import seed_words
from jaxdelay.core.plan import Plan
from jaxdelay.core.uses import names
from jaxdelay.engines import FUSED, XLA, Offer, choose_engine, current_engine, refusal
from jaxdelay.engines.fused.idioms import LaneIdioms
from jaxdelay.ensemble.invasion.rate import drawn_in_the_dynamics
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.fitting import frames, inputs
from jaxdelay.fitting.arrays import Floats, Words
from jaxdelay.fitting.changes import Intervals, Unscored, find_intervals
from jaxdelay.fitting.exact_rows import pinned_steps, prepare_transitions
from jaxdelay.fitting.observations import Observed, compile_observations, dependence
from jaxdelay.fitting.particles import Filter, Filtered, Schedule, schedule
from jaxdelay.fitting.rows import Rows, places_of, read_rows
from jaxdelay.fitting.space import Axis, Bounds
from jaxdelay.fitting.spacing import spacing_doubts
from jaxdelay.fitting.transitions import Predicted, TransitionLikelihood, Transitions
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import without_idle_totals
from jaxdelay.options import OVERRIDES
from jaxdelay.run import advice, probes
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run, as_definition, positive, prepare, resolve
from jaxdelay.run.series_reach import check_series
from jaxdelay.workers.threads import cores

TRANSITION = "transition likelihood"
FILTER = "particle filter"
NOISE_FREE = "noise-free likelihood"

_WITHOUT = ("t_end", "paths", "save_every", "burn_in")  # options of other jobs
_COPIES = 12  # of a particle that a fit may hold at once, over its threads
_MOST_BYTES = 2**36
_LONGEST_BLOCK = 9  # steps whose noise is drawn at once; more would leave the cache

Evaluation = Filtered | Predicted


@dataclass(frozen=True)
class Problem:
    run: Run
    method: str
    axes: tuple[Axis, ...]
    observed: Observed
    rows: Rows  # those that the likelihood scores
    t0: float
    kernel: Filter | TransitionLikelihood
    data: Schedule | Transitions  # the rows, as the kernel takes them
    notes: tuple[str, ...] = ()  # how the data were used
    doubts: tuple[str, ...] = ()  # the warnings raised about the data
    unscored: tuple[Unscored, ...] = ()
    history_columns: Mapping[str, str] = field(default_factory=dict)  # by state

    @property
    def plan(self) -> Plan:
        return self.kernel.plan

    @property
    def particles(self) -> int | None:
        if isinstance(self.kernel, Filter) and self.method == FILTER:
            return self.kernel.particles
        return None

    def with_particles(self, count: int) -> "Problem":
        if not isinstance(self.kernel, Filter) or self.method != FILTER:
            return self
        needed = _COPIES * count * self.plan.bytes_per_lane
        if needed > min(free_memory(), _MOST_BYTES):
            raise JaxdelayError(
                f"{count:,} particles, each with its history, do not fit in memory; "
                "use fewer"
            )
        return replace(self, kernel=replace(self.kernel, particles=count))

    def on_every_core(self) -> "Problem":
        """For one evaluation at a time. A fit has a thread on each core instead."""
        if not isinstance(self.plan.idioms, LaneIdioms):
            return self
        plan = replace(self.plan, idioms=LaneIdioms(cores()))
        return replace(self, kernel=replace(self.kernel, plan=plan))

    def with_precision(self, precision: str) -> "Problem":
        plan = replace(self.plan, precision=precision)
        return replace(self, kernel=replace(self.kernel, plan=plan))

    def values_at(self, z: Floats) -> dict[str, float]:
        """The free parameters at a point of the search."""
        pairs = zip(self.axes, z, strict=True)
        return {axis.name: axis.reachable_value(place) for axis, place in pairs}

    def arguments(
        self, values: Mapping[str, ArrayLike], words: Words | Array
    ) -> tuple[object, ...]:
        """The kernel's arguments. `values` replaces parameters or starting states."""
        model, dtype = self.run.model, self.plan.dtype
        p: dict[str, ArrayLike] = dict(model.parameters)
        for name, value in values.items():
            p[inputs.parameter_of(model, name)] = value
        for name, value in p.items():
            if not isinstance(value, Array):
                p[name] = np.asarray(value, dtype)
        data = jax.tree.map(
            lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else np.int32),
            self.data,
        )
        return (p, data) if self.method == TRANSITION else (p, words, data)

    def evaluate(self, values: Mapping[str, float], words: Words) -> Evaluation:
        with precision(self.plan.precision):
            arguments = self.arguments(values, words)
            result: Evaluation = current_engine().run(
                self.kernel, *arguments, one_loop=False
            )
        return result


def build_problem(
    given: Model | Definition | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    free: Sequence[str],
    bounds: Bounds | None,
    t0: float | None,
    options: Mapping[str, object],
    following: bool = False,
) -> Problem:
    """For `following` the states, exact observations get a filter too."""
    data = frames.checked_frame(data)
    times = frames.times_of(data)
    start = frames.start_time(times, t0)

    params, history = options.get("params"), options.get("history")
    model = inputs.with_observation_parameters(as_definition(given), observe, params)
    from_data = inputs.histories_from_data(model, data, history, start)
    columns = {}
    if from_data and isinstance(history, Mapping):
        columns = {s: str(frames.find_column(data, history[s])) for s in from_data}
        options = {**options, "history": {**history, **from_data}}
    model = prepare(model, options, _WITHOUT)
    given_dt = options.get("dt")
    dt = positive("dt", model.run.get("dt") if given_dt is None else given_dt)
    if places_of(times, start, dt)[0] < 0 and not from_data:
        remedy = "Give an earlier t0" if t0 is None else "Leave those rows out"
        raise JaxdelayError(
            f"the data begin at {times[0]:g}, before the model's start at "
            f"t0 = {start:g}. {remedy}, or take the history from them: "
            'history={"STATE": "COLUMN"}'
        )

    model, axes = inputs.with_free(model, free, bounds)
    observed = compile_observations(model, observe, data)
    exact = _is_exact(observed)
    rows = read_rows(data, observed, start, dt, exact or not from_data)
    run = _resolve(observed.model, options, max(int(rows.steps[-1]), 1) * dt)
    if exact and following:
        intervals = pinned_steps(run, rows, start)
        problem = _filter_problem(
            replace(run, scheme="euler"), axes, observed, intervals, start
        )
    elif exact:
        if options.get("scheme") not in (None, "euler"):
            warn(
                "the transition likelihood steps by euler; "
                f"the scheme {run.scheme} is not used"
            )
        problem = _transition_problem(run, axes, observed, rows, start)
    else:
        intervals = find_intervals(rows, observed, start, dt)
        problem = _filter_problem(run, axes, observed, intervals, start)

    problem = _on_its_engine(problem)
    doubts = spacing_doubts(rows, observed, start)
    for doubt in doubts:
        warn(doubt)
    notes = list(problem.notes)
    if _reads_time(observed, with_history=not from_data):
        notes.append(_meaning_of_time(start))
    return replace(
        problem, notes=tuple(notes), doubts=tuple(doubts), history_columns=columns
    )


def _on_its_engine(problem: Problem) -> Problem:
    """The problem with the engine that moves its particles, and that in its run."""
    run = problem.run
    if problem.method == TRANSITION:
        if run.engine == FUSED:
            raise refusal("the transition likelihood of exact observations needs XLA")
        return replace(problem, run=replace(run, engine=XLA))

    offer = Offer.here(run.engine)
    plan = replace(problem.plan, idioms=offer.named(FUSED).idioms())
    fused = replace(problem, kernel=replace(problem.kernel, plan=plan))

    def rehearse() -> None:
        with precision(plan.precision):
            jax.eval_shape(fused.kernel, *fused.arguments({}, seed_words(0)))

    engine = choose_engine(run.engine, offer, rehearse)
    return replace(
        fused if engine == FUSED else problem, run=replace(run, engine=engine)
    )


def _is_exact(observed: Observed) -> bool:
    exact = [not observation.law for observation in observed.observations]
    if any(exact) and not all(exact):
        raise JaxdelayError(
            "exact and noisy observations cannot be mixed; "
            "give the exact ones a small normal(...) error"
        )
    return all(exact)


def _resolve(model: Definition, options: Mapping[str, object], t_end: float) -> Run:
    """The run that reaches the last row, whatever the model's own [run] table says."""
    defaults = {
        name: value for name, value in model.run.items() if name not in _WITHOUT
    }
    timeless = replace(model, run=defaults)
    rest = {name: value for name, value in options.items() if name not in OVERRIDES}
    return resolve(timeless, rest | {"t_end": t_end})


def _starting_parameters(run: Run, axes: Sequence[Axis]) -> dict[str, float]:
    p = dict(run.model.parameters)
    for axis in axes:
        p[inputs.parameter_of(run.model, axis.name)] = axis.value(axis.origin)
    return p


def _plan(run: Run, axes: tuple[Axis, ...]) -> Plan:
    """The search neither differentiates nor maps its kernel, so it may be faster."""
    idioms = current_engine().idioms(transformed=False)
    return replace(inputs.plan_for_bounds(run, axes), idioms=idioms)


def _transition_problem(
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


def _filter_problem(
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


def _reads_time(observed: Observed, with_history: bool) -> bool:
    structure = observed.model.equations.structure
    parts = [*structure.drift.values(), *structure.reads.values()]
    for column in structure.diffusion.values():
        parts.extend(column.values())
    parts.append(dependence(observed).inputs)
    if with_history:
        parts.append(structure.history)
    return any(("t", "") in uses for uses in parts)


def _meaning_of_time(t0: float) -> str:
    meaning = f"the model reads t, which is the time since its start at t0 = {t0:.12g}"
    if t0 == 0:
        return (
            f"{meaning}. That is the data's time, which for dates counts from "
            "the first row or `origin`"
        )
    sign = "+" if t0 > 0 else "-"
    return (
        f"{meaning}, and not the data's time. For the data's time, write "
        f"(t {sign} {abs(t0):.12g})"
    )
