"""The state of a run, and one step from it."""

import functools
import operator
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.lanes import over_own_axes, own_shape
from jaxdelay.arrays.types import Named
from jaxdelay.core import interruptions, renewal
from jaxdelay.core.events.firing import Moment
from jaxdelay.core.field import Field
from jaxdelay.core.flows.moving import Moved, Queues
from jaxdelay.core.interruptions import Outcome
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.schemes import SCHEMES

Tally: TypeAlias = Any  # whatever a watcher has accumulated: any nest of arrays


class State(NamedTuple):
    """All that the next step needs. The record holds the steps before n."""

    n: Array
    x: Named
    record: Record
    lowest: Array | None  # the most negative value so far of the nonnegative states
    queues: Queues | None = None  # these two only if the model is interrupted
    fault: Array | None = None  # the code of what went wrong in the last step, or 0

    def diverged(self, memory: Memory) -> Array:
        lost = [
            over_own_axes(jnp.any, ~jnp.isfinite(value), memory.lanes)
            for value in self.x.values()
        ]
        result: Array = functools.reduce(operator.or_, lost)
        return result

    def went_negative(self, memory: Memory) -> Array:
        if self.lowest is None:
            return jnp.zeros(memory.shape, bool)
        return self.lowest < 0


class Watcher(Protocol):
    """Accumulates something along the paths."""

    def after_step(self, tally: Tally, state: State) -> Tally: ...

    def after_block(self, tally: Tally) -> Tally: ...


class Carry(NamedTuple):
    state: State
    tally: Tally


def begin(memory: Memory) -> State:
    """The state at t = 0."""
    start = memory.call(memory.eq.at_zero, memory.zero, memory.p)
    lowest = jnp.zeros(memory.shape, memory.plan.dtype)
    state = State(
        n=jnp.int32(0),
        x=_on_every_lane(memory, start),
        record=memory.first_record(),
        lowest=lowest if memory.eq.nonnegative else None,
    )
    if not memory.eq.is_interrupted:
        return state
    now = _moment(memory, state.record, state.n, state.x)
    return _with_outcome(memory, state, interruptions.at_the_start(memory, now))


def step(memory: Memory, state: State, dW: Named) -> State:
    """Record the present, and let the scheme find the next state."""
    plan, scheme = memory.plan, SCHEMES[memory.plan.scheme]
    record = memory.write(state.record, state.n, state.x)
    lead = plan.theta if scheme.uses_theta else 0
    field = Field(memory, record, state.n, state.x, lead)
    x = _on_every_lane(memory, (plan.stepper or scheme.step)(field, state.x, dW))
    new = state._replace(n=state.n + 1, x=x, record=record)
    if memory.eq.is_interrupted:
        new = _interrupted(memory, state, new, dW)
    x = renewal.settle(memory, record, new.n, new.x)
    lowest = None if state.lowest is None else _lowest(memory, state.lowest, x)
    return new._replace(x=x, lowest=lowest)


def _interrupted(memory: Memory, old: State, new: State, dW: Named) -> State:
    """`new` is what the scheme has made of `old`."""
    record, by_scheme = new.record, Moved(new.x, old.queues or {})
    field = Field(memory, record, old.n, old.x, lead=0)
    start = Moment(field.t, old.x, field.past)
    outcome = interruptions.within_the_step(memory, old.n, start, by_scheme, dW)
    if not all(event.is_random for event in memory.eq.events):
        x = renewal.settle(memory, record, new.n, _on_every_lane(memory, outcome.x))
        now = _moment(memory, record, new.n, x)
        outcome = interruptions.at_its_end(memory, new.n, start, now, outcome)
    return _with_outcome(memory, new, outcome)


def _moment(memory: Memory, record: Record, n: Array, x: Named) -> Moment:
    """At a step that the record does not hold yet."""
    return Moment(memory.instant(n), x, memory.peek(record, n, x))


def _with_outcome(memory: Memory, state: State, outcome: Outcome) -> State:
    queues, fault = jax.tree.map(memory.on_lanes, (outcome.queues, outcome.fault))
    x = _on_every_lane(memory, outcome.x)
    return state._replace(x=x, queues=queues, fault=fault)


def _on_every_lane(memory: Memory, x: Named) -> Named:
    return {state: memory.on_lanes(value, state) for state, value in x.items()}


def _lowest(memory: Memory, so_far: Array, x: Named) -> Array:
    for state in memory.eq.nonnegative:
        value = lax.stop_gradient(x[state])
        if own_shape(value, memory.lanes):
            value = _most_negative(value, memory.lanes)
        so_far = jnp.where(value < so_far, value, so_far)  # `minimum` would keep a NaN
    return so_far


def _most_negative(values: Array, lanes: int) -> Array:
    """Of an array's elements, if any is negative.

    Read as unsigned integers, the bits of that one are the largest. Comparing those
    costs a third of what a minimum of floats does, which must look out for NaN.
    """
    bits = lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    largest = over_own_axes(jnp.max, bits, lanes)
    return lax.bitcast_convert_type(largest, values.dtype)
