"""The core's operations, in the forms that suit a kernel of one lane."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core.idioms import Idioms


@dataclass(frozen=True)
class LaneIdioms(Idioms):
    def add_up(self, term: Callable[[Array], Array], count: int, zero: Array) -> Array:
        """Row by row, with the total in a register."""

        def add(
            carry: tuple[Array, Array], _: None
        ) -> tuple[tuple[Array, Array], None]:
            index, total = carry
            return (index + 1, total + term(index)), None

        (_, total), _ = lax.scan(add, (jnp.int32(1), zero), length=count)
        return total
