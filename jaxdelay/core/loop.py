"""The one time loop. Every job drives `advance`."""

import functools
import operator
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.noise import Source
from jaxdelay.core.schemes import SCHEMES

Tally: TypeAlias = Any  # whatever a watcher has accumulated: any nest of arrays


class State(NamedTuple):
    """All that the next step needs. The record holds the steps before n."""

    n: Array
    x: Named
    record: Record
    lowest: Array | None  # the most negative value so far, if the model is nonnegative

    def diverged(self) -> Array:
        lost = [~jnp.isfinite(value) for value in self.x.values()]
        result: Array = functools.reduce(operator.or_, lost)
        return result

    def went_negative(self) -> Array:
        if self.lowest is None:
            return jnp.zeros_like(self.diverged())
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
    return State(
        n=jnp.int32(0),
        x=_on_every_lane(memory, start),
        record=memory.first_record(),
        lowest=lowest if memory.eq.nonnegative else None,
    )


def step(memory: Memory, state: State, dW: Named) -> State:
    """Record the present, and let the scheme find the next state."""
    plan, scheme = memory.plan, SCHEMES[memory.plan.scheme]
    record = memory.write(state.record, state.n, state.x)
    lead = plan.theta if scheme.uses_theta else 0
    field = Field(memory, record, state.n, state.x, lead)
    x = _on_every_lane(memory, (plan.stepper or scheme.step)(field, state.x, dW))
    lowest = None if state.lowest is None else _lowest(state.lowest, x)
    return State(state.n + 1, x, record, lowest)


def advance(
    memory: Memory,
    state: State,
    steps: int | Array,
    noise: Source,
    block: int,
    watcher: Watcher | None = None,
    tally: Tally = None,
) -> Carry:
    """Take `steps` steps, drawing the noise for `block` of them at a time.

    With a Python integer this is a `lax.scan` that reverse mode can differentiate, with
    a checkpoint for each block. A traced count lets one loop serve every horizon.
    """

    def run_block(carry: Carry, count: int | Array) -> Carry:
        increments = noise(carry.state.n, count if isinstance(count, int) else block)

        def take_step(offset: Array, carry: Carry) -> Carry:
            state = step(memory, carry.state, increments(offset.astype(jnp.int32)))
            tally = watcher.after_step(carry.tally, state) if watcher else carry.tally
            return Carry(state, tally)

        state, tally = lax.fori_loop(0, count, take_step, carry)
        return Carry(state, watcher.after_block(tally) if watcher else tally)

    carry = Carry(state, tally)
    if not isinstance(steps, int):
        end = state.n + steps
        return lax.while_loop(
            lambda carry: carry.state.n < end,
            lambda carry: run_block(carry, jnp.minimum(end - carry.state.n, block)),
            carry,
        )

    def whole_block(carry: Carry, _: None) -> tuple[Carry, None]:
        return run_block(carry, block), None

    block = _dividing(steps, block)
    blocks, rest = divmod(steps, block)
    if blocks:
        checkpointed = jax.checkpoint(whole_block, prevent_cse=False)
        carry, _ = lax.scan(checkpointed, carry, length=blocks)
    return run_block(carry, rest) if rest else carry


def _dividing(steps: int, block: int) -> int:
    """A block nearly as long that leaves no rest, whose step would be traced again."""
    sizes = range(block, block // 2, -1)
    return next((size for size in sizes if steps % size == 0), block)


def _on_every_lane(memory: Memory, x: Named) -> Named:
    return {name: jnp.broadcast_to(value, memory.shape) for name, value in x.items()}


def _lowest(so_far: Array, x: Named) -> Array:
    for value in map(lax.stop_gradient, x.values()):
        so_far = jnp.where(value < so_far, value, so_far)  # `minimum` would keep a NaN
    return so_far
