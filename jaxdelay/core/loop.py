"""The one time loop. Every job drives `advance`."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named, Tree
from jaxdelay.core import ring
from jaxdelay.core.field import Field
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.noise import Source
from jaxdelay.core.schemes import SCHEMES

Tally: TypeAlias = Any  # whatever a watcher has accumulated: any nest of arrays

# What an unrolled block costs beyond its steps, counted in steps: it loads and stores
# the state, and one of odd length draws a pair of normals that it half uses.
_COST_OF_A_BLOCK, _COST_OF_ODD_LENGTH = 2, 1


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
        unrolled = _Unrolled(memory, noise, watcher, longest)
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

    block = _dividing(steps, block)
    blocks, rest = divmod(steps, block)
    if blocks:
        checkpointed = jax.checkpoint(whole_block, prevent_cse=False)
        carry, _ = lax.scan(checkpointed, carry, length=blocks)
    return run_block(carry, rest) if rest else carry


@dataclass(frozen=True)
class _Unrolled:
    """The loop in blocks of steps that are written out, and write the rings once."""

    memory: Memory
    noise: Source
    watcher: Watcher | None
    longest: int  # block

    def until(self, carry: Carry, end: Array, at_most: int | None) -> Carry:
        """Run to step `end`. Steps that a block takes beyond it are discarded."""
        if at_most is None:
            return lax.while_loop(
                lambda carry: carry.state.n < end,
                lambda carry: self._block(carry, self.longest, end),
                carry,
            )
        length = _cheapest_length(at_most, self.longest)
        blocks = math.ceil(at_most / length)
        return _repeat(lambda carry: self._block(carry, length, end), blocks, carry)

    def exactly(self, carry: Carry, steps: int, per_checkpoint: int) -> Carry:
        """Take no step too many, since reverse mode would differentiate it."""
        length = _cheapest_length(steps, self.longest)
        blocks, last_steps = divmod(steps, length)
        group = _dividing(blocks, max(per_checkpoint // length, 1))
        groups, last_blocks = divmod(blocks, group)

        def run_blocks(count: int, carry: Carry) -> Carry:
            return _repeat(lambda carry: self._block(carry, length), count, carry)

        run_group = functools.partial(run_blocks, group)
        carry = _repeat(jax.checkpoint(run_group, prevent_cse=False), groups, carry)
        carry = run_blocks(last_blocks, carry)
        return self._block(carry, last_steps) if last_steps else carry

    def _block(self, carry: Carry, length: int, end: Array | None = None) -> Carry:
        """Take `length` steps, and keep those that come before `end`."""
        state, tally = carry
        first = state.n
        count = length if end is None else jnp.minimum(end - first, length)
        increments = self.noise(first, length)
        record = jax.tree.map(self._deferred, state.record)
        kept = latest = Carry(state._replace(record=record), tally)
        for offset in range(length):
            state = step(self.memory, latest.state, increments(offset))
            if self.watcher:
                tally = self.watcher.after_step(tally, state)
            latest = Carry(state, tally)
            kept = latest if end is None else _choose(offset < count, latest, kept)

        state, tally = kept
        tally = self.watcher.after_block(tally) if self.watcher else tally
        results = state.x, state.record, state.lowest, tally
        x, record, lowest, tally = self._written(results, count)
        return Carry(State(first + count, x, record, lowest), tally)

    def _deferred(self, array: Array) -> Array | ring.Deferred:
        """In a record, the rings are the arrays with an axis before the lanes."""
        return ring.Deferred(array) if array.ndim > len(self.memory.shape) else array

    def _written(self, deferred: Tree, count: int | Array) -> Tree:
        """A block's results with plain rings again, which hold `count` more steps."""

        def new_rows(part: Tree) -> Tree:
            return part.newest if _is_deferred(part) else part

        def write(part: Tree, result: Tree) -> Tree:
            if _is_deferred(part):
                return ring.write_rows(
                    part.stored, part.first, jnp.stack(result), count
                )
            return result

        results = jax.tree.map(new_rows, deferred, is_leaf=_is_deferred)
        results = self.memory.plan.idioms.block_results(results)
        return jax.tree.map(write, deferred, results, is_leaf=_is_deferred)


def _cheapest_length(steps: int, longest: int) -> int:
    """The length of the unrolled blocks that cover so many steps at the least cost."""

    def cost(length: int) -> int:
        overhead = _COST_OF_A_BLOCK + _COST_OF_ODD_LENGTH * (length % 2)
        return math.ceil(steps / length) * (length + overhead)

    return min(range(1, longest + 1), key=cost)


def _repeat(function: Callable[[Carry], Carry], times: int, carry: Carry) -> Carry:
    if not times:
        return carry
    return lax.scan(lambda carry, _: (function(carry), None), carry, length=times)[0]


def _is_deferred(part: Tree) -> bool:
    return isinstance(part, ring.Deferred)


def _choose(is_wanted: Array | bool, new: Carry, old: Carry) -> Carry:
    """The new carry if it is wanted. Rings drop their unwanted rows when written."""

    def either(new: Tree, old: Tree) -> Tree:
        return new if _is_deferred(new) else jnp.where(is_wanted, new, old)

    chosen: Carry = jax.tree.map(either, new, old, is_leaf=_is_deferred)
    return chosen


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
