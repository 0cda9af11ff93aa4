"""Splitting a state's drift into gains and a rate of loss."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.core.elementary import ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named


def balance(
    field: Field, x: Named, state: str, mirror: bool = False
) -> tuple[Array, Array]:
    """The gains, and losses/x. At x = 0 that is its limit, taken just above zero.

    With `mirror`, terms are sorted by the sign they have where all values are positive. A path that
    has strayed below zero then keeps the split that a paper writes down.
    """
    own = x[state]
    tiny = float(jnp.finfo(own.dtype).tiny) ** 0.4
    lifted, past = x | {state: jnp.where(own == 0, own + tiny, own)}, field.past
    divisor = lifted[state]
    if mirror:
        lifted, past = jax.tree.map(
            lambda value: jnp.where(value < 0, -value, value), (lifted, past)
        )
    pairs = list(
        zip(field.terms(x)[state], field.terms(lifted, past)[state], strict=True)
    )
    gains = total(jnp.where(probe < 0, 0, term) for term, probe in pairs)
    losses = total(
        jnp.where(probe < 0, -jnp.where(own == 0, probe, term), 0)
        for term, probe in pairs
    )
    return gains, ratio(losses + jnp.zeros_like(divisor), divisor)
