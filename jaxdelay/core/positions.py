"""Where in the ring a read looks: its delay, or its limits, counted in steps."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.lanes import lanewise
from jaxdelay.arrays.types import Named, Shape, Value
from jaxdelay.core import ring
from jaxdelay.core.delays import Read
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import Position
from jaxdelay.core.uses import names

_SLACK = 8  # epsilons of t, by which a delay such as t - t may come out below zero


def rows_of(plan: Plan, read: Read) -> int:
    """The length of the shortest ring that a read uses."""
    signals = plan.equations.signals
    return min(plan.rows[signals.index(signal)] for signal in read.signals)


def locate(
    plan: Plan,
    read: Read,
    t: Array,
    x: Named,
    p: Named,
    anchor: Named | None,
    lanes: int,
) -> tuple[Position, ...]:
    """One position for a lag, and two for an integral.

    `anchor` holds the same parameters as `p` with fewer distinct lanes, or is None.
    """
    limit: float = rows_of(plan, read) - 1
    if plan.max_delay is not None:
        limit = plan.max_delay / plan.dt
    slack = _SLACK * float(np.finfo(plan.dtype).eps) * jnp.abs(t) / plan.dt
    in_steps = functools.partial(_bounds_in_steps, plan, read, lanes, t, x)
    lags = in_steps(p)
    anchors = in_steps(anchor) if anchor else [None] * len(lags)
    places = [
        ring.locate(lag, limit, anchored, slack)
        for lag, anchored in zip(lags, anchors, strict=True)
    ]
    return tuple(places) if read.is_lag else _in_order(*places)


def _bounds_in_steps(
    plan: Plan, read: Read, lanes: int, t: Array, x: Named, p: Named
) -> list[Array]:
    """Only what the bounds use is mapped, so lanes with one delay share one row."""
    eq, zero = plan.equations, jnp.zeros((), plan.dtype)
    uses = eq.structure.bounds[read.name]

    def zeros(shapes: dict[str, Shape]) -> Named:
        return {
            k: jnp.zeros(shape, plan.dtype) if shape else zero
            for k, shape in shapes.items()
        }

    def bounds(t: Array, used_x: Named, used_p: Named) -> list[Value]:
        states = zeros(eq.shapes) | used_x
        parameters = zeros(eq.parameter_shapes) | used_p
        return [bound(t, states, parameters) for bound in read.bounds]

    used_x = {name: x[name] for name in names(uses, "x")}
    used_p = {name: p[name] for name in names(uses, "p")}
    values = lanewise(bounds, t, used_x, used_p, dtype=plan.dtype, lanes=lanes)
    return [value / plan.dt for value in values]


def _in_order(near: Position, far: Position) -> tuple[Position, Position]:
    """Limits that are the wrong way round count as out of range."""
    backwards = near.steps > far.steps
    whole = jnp.maximum(near.whole, far.whole)
    return near, Position(whole, jnp.where(backwards, jnp.nan, far.part))
