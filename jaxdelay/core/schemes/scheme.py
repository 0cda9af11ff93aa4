"""What every scheme declares."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxdelay.core.field import Field
from jaxdelay.core.memory import Named


@dataclass(frozen=True)
class Scheme:
    step: Callable[
        [Field, Named, Named], Named
    ]  # from the field, state and increments to the next state
    strong_order: float
    weak_order: float = 1
    noise_free_order: float = 1
    uses_theta: bool = False  # reads the past at t + theta dt - tau
    needs_commuting_noise: bool = (
        False  # for its strong order, with no discrete delay in the noise
    )
    splits_losses: bool = (
        False  # treats losses implicitly, so the drift cannot take a state below zero
    )
    keeps_totals: bool = False  # keeps a conserved total exactly
    needs_nonnegative_start: bool = False
