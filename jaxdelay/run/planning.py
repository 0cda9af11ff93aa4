"""Sizing the rings, and refusing delays and starts that cannot be right."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Floats, Function, Mask, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import rows_for
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.uses import names
from jaxdelay.engines import current_engine
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.formula import Formula
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run

_MOST_ROWS = 2**30  # rows are counted in 32 bits
_BYTES_PER_ROW = 64  # of a single path, with the copies that building a ring makes
_SAMPLED_DELAYS = 10**6  # over steps and points; the loop flags whatever slips through
# Rounding may take a delay this far, relatively, past max_delay or (times t) below 0.
_PAST_THE_LIMIT, _BELOW_ZERO = 1e-12, 2e-15


def plan_for(
    run: Run, values: Mapping[str, Value] | None = None, traced: Collection[str] = ()
) -> Plan:
    """The plan that serves every point of `values`.

    Those are arrays that broadcast, in place of parameters. The values of `traced`
    parameters are unknown.
    """
    eq, p = run.model.equations, {**run.model.parameters, **(values or {})}
    reach = dict.fromkeys(eq.signals, 0.0)
    for read in eq.reads:
        longest = _longest(read, run, p, traced)
        longest = longest if run.max_delay is None else run.max_delay
        for signal in read.signals:
            reach[signal] = max(reach[signal], longest)
    _require_room(list(reach.values()), run.dt)
    if not traced:
        _check_start(run, p)
    return Plan(
        equations=eq,
        dt=run.dt,
        scheme=run.scheme,
        theta=run.theta if SCHEMES[run.scheme].uses_theta else 0,
        precision=run.precision,
        rows=tuple(rows_for(delay, run.dt) for delay in reach.values()),
        max_delay=run.max_delay,
        idioms=current_engine().idioms(),
    )


def _require_room(delays: list[float], dt: float) -> None:
    rows = sum(delays) / dt
    if rows > _MOST_ROWS or rows * _BYTES_PER_ROW > free_memory():
        raise JaxdelayError(
            f"a delay of {max(delays):g} at dt = {dt:g} keeps {rows:.3g} past values "
            "for each path, which does not fit in memory. "
            "Raise dt, or shorten the delay or max_delay"
        )


def _longest(read: Read, run: Run, p: Values, traced: Collection[str]) -> float:
    """How far back a read looks, or 0 if only max_delay can tell."""
    eq = run.model.equations
    uses = eq.structure.bounds[read.name]
    used = names(uses, "p")
    unknown = [name for name in used if name in traced]
    if run.max_delay is None and (unknown or eq.moves(read)):
        cause = f"the traced parameter {unknown[0]}" if unknown else "time or the state"
        raise JaxdelayError(
            f"the delay {read.name} depends on {cause}, "
            "so it needs max_delay to size the history"
        )
    if unknown or names(uses, "x"):
        return 0.0

    varied = {name: p[name] for name in used}
    t = _sample_times(run, varied) if eq.moves(read) else 0.0
    states, p = dict.fromkeys(eq.states, 0.0), {**run.model.parameters, **varied}
    bounds = [on_host(bound, t, states, p) for bound in read.bounds]
    shown = varied | {"t": t} if eq.moves(read) else varied
    for fault, bad in _faults(bounds[0], bounds[-1], t, run.max_delay).items():
        if bad.any():
            place = f" at {_first_place(shown, bad)}" if shown else ""
            raise JaxdelayError(f"the delay {read.name} {fault}{place}".rstrip(","))
    return float(np.max(bounds[-1]))


def _sample_times(run: Run, varied: Values) -> Floats:
    """Some of the run's times, on an axis before those of the points."""
    shape = np.broadcast_shapes(*map(np.shape, varied.values()))
    count = max(2, min(run.steps, _SAMPLED_DELAYS // math.prod(shape)))
    steps = np.linspace(0, run.steps - 1, count).round()
    return steps.reshape(-1, *[1] * len(shape)) * run.dt


def _faults(
    near: Floats, far: Floats, t: Value, max_delay: float | None
) -> dict[str, Mask]:
    """What can be wrong with a delay or its limits, each with where it is."""
    limit = np.inf if max_delay is None else max_delay * (1 + _PAST_THE_LIMIT)
    return {
        "is not a finite number": ~np.isfinite(near + far),
        "is negative": near < -_BELOW_ZERO * t,
        "has its upper limit below its lower limit": far < near,
        f"reaches {np.max(far):g}, past max_delay = {limit:g},": far > limit,
    }


def _first_place(values: Values, bad: Mask) -> str:
    """These values at the first bad point."""
    first = np.unravel_index(np.argmax(bad), bad.shape)
    return ", ".join(
        f"{name} = {np.broadcast_to(value, bad.shape)[first]:g}"
        for name, value in values.items()
    )


def _check_start(run: Run, p: Values) -> None:
    for name, history, initial in run.model.equations.variables:
        _check_at_zero(f"the history of {name}", history, run, p)
        if initial is not None:
            _check_at_zero(f"the initial value of {name}", initial, run, p)


def _check_at_zero(what: str, function: Function, run: Run, p: Values) -> None:
    varied = {name: value for name, value in p.items() if np.ndim(value)}
    if isinstance(function, Formula):  # which need not be evaluated along the others
        varied = {
            k: v for k, v in varied.items() if ("parameter", k) in function.inputs
        }
    value = on_host(function, 0.0, {**run.model.parameters, **varied})
    rule = _why_not_negative(run)
    bad = ~np.isfinite(value) | ((value < 0) & bool(rule))
    if not bad.any():
        return
    first = value[bad].flat[0]
    place = f", {_first_place(varied, bad)}" if varied else ""
    objection = f", but {rule}" if first < 0 and rule else ""
    raise JaxdelayError(f"{what} is {first:g} at t = 0{place}{objection}")


def _why_not_negative(run: Run) -> str | None:
    if run.model.nonnegative:
        return "the model is nonnegative"
    if SCHEMES[run.scheme].needs_nonnegative_start:
        return f"the scheme {run.scheme} needs values >= 0"
    return None
