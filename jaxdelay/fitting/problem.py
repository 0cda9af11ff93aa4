"""A model, data and free parameters, checked once and ready to evaluate."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxdelay.core import compiler
from jaxdelay.core.delays import ParameterNamed
from jaxdelay.core.lanes import on_host
from jaxdelay.core.model import Model, derive
from jaxdelay.core.plan import Plan
from jaxdelay.core.tracing import names
from jaxdelay.errors import JaxdelayError, finite, require_known, warn
from jaxdelay.fitting import observations as obs
from jaxdelay.fitting.exact_rows import prepare_transitions
from jaxdelay.fitting.particles import Filter
from jaxdelay.fitting.space import Axis, axis
from jaxdelay.fitting.transitions import TransitionLikelihood
from jaxdelay.options import OVERRIDES
from jaxdelay.run import advice, probes
from jaxdelay.run.planning import free_memory, plan_for
from jaxdelay.run.resolve import Run, as_model, positive, prepare, resolve

TRANSITION, FILTER, NOISE_FREE = (
    "transition likelihood",
    "particle filter",
    "noise-free likelihood",
)
_WITHOUT = ("t_end", "paths", "save_every", "burn_in")


@dataclass(frozen=True)
class Problem:
    run: Run
    plan: Plan
    method: str
    axes: tuple[Axis, ...]
    observations: tuple[obs.Observation, ...]
    rows: obs.Rows  # those that the likelihood scores
    t0: float
    notes: list[str]
    kernel: Any
    arrays: tuple[Any, ...]

    def parameters(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Every parameter of the equations. A state's name stands for its value at the start."""
        own = {
            start_name(k) if k in self.run.model.states else k: value
            for k, value in values.items()
        }
        return {**self.run.model.parameters, **own}

    def with_particles(self, count: int) -> "Problem":
        if self.method != FILTER:
            return self
        if 12 * count * self.plan.bytes_per_lane > min(free_memory(), 2**36):
            raise JaxdelayError(
                f"{count:,} particles, each with its history, do not fit in memory; use fewer"
            )
        return replace(self, kernel=replace(self.kernel, particles=count))

    def arguments(
        self, p: Mapping[str, Any], words: Any, xp: Any = np
    ) -> tuple[Any, ...]:
        dtype = self.plan.dtype
        arrays = jax.tree.map(
            lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else np.int32),
            self.arrays,
        )
        p = {name: xp.asarray(value, dtype) for name, value in p.items()}
        return (p, *arrays) if self.method == TRANSITION else (p, words, *arrays)

    def evaluate(self, values: Mapping[str, float], words: np.ndarray) -> Any:
        with compiler.precision(self.plan.precision):
            return compiler.run(
                self.kernel,
                *self.arguments(self.parameters(values), words),
                whole=False,
            )


def start_name(state: str) -> str:
    return f"{state}(0)"


def build_problem(
    model: Any,
    data: Any,
    observe: Any,
    free: Any,
    bounds: Any,
    t0: Any,
    options: Mapping[str, Any],
) -> Problem:
    data = obs.checked_frame(data)
    times, explicit = data.index.to_numpy(float), t0 is not None
    t0 = obs.start_time(times, t0)
    model, options, from_data = _with_inputs(
        as_model(model), data, observe, t0, options
    )
    model = prepare(model, options, _WITHOUT)
    dt = positive(
        "dt", model.run.get("dt") if options.get("dt") is None else options["dt"]
    )
    if times[0] < t0 - 1e-9 * dt and not from_data:
        raise JaxdelayError(
            f"the data begin at {times[0]:g}, before the model's start at t0 = {t0:g}. "
            + ("Leave those rows out, or" if explicit else "Give an earlier t0, or")
            + ' take the history from them: history={"STATE": "COLUMN"}'
        )
    model, observations, changes = obs.compile_observations(model, observe)
    exact = [one.law is None for one in observations]
    if any(exact) and not all(exact):
        raise JaxdelayError(
            "exact and noisy observations cannot be mixed; give the exact ones a small normal(...) error"
        )
    rows = obs.place_rows(
        data,
        observations,
        t0,
        dt,
        t0 + 1e-6 * dt if from_data and not any(exact) else t0,
    )
    model, axes = _with_free(model, free, bounds)
    rest = {key: value for key, value in options.items() if key not in OVERRIDES}
    timeless = derive(model)
    timeless._run = {
        key: value for key, value in model.run.items() if key not in _WITHOUT
    }
    run = resolve(timeless, rest | {"t_end": max(int(rows.steps[-1]), 1) * dt})
    plan, p = _plan(run, axes), dict(model.parameters)
    p |= {
        start_name(a.name) if a.name in model.states else a.name: a.value(a.origin)
        for a in axes
    }
    notes = (
        [f"rows off the step grid were moved by up to {rows.shift:.3g}"]
        if rows.shift
        else []
    )
    if all(exact):
        if options.get("scheme") not in (None, "euler"):
            warn(
                f"the transition likelihood steps by euler; the scheme {run.scheme} is not used"
            )
        run, plan = replace(run, scheme="euler"), replace(plan, scheme="euler", theta=0)
        arrays, order, drivers, scored = prepare_transitions(
            plan, p, observations, rows, notes
        )
        observations = tuple(observations[index] for index in order)
        rows = obs.Rows(
            rows.times[scored],
            rows.steps[scored],
            rows.values[scored][:, order],
            rows.shift,
        )
        kernel = TransitionLikelihood(
            plan, tuple(one.state or "" for one in observations), drivers, plan.cpu
        )
        return Problem(
            run,
            plan,
            TRANSITION,
            axes,
            observations,
            rows,
            t0,
            notes,
            kernel,
            (arrays,),
        )
    gap = int(np.median(np.diff(rows.steps, prepend=0)))
    filter_ = Filter(plan, observations, changes, 1, min(max(gap, 1), 9), plan.cpu)
    method = FILTER if _has_noise(plan, p, run.t_end) else NOISE_FREE
    advice.check_scheme(run)
    return Problem(
        run,
        plan,
        method,
        axes,
        observations,
        rows,
        t0,
        notes,
        filter_,
        (rows.steps, rows.values),
    )


def _with_inputs(
    model: Model, data: Any, observe: Any, t0: float, options: Mapping[str, Any]
) -> tuple[Model, dict[str, Any], bool]:
    """Add the parameters that only observations use, and turn column names in `history` into functions."""
    params, history = options.get("params"), options.get("history")
    words = (
        set(re.findall(r"\w+", " ".join(map(str, observe.values()))))
        if isinstance(observe, Mapping)
        else set()
    )
    if isinstance(params, Mapping):
        extra = [
            name
            for name in params
            if name in words and name not in (*model.parameters, *model.states)
        ]
        model = derive(
            model, {name: finite(f"parameter {name}", params[name]) for name in extra}
        )
    columns = {str(name).lower() for name in data.columns} - {
        name.lower() for name in model.parameters
    }
    pairs = history.items() if isinstance(history, Mapping) else ()
    taken = {
        s: obs.history_from(data, v, t0)
        for s, v in pairs
        if isinstance(v, str) and v.lower() in columns
    }
    return (
        model,
        dict(options) | ({"history": dict(pairs) | taken} if taken else {}),
        bool(taken),
    )


def _with_free(model: Model, free: Any, bounds: Any) -> tuple[Model, tuple[Axis, ...]]:
    """A free state becomes a parameter: its value at t = 0, and its history too if that is the same number."""
    if isinstance(free, Mapping):
        raise JaxdelayError(
            "free must be a list of names; give starts in params, and limits in bounds"
        )
    free = [free] if isinstance(free, str) else list(free or ())
    require_known("free parameter or state", free, (*model.parameters, *model.states))
    if len(set(free)) < len(free):
        raise JaxdelayError("free names a parameter twice")
    if bounds is not None and not isinstance(bounds, Mapping):
        raise JaxdelayError('bounds must be a dict such as {"tau": (8, 20)}')
    require_known("free parameter in bounds", bounds or {}, free)
    eq = model._equations
    starts = {**model.parameters, **probes.start(eq, model.parameters)}
    for state in (state for state in eq.states if state in free):
        own: dict[str, Any] = {
            eq.set_by(state): {state: ParameterNamed(start_name(state))}
        }
        model = derive(model, {start_name(state): starts[state]}, **own)
    return model, tuple(axis(name, starts[name], bounds or {}) for name in free)


def _plan(run: Run, axes: tuple[Axis, ...]) -> Plan:
    """Rings that serve all of the bounds. Within max_delay, a delay that is too long has no likelihood."""
    in_delays = names(
        frozenset().union(*run.model._equations.structure.bounds.values()), "p"
    )
    delays = [one for one in axes if one.name in in_delays]
    plan = plan_for(run)
    if not delays or run.max_delay is not None:
        return plan
    for one in delays:
        if not np.isfinite([one.low, one.high]).all():
            raise JaxdelayError(
                f"{one.name} sets a delay, so to be free it needs bounds (--bounds {one.name}=LOW:HIGH) or max_delay"
            )
    grids = np.ix_(
        *[
            np.linspace(one.low, one.high, 3 if len(delays) < 10 else 2)
            for one in delays
        ]
    )
    return plan_for(
        run, {one.name: grid for one, grid in zip(delays, grids, strict=True)}
    )


def _has_noise(plan: Plan, p: dict[str, float], t_end: float) -> bool:
    eq = plan.equations
    x = probes.random_states(eq, p, 1)
    diffusion = on_host(
        probes.Coefficients(eq), np.linspace(0, t_end, probes.SAMPLES), x, x, p
    )[1]
    switched = bool(
        names(eq.structure.switches, "x")
    )  # the samples might miss where the noise is on
    return any(switched or np.any(value != 0) for value in jax.tree.leaves(diffusion))
