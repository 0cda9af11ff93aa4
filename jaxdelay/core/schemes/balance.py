"""Splitting a state's drift into gains and a rate of loss."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named
from jaxdelay.core.elementary import ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.uses import names

# The power of the smallest number that stands for "just above 0". Its square is finite.
_JUST_ABOVE_ZERO = 0.4


class Balance(NamedTuple):
    """The drift of x is gains - loss_rate * x."""

    gains: Array
    loss_rate: Array


def balance(field: Field, x: Named, state: str, mirror: bool = False) -> Balance:
    """Sort the terms of a drift by their signs. At x = 0 the rate is its limit.

    With `mirror`, the signs are those that the terms have where all values are
    positive. A path that has strayed below zero then keeps the split that a paper
    writes down.
    """
    value = x[state]
    at_zero = value == 0
    tiny = float(np.finfo(value.dtype).tiny) ** _JUST_ABOVE_ZERO
    divisor = jnp.where(at_zero, value + tiny, value)
    probed = x | {state: divisor}, field.past
    if mirror:
        probed = _mirrored(field, *probed)

    pairs = list(zip(field.terms(x)[state], field.terms(*probed)[state], strict=True))
    gains = total(jnp.where(probe < 0, 0, term) for term, probe in pairs)
    losses = total(
        jnp.where(probe < 0, -jnp.where(at_zero, probe, term), 0)
        for term, probe in pairs
    )
    return Balance(gains, ratio(losses + jnp.zeros_like(divisor), divisor))


def _mirrored(field: Field, x: Named, past: Named) -> tuple[Named, Named]:
    """With no negative value in a nonnegative state, or in a read of such states."""
    eq = field.eq
    signed = set(eq.states) - set(eq.nonnegative)

    def is_signed(read: str) -> bool:
        return not signed.isdisjoint(names(eq.structure.reads[read], "x"))

    def size(value: Array) -> Array:
        return jnp.where(value < 0, -value, value)

    return (
        {name: value if name in signed else size(value) for name, value in x.items()},
        {
            name: value if is_signed(name) else size(value)
            for name, value in past.items()
        },
    )
