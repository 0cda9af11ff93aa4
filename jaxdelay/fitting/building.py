"""From what a caller gives a fit to its problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import pandas as pd

from jaxdelay.arrays.devices import precision
from jaxdelay.core.noise import seed_words
from jaxdelay.engines import FUSED, XLA, Offer, choose_engine, refusal
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.fitting import frames, inputs
from jaxdelay.fitting.changes import find_intervals
from jaxdelay.fitting.exact_rows import pinned_steps
from jaxdelay.fitting.methods import filter_problem, transition_problem
from jaxdelay.fitting.observations import Observed, compile_observations, dependence
from jaxdelay.fitting.problem import TRANSITION, Problem
from jaxdelay.fitting.rows import places_of, read_rows
from jaxdelay.fitting.space import Bounds
from jaxdelay.fitting.spacing import spacing_doubts
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.options import OVERRIDES
from jaxdelay.run.resolve import Run, as_definition, positive, prepare, resolve

_WITHOUT = ("t_end", "paths", "save_every", "burn_in")  # options of other jobs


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
        problem = filter_problem(
            replace(run, scheme="euler"), axes, observed, intervals, start
        )
    elif exact:
        if options.get("scheme") not in (None, "euler"):
            warn(
                "the transition likelihood steps by euler; "
                f"the scheme {run.scheme} is not used"
            )
        problem = transition_problem(run, axes, observed, rows, start)
    else:
        intervals = find_intervals(rows, observed, start, dt)
        problem = filter_problem(run, axes, observed, intervals, start)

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
