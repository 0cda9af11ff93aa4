"""Sizing the rings, and refusing delays and starts that cannot be right."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxdelay.core.compiler import default_device
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import on_host
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import rows_for
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.tracing import names
from jaxdelay.errors import JaxdelayError
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run

Values = Mapping[str, Any]


def plan_for(
    run: Run, values: Values | None = None, traced: Collection[str] = ()
) -> Plan:
    """The plan that serves every point of `values`: arrays that broadcast, in place of parameters.

    The values of `traced` parameters are unknown.
    """
    eq, p = run.model._equations, {**run.model.parameters, **(values or {})}
    reach = dict.fromkeys(eq.signals, 0.0)
    for read in eq.reads:
        longest = _longest(eq, read, run, p, traced)
        for signal in read.signals:
            reach[signal] = max(
                reach[signal], longest if run.max_delay is None else run.max_delay
            )
    needed = sum(reach.values()) / run.dt
    if needed > 2**30 or needed * 64 > free_memory():
        raise JaxdelayError(
            f"a delay of {max(reach.values()):g} at dt = {run.dt:g} keeps {needed:.3g} past values for each "
            "path, which does not fit in memory. Raise dt, or shorten the delay or max_delay"
        )
    if not traced:
        _check_start(eq, run, p)
    rows = tuple(rows_for(value, run.dt) for value in reach.values())
    theta = run.theta if SCHEMES[run.scheme].uses_theta else 0
    return Plan(
        eq,
        run.dt,
        run.scheme,
        theta,
        run.precision,
        rows,
        run.max_delay,
        default_device().platform == "cpu",
    )


def _where(p: Values, used: Collection[str], bad: np.ndarray) -> str:
    """The parameters at the first bad point."""
    first = np.unravel_index(np.argmax(bad), bad.shape)
    return ", ".join(
        f"{name} = {np.broadcast_to(p[name], bad.shape)[first]:g}" for name in used
    )


def _longest(
    eq: Equations, read: Read, run: Run, p: Values, traced: Collection[str]
) -> float:
    uses = eq.structure.bounds[read.name]
    used, hidden = (
        names(uses, "p"),
        [name for name in names(uses, "p") if name in traced],
    )
    if run.max_delay is None and (hidden or eq.moves(read)):
        cause = f"the traced parameter {hidden[0]}" if hidden else "time or the state"
        raise JaxdelayError(
            f"the delay {read.name} depends on {cause}, so it needs max_delay to size the history"
        )
    if hidden or names(uses, "x"):
        return 0.0
    p = {name: p[name] if name in used else run.model.parameters[name] for name in p}
    t: Any = 0.0
    if eq.moves(read):  # a sample of the steps; the loop flags whatever slips through
        shape = np.broadcast_shapes(*map(np.shape, p.values()))
        steps = np.linspace(
            0, run.steps - 1, max(2, min(run.steps, 10**6 // int(np.prod(shape))))
        )
        t = steps.round().reshape(-1, *[1] * len(shape)) * run.dt
    bounds = [
        on_host(bound, t, dict.fromkeys(eq.states, 0.0), p) for bound in read.bounds
    ]
    limit = np.inf if run.max_delay is None else run.max_delay * (1 + 1e-12)
    faults = {
        "is not a finite number": ~np.isfinite(bounds[0] + bounds[-1]),
        "is negative": bounds[0] < -2e-15 * t,
        "has its upper limit below its lower limit": bounds[-1] < bounds[0],
        f"reaches {np.max(bounds[-1]):g}, past max_delay = {limit:g},": bounds[-1]
        > limit,
    }
    for fault, bad in faults.items():
        if bad.any():
            place = _where(
                {"t": t, **p}, [*used, *(["t"] if eq.moves(read) else [])], bad
            )
            raise JaxdelayError(
                f"the delay {read.name} {fault}{' at ' + place if place else ''}".rstrip(
                    ","
                )
            )
    return float(np.max(bounds[-1]))


def _check_start(eq: Equations, run: Run, p: Values) -> None:
    strict = eq.nonnegative or SCHEMES[run.scheme].needs_nonnegative_start
    for state, history, initial in zip(eq.states, eq.history, eq.initial, strict=True):
        for kind, function in (("history", history), ("initial value", initial)):
            if function is None:
                continue
            inputs = getattr(function, "inputs", None)
            used = [
                name
                for name in p
                if np.ndim(p[name])
                and (inputs is None or ("parameter", name) in inputs)
            ]
            value = on_host(
                function,
                0.0,
                {**run.model.parameters, **{name: p[name] for name in used}},
            )
            bad = ~np.isfinite(value) | (strict & (value < 0))
            if bad.any():
                why = (
                    "the model is nonnegative"
                    if eq.nonnegative
                    else f"the scheme {run.scheme} needs values >= 0"
                )
                first, place = value[bad].flat[0], _where(p, used, bad)
                raise JaxdelayError(
                    f"the {kind} of {state} is {first:g} at t = 0{', ' + place if place else ''}"
                    + (f", but {why}" if first < 0 and strict else "")
                )
