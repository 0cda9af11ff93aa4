"""The core's operations, written so that XLA makes good code of them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.equations import Equations
from jaxdelay.core.idioms import Idioms
from jaxdelay.engines.xla.one_function import as_one_function

_VECTOR = 16  # lanes in the widest vector
_UNROLLED_ROWS = 4

# Steps in a block on an accelerator: about the most that XLA makes one kernel of.
# A large model or a reverse gradient would take minutes to compile so, and gets only
# the pair of steps that share a draw of noise.
_UNROLLED_STEPS, _PAIR = 10, 2
_MOST_STATES_IF_SMALL = 12

Words = tuple[Array, Array]


@dataclass(frozen=True)
class XlaIdioms(Idioms):
    """On any device. They keep the noise the same to the last bit in every kernel."""

    def noise_key(self, first: Array, second: Array) -> Words:
        """XLA would fold a short run at compile time, which rounds differently."""
        key: Words = lax.optimization_barrier((first, second))
        return key

    def random_words(self, first: Array, second: Array) -> Words:
        """The identity, as one operation with two results.

        XLA fuses one result at a time, and would run the generator once for each word.
        """

        def either(a: Words, b: Words) -> Words:
            return a[0] | b[0], a[1] | b[1]

        doubled = [
            jnp.broadcast_to(w[..., None], (*w.shape, 2)) for w in (first, second)
        ]
        zeros = [np.uint32(0), np.uint32(0)]
        words: Words = lax.reduce(doubled, zeros, either, (first.ndim,))
        return words

    def paths_drawn(self, paths: int) -> int:
        """LLVM unrolls a handful of lanes, and may then split their multiply-adds."""
        return _VECTOR if 1 < paths < _VECTOR else paths


@dataclass(frozen=True)
class AcceleratorIdioms(XlaIdioms):
    """A launch and a pass over memory cost more than a step's arithmetic."""

    @property
    def unrolls(self) -> bool:
        return True

    def most_unrolled(self, equations: Equations, reversible: bool = False) -> int:
        if equations.has_sums:  # each step reads its whole window in any case
            return 1
        if equations.chances:  # each step has loops of its own
            return 1
        is_small = equations.size <= _MOST_STATES_IF_SMALL
        return _UNROLLED_STEPS if is_small and not reversible else _PAIR

    def block_results(self, results: Tree) -> Tree:
        """XLA would fuse reads of a ring into the write, and then copy the ring."""
        return lax.optimization_barrier(results)


@dataclass(frozen=True)
class CpuIdioms(XlaIdioms):
    def add_up(self, term: Callable[[Array], Array], count: int, zero: Array) -> Array:
        """Row by row, which keeps the lanes in the cache."""

        def add(total: Array, index: Array) -> tuple[Array, None]:
            return total + term(index), None

        indices = jnp.arange(1, count + 1, dtype=jnp.int32)
        total, _ = lax.scan(add, zero, indices, unroll=_UNROLLED_ROWS)
        return total


@dataclass(frozen=True)
class UntransformedCpuIdioms(CpuIdioms):
    """For a kernel that nothing differentiates or maps."""

    def loop(self, function: Function) -> Function:
        return functools.partial(as_one_function, function)

    def running_sums(self, values: Array) -> Array:
        """In one plain loop, which on a CPU beats XLA's parallel form."""

        def add(total: Array, value: Array) -> tuple[Array, Array]:
            return total + value, total + value

        def in_order(values: Array) -> Array:
            return lax.scan(add, jnp.zeros((), values.dtype), values)[1]

        sums: Array = as_one_function(in_order, values)
        return sums
