"""The time loop in blocks of steps that are written out, and write the rings once."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Tree
from jaxdelay.core import ring
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.noise import Source
from jaxdelay.core.stepping import Carry, Watcher, step

# What an unrolled block costs beyond its steps, counted in steps: it loads and stores
# the state, and one of odd length draws a pair of normals that it half uses.
_COST_OF_A_BLOCK, _COST_OF_ODD_LENGTH = 2, 1


@dataclass(frozen=True)
class Unrolled:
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
        group = dividing(blocks, max(per_checkpoint // length, 1))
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
        record = _with_deferred_rings(state.record)
        kept = latest = Carry(state._replace(record=record), tally)
        for offset in range(length):
            state = step(self.memory, latest.state, increments(offset))
            if self.watcher:
                tally = self.watcher.after_step(tally, state)
            latest = Carry(state, tally)
            kept = latest if end is None else _choose(offset < count, latest, kept)

        state, tally = kept
        tally = self.watcher.after_block(tally) if self.watcher else tally
        state, tally = self._written((state._replace(n=None), tally), count)  # type: ignore[arg-type]
        return Carry(state._replace(n=first + count), tally)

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


def _with_deferred_rings(record: Record) -> Record:
    def of_sums(by_read: Tree) -> Tree:
        return {k: s._replace(ends=ring.Deferred(s.ends)) for k, s in by_read.items()}

    rings: Tree = tuple(map(ring.Deferred, record.rings))
    return Record(rings, of_sums(record.sums), of_sums(record.fading))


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


def dividing(steps: int, block: int) -> int:
    """A block nearly as long that leaves no rest, whose step would be traced again."""
    sizes = range(block, block // 2, -1)
    return next((size for size in sizes if steps % size == 0), block)
