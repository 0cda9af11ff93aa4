"""Sizing the rings, and refusing delays and starts that cannot be right."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxdelay.arrays.host import NumPyFunction, on_host, takes_numpy
from jaxdelay.arrays.types import Floats, Function, Mask, Shape, Tree, Value, Values
from jaxdelay.core import cutoff
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import element_name, shape_of, size_of
from jaxdelay.core.draws import LAWS
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.functions import ConstantArray
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import rows_for
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.supplies import bare
from jaxdelay.core.uses import names
from jaxdelay.engines import current_engine
from jaxdelay.errors import JaxdelayError
from jaxdelay.run.machine import free_memory
from jaxdelay.run.part_checks import refuse_bad_parts
from jaxdelay.run.resolve import Run

_MOST_ROWS = 2**30  # rows are counted in 32 bits
_MOST_IMPLICIT = 1000  # states; each step costs their cube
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
        if read.is_endless and longest > _MOST_ROWS * run.dt / _BYTES_PER_ROW:
            raise JaxdelayError(
                f"the kernel of {read.name} is not negligible until the lag "
                f"{longest:.3g}, which is too far back to keep. Give it a finite limit"
            )
        longest *= cutoff.MARGIN if read.is_endless else 1
        longest = longest if run.max_delay is None else run.max_delay
        for signal in read.signals:
            reach[signal] = max(reach[signal], longest)
    _require_room(list(reach.values()), eq.structure.signal_shapes, run.dt)
    if not traced:
        _check_draws(run, p)
        _check_start(run, p)
        refuse_bad_parts(run, p)
    if SCHEMES[run.scheme].is_implicit and eq.size > _MOST_IMPLICIT:
        raise JaxdelayError(
            f"the scheme {run.scheme} solves a dense system in all the states, and "
            f"takes at most {_MOST_IMPLICIT:,}. This model has {eq.size:,}: "
            "try positive"
        )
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


def _require_room(delays: list[float], shapes: Sequence[Shape], dt: float) -> None:
    pairs = zip(delays, shapes, strict=True)
    rows = sum(delay * math.prod(shape) for delay, shape in pairs) / dt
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
    drawn = eq.supplies.random_numbers
    unknown = [name for name in used if name in traced or name in drawn]
    if run.max_delay is None and (unknown or eq.moves(read)):
        cause = "time or the state"
        if unknown:
            cause = (
                f"the {'' if unknown[0] in drawn else 'traced parameter '}{unknown[0]}"
            )
        raise JaxdelayError(
            f"the delay {read.name} depends on {cause}, "
            "so it needs max_delay to size the history"
        )
    if unknown or names(uses, "x"):
        return 0.0

    varied = {name: p[name] for name in used}
    t = _sample_times(run, varied) if eq.moves(read) else 0.0
    p = {**run.model.parameters, **varied}
    bounds = on_host(_Bounds(eq, read), t, p)
    shown = varied | {"t": t} if eq.moves(read) else varied
    for fault, bad in _faults(bounds[0], bounds[-1], t, run.max_delay).items():
        if bad.any():
            place = f" at {_first_place(shown, bad)}" if shown else ""
            raise JaxdelayError(f"the delay {read.name} {fault}{place}".rstrip(","))
    return float(np.max(bounds[-1]))


@dataclass(frozen=True)
class _Bounds(NumPyFunction):
    """The delay or the limits of a read that uses no state, as a function of (t, p)."""

    eq: Equations
    read: Read

    def __call__(self, t: Value, p: Values) -> list[Value]:
        x = {state: np.zeros(shape) for state, shape in self.eq.shapes.items()}
        return [bound(t, x, p) for bound in self.read.bounds]

    @property
    def takes_numpy(self) -> bool:
        return takes_numpy(*self.read.bounds)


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


def _check_draws(run: Run, p: Values) -> None:
    supplies = run.model.equations.supplies
    for draw in supplies.draws:
        law = LAWS[draw.law]
        arguments, varied = _where_it_varies(supplies.supply(draw.arguments), run, p)
        bad = ~(law.accepts(*arguments) & np.isfinite(sum(arguments)))
        if bad.any():
            place = f", and not at {_first_place(varied, bad)}" if varied else ""
            raise JaxdelayError(
                f'{draw.name} = "{draw.text}" needs finite arguments with '
                f"{law.needs}{place}"
            )


def _where_it_varies(
    function: Function, run: Run, p: Values, *before: Value
) -> tuple[Tree, Values]:
    """A function's values, and the varied parameters that they run along."""
    inner = bare(function)
    varied = {
        name: value
        for name, value in p.items()
        if np.ndim(value) and (inner is not function or _may_read(inner, name))
    }
    return on_host(function, *before, {**run.model.parameters, **varied}), varied


def _may_read(function: Function, parameter: str) -> bool:
    if isinstance(function, ConstantArray):
        return False
    return not isinstance(function, NumPyFunction) or function.may_read(parameter)


def _check_start(run: Run, p: Values) -> None:
    for variable in run.model.equations.variables:
        _check_at_zero("the history", variable, variable.history, run, p)
        if variable.initial is not None:
            _check_at_zero("the initial value", variable, variable.initial, run, p)


def _check_at_zero(
    what: str, variable: Variable, function: Function, run: Run, p: Values
) -> None:
    if isinstance(function, ConstantArray):
        value, varied = function.numbers.values, Values()
    else:
        value, varied = _where_it_varies(function, run, p, 0.0)
    rule = _why_not_negative(run, variable.name)
    bad = ~np.isfinite(value) | ((value < 0) & bool(rule))
    if not bad.any():
        return
    first, name = value[bad].flat[0], variable.name
    if variable.axes and bad.shape[: len(variable.axes)] == shape_of(variable.axes):
        by_element = bad.reshape(size_of(variable.axes), -1).any(1)
        name = element_name(name, variable.axes, int(np.argmax(by_element)))
    place = f", {_first_place(varied, bad)}" if varied else ""
    objection = f", but {rule}" if first < 0 and rule else ""
    raise JaxdelayError(f"{what} of {name} is {first:g} at t = 0{place}{objection}")


def _why_not_negative(run: Run, state: str) -> str | None:
    eq = run.model.equations
    if state in eq.nonnegative:
        return f"{'the model' if eq.nonnegative == eq.states else state} is nonnegative"
    if SCHEMES[run.scheme].needs_nonnegative_start and state in eq.kept_positive:
        return f"the scheme {run.scheme} needs values >= 0"
    return None
