"""The one time loop. Every job drives `advance`."""

import functools
import operator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core.field import Field
from jaxdelay.core.memory import Memory, Named, Record
from jaxdelay.core.noise import Source
from jaxdelay.core.schemes import SCHEMES


class State(NamedTuple):
    """All that the next step needs. The record holds the steps before n."""

    n: Array
    x: Named
    record: Record
    lowest: Array | None  # the most negative value so far, if the model is nonnegative

    def diverged(self) -> Array:
        return functools.reduce(
            operator.or_, [~jnp.isfinite(value) for value in self.x.values()]
        )

    def went_negative(self) -> Array:
        return (
            jnp.zeros_like(self.diverged()) if self.lowest is None else self.lowest < 0
        )


class Watcher(Protocol):
    """Accumulates something along the paths."""

    def after_step(self, tally: Any, state: State) -> Any: ...

    def after_block(self, tally: Any) -> Any: ...


def begin(memory: Memory) -> State:
    x = memory.call(memory.eq.at_zero, memory.zero, memory.p)
    x = {state: jnp.broadcast_to(value, memory.shape) for state, value in x.items()}
    lowest = (
        jnp.zeros(memory.shape, memory.plan.dtype) if memory.eq.nonnegative else None
    )
    return State(jnp.int32(0), x, memory.first_record(), lowest)


def step(memory: Memory, state: State, dW: Named) -> State:
    scheme = SCHEMES[memory.plan.scheme]
    stepper = memory.plan.stepper or scheme.step
    record = memory.write(state.record, state.n, state.x)
    field = Field(
        memory, record, state.n, state.x, memory.plan.theta if scheme.uses_theta else 0
    )
    x = {
        name: jnp.broadcast_to(value, memory.shape)
        for name, value in stepper(field, state.x, dW).items()
    }
    lowest = state.lowest
    if lowest is not None:
        for value in map(lax.stop_gradient, x.values()):
            lowest = jnp.where(
                value < lowest, value, lowest
            )  # unlike minimum, this outlives a NaN
    return State(state.n + 1, x, record, lowest)


def advance(
    memory: Memory,
    state: State,
    steps: int | Array,
    noise: Source,
    block: int,
    watcher: Watcher | None = None,
    tally: Any = None,
) -> tuple[State, Any]:
    """Take `steps` steps, drawing the noise for `block` of them at a time.

    With a Python integer this is a `lax.scan` that reverse mode can differentiate, with a checkpoint
    for each block. A traced count lets one compiled loop serve every horizon.
    """

    def run_block(carry: tuple[State, Any], count: int | Array) -> tuple[State, Any]:
        increments = noise(carry[0].n, count if isinstance(count, int) else block)

        def body(offset: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state = step(memory, carry[0], increments(offset.astype(jnp.int32)))
            return state, watcher.after_step(carry[1], state) if watcher else carry[1]

        state, tally = lax.fori_loop(0, count, body, carry)
        return state, watcher.after_block(tally) if watcher else tally

    carry = (state, tally)
    if not isinstance(steps, int):
        end = state.n + steps
        return lax.while_loop(
            lambda c: c[0].n < end,
            lambda c: run_block(c, jnp.minimum(end - c[0].n, block)),
            carry,
        )
    # A block that divides the run spares compiling the step a second time for the rest.
    block = next(
        (size for size in range(block, block // 2, -1) if steps % size == 0), block
    )
    if steps >= block:
        whole = jax.checkpoint(
            lambda carry, _: (run_block(carry, block), None), prevent_cse=False
        )
        carry = lax.scan(whole, carry, length=steps // block)[0]
    return run_block(carry, steps % block) if steps % block else carry
