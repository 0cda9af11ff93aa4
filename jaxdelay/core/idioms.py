"""The few operations that an engine may write in its own way.

These are their definitions. An engine's forms give the same numbers, to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.equations import Equations


@dataclass(frozen=True)
class Idioms:
    def add_up(self, term: Callable[[Array], Array], count: int, zero: Array) -> Array:
        """zero + term(1) + ... + term(count)."""
        indices = jnp.arange(1, count + 1, dtype=jnp.int32)
        return zero + jax.vmap(term)(indices).sum(0)

    def running_sums(self, values: Array) -> Array:
        return jnp.cumsum(values, dtype=values.dtype)

    def loop(self, function: Function) -> Function:
        """The function itself, which is known to be one pass of the time loop."""
        return function

    def each_lane(self, function: Function, shared: Tree, lanes: Tree) -> Tree:
        """function(shared, lanes), which is known to keep its lanes apart.

        In `lanes` and in the result, every array but a scalar has the lanes last.
        """
        return function(shared, lanes)

    @property
    def unrolls(self) -> bool:
        """Whether `most_unrolled` is above 0, which holds for all models or none."""
        return False

    def most_unrolled(self, equations: Equations, reversible: bool = False) -> int:
        """How many steps may be written out in a row, between writes to the rings.

        With 0, each step is one pass of a loop, and makes its own writes. Fewer
        may suit a loop that is `reversible`: one that reverse mode can differentiate.
        """
        return 0

    def block_results(self, results: Tree) -> Tree:
        """The results themselves, which are known to be all of an unrolled block's."""
        return results

    def noise_key(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The two words themselves, which are known to be the key of a whole run."""
        return first, second

    def random_words(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The two words themselves, which are known to come from one generator."""
        return first, second

    def paths_drawn(self, paths: int) -> int:
        """For how many paths noise is drawn, when so many need it."""
        return paths
