"""The core's operations, in the forms that suit a kernel of one lane."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.idioms import Idioms
from jaxdelay.engines.fused import compiling
from jaxdelay.engines.protocol import PerLane, unmarked
from jaxdelay.engines.xla.idioms import UntransformedCpuIdioms


@dataclass(frozen=True)
class LaneIdioms(Idioms):
    threads: int = 1  # that `each_lane` may use

    def add_up(self, term: Callable[[Array], Array], count: int, zero: Array) -> Array:
        """Row by row, with the total in a register."""

        def add(
            carry: tuple[Array, Array], _: None
        ) -> tuple[tuple[Array, Array], None]:
            index, total = carry
            return (index + 1, total + term(index)), None

        (_, total), _ = lax.scan(add, (jnp.int32(1), zero), length=count)
        return total

    def running_sums(self, values: Array) -> Array:
        """They run across the lanes, so they are left to XLA."""
        return UntransformedCpuIdioms().running_sums(values)

    def each_lane(self, function: Function, shared: Tree, lanes: Tree) -> Tree:
        """As a fused loop, within a kernel that XLA compiles."""

        def marked(array: Array) -> Array | PerLane:
            return PerLane(array[..., None, :]) if array.ndim else array

        args = shared, jax.tree.map(marked, lanes)
        mapped = compiling.mapped(_OfOneLane(function), *args, threads=self.threads)
        results = mapped(*args)
        return jax.tree.map(
            lambda array: array[..., 0, :] if array.ndim else array, unmarked(results)
        )


@dataclass(frozen=True)
class _OfOneLane:
    """A function of many lanes, given arrays whose last axis holds just one."""

    function: Function

    def __call__(self, shared: Tree, lanes: Tree) -> Tree:
        results = self.function(shared, unmarked(lanes))
        return jax.tree.map(
            lambda array: PerLane(array) if array.ndim else array, results
        )
