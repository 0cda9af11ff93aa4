"""The state at a row that lies between two steps.

The particles run on to the step after the row, so the grid and its noise do not depend
on the data. A fraction f of the way through the step from x to x', the state is

    (1 - f) x + f x' + g(x) B(f),

where g is the diffusion and B is a Brownian bridge, which is 0 at both ends of the
step. Without B, the state would vary too little between steps, and a fit would make up
for that with too much noise. Past values are interpolated linearly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.lanes import over_own_axes
from jaxdelay.arrays.types import Named
from jaxdelay.core import noise, stepping
from jaxdelay.core.memory import Memory
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.rows import Rows


class Instant(NamedTuple):
    """What an observation may read."""

    t: Array
    x: Named
    past: Named


class Position(NamedTuple):
    """Where rows lie in their steps. At a row, B = kept (B at the last row) + sd Z."""

    left: Floats | Array  # 1 - f: the part of the step that is still to come
    kept: Floats | Array
    sd: Floats | Array  # for a step of length 1


class Straddle(NamedTuple):
    """What a particle remembers of the step that it has just taken."""

    before: Named  # the state at the step's start
    bridge: Named  # by noise: B at the last row


def positions(rows: Rows) -> Position:
    """Given B at an earlier row of the step, with a part L left, and a part l left now,

    B has the mean (l/L) B and the variance (L - l) l/L. For a step's first row, L = 1.
    """
    left = rows.steps - rows.places
    shares_step = np.diff(rows.steps, prepend=-1) == 0
    left_before = np.where(shares_step, np.roll(left, 1), 1)
    shrink = np.divide(left, left_before, out=np.zeros_like(left), where=left > 0)
    sd = np.sqrt((left_before - left) * shrink)
    return Position(left, np.where(shares_step, shrink, 0), sd)


def on_step(memory: Memory, state: stepping.State) -> Instant:
    past = memory.peek(state.record, state.n, state.x)
    return Instant(memory.time(state.n), state.x, past)


def first_straddle(memory: Memory, state: stepping.State) -> Straddle:
    zeros = {
        name: jnp.zeros((*shape, *memory.shape), memory.plan.dtype)
        for name, shape in memory.eq.noise_shapes.items()
    }
    return Straddle(state.x, zeros)


def extend_bridge(
    memory: Memory, bridge: Named, position: Position, words: Array, row: Array
) -> Named:
    """B at this row. Its draws have names of their own, so the steps keep theirs."""
    names = {name: f"bridge of {name}" for name in bridge}
    particles = jnp.arange(memory.shape[0], dtype=jnp.uint32)
    plan = memory.plan
    axes = {names[name]: memory.eq.noise_axes(name) for name in bridge}
    source = noise.brownian(plan, words, particles, names=axes)
    draws = source(row, 1)(jnp.int32(0))
    return {
        name: value * position.kept + draws[names[name]] * position.sd
        for name, value in bridge.items()
    }


def within_step(
    memory: Memory, state: stepping.State, straddle: Straddle, left: Array
) -> Instant:
    """The instant `left` of a step before `state`."""
    end = on_step(memory, state)
    start = _step_before(memory, state, straddle.before)

    def blend(first: Array, last: Array) -> Array:
        return jnp.where(left > 0, last + left * (first - last), last)

    line = {name: blend(start.x[name], end.x[name]) for name in end.x}
    past = {name: blend(start.past[name], end.past[name]) for name in end.past}
    x = _with_bridge(memory, start, line, straddle.bridge)
    x = {name: jnp.where(left > 0, x[name], end.x[name]) for name in x}
    return Instant(blend(start.t, end.t), x, past)


def _step_before(memory: Memory, state: stepping.State, x: Named) -> Instant:
    """The instant one step before `state`, which its record already holds."""
    n = jnp.maximum(state.n - 1, 0)
    lags = memory.lags(state.record, n, x)
    integrals = memory.integrals(state.record, n, x, lags)
    return Instant(memory.time(n), x, lags | integrals)


def _with_bridge(memory: Memory, start: Instant, line: Named, bridge: Named) -> Named:
    """line + g B. Where that would make a nonnegative state negative, just the line."""
    if memory.eq.diffusion is None:
        return line
    x = dict(line)
    for name, column in memory.call(memory.eq.diffusion, *start, memory.p).items():
        for state, coefficient in column.items():
            wire = memory.eq.wire(name, state, coefficient, memory.lanes)
            x[state] = x[state] + wire.kick(coefficient, bridge[name])
    if not (memory.eq.nonnegative or SCHEMES[memory.plan.scheme].splits_losses):
        return x
    leaves = jnp.zeros(memory.shape, bool)
    for state in memory.eq.kept_positive:
        crosses = (x[state] < 0) & (line[state] >= 0)
        leaves |= over_own_axes(jnp.any, crosses, memory.lanes)
    return {state: jnp.where(leaves, line[state], x[state]) for state in x}
