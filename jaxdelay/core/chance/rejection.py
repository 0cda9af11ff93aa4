"""Drawing only where it is wanted, and until a proposal is accepted."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.chance.dice import Die

# Each attempt succeeds more than 7 times in 10, so all of these fail once in 1e33.
_MOST_ATTEMPTS = 64
_PENDING = -1

# From the number of an attempt, from 1, to values >= 0 and whether each is accepted.
Propose = Callable[[Array], tuple[Array, Array]]


def if_wanted(is_wanted: Array, draw: Function, die: Die, *args: Array) -> Array:
    """draw(is_wanted, die, *args), which must be 0 where it is not wanted.

    It is a loop of one turn or none, since a branch would be worked out in any case.
    The arguments go round with it, so that no work on them is done ahead of it.
    """

    def turn(carry: Tree) -> Tree:
        _, _, step, args = carry
        values = draw(is_wanted, die._replace(step=step), *args)
        return jnp.bool_(False), values, step, args

    start = is_wanted.any(), jnp.zeros(is_wanted.shape), jnp.asarray(die.step), args
    values: Array = lax.while_loop(lambda carry: carry[0], turn, start)[1]
    return values


def by_rejection(is_wanted: Array, propose: Propose) -> Array:
    """The first accepted value for each element that is wanted, and 0 for the rest."""

    def goes_on(carry: tuple[Array, Array]) -> Array:
        attempt, values = carry
        return jnp.any(values == _PENDING) & (attempt <= _MOST_ATTEMPTS)

    def try_again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, values = carry
        proposed, is_accepted = propose(attempt)
        is_settled = (values == _PENDING) & is_accepted
        return attempt + 1, jnp.where(is_settled, proposed, values)

    start = jnp.int32(1), jnp.where(is_wanted, _PENDING, 0).astype(float)
    _, values = lax.while_loop(goes_on, try_again, start)
    return jnp.where(values == _PENDING, jnp.nan, values)
