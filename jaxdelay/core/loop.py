"""The one time loop. Every job drives `advance`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core.memory import Memory
from jaxdelay.core.noise import Source
from jaxdelay.core.stepping import Carry, State, Tally, Watcher, step
from jaxdelay.core.unrolled import Unrolled, dividing


def advance(
    memory: Memory,
    state: State,
    steps: int | Array,
    noise: Source,
    block: int,
    watcher: Watcher | None = None,
    tally: Tally = None,
    at_most: int | None = None,
) -> Carry:
    """Take `steps` steps, drawing the noise for `block` of them at a time.

    With a Python integer this is a `lax.scan` that reverse mode can differentiate, with
    a checkpoint for each block. A traced count lets one loop serve every horizon.

    Idioms that unroll the steps can use `at_most`, a bound on a traced count, to give
    the loop a fixed length.
    """
    if memory.plan.idioms.unrolls:
        longest = memory.plan.idioms.most_unrolled(memory.eq, isinstance(steps, int))
        unrolled = Unrolled(memory, noise, watcher, longest)
        if isinstance(steps, int):
            return unrolled.exactly(Carry(state, tally), steps, block)
        return unrolled.until(Carry(state, tally), state.n + steps, at_most)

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

    block = dividing(steps, block)
    blocks, rest = divmod(steps, block)
    if blocks:
        checkpointed = jax.checkpoint(whole_block, prevent_cse=False)
        carry, _ = lax.scan(checkpointed, carry, length=blocks)
    return run_block(carry, rest) if rest else carry
