"""What every scheme declares."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field

# From the field, the state and the Brownian increments to the next state.
Step = Callable[[Field, Named, Named], Named]


@dataclass(frozen=True)
class Scheme:
    step: Step
    strong_order: float
    weak_order: float = 1
    noise_free_order: float = 1
    # It reads the past at t + theta dt - tau.
    uses_theta: bool = False
    # Its strong order needs noises that commute, and that read no discrete delay.
    needs_commuting_noise: bool = False
    # It treats losses implicitly, so the drift cannot take a state below zero.
    splits_losses: bool = False
    # It keeps a conserved total exactly.
    keeps_totals: bool = False
    # It solves an equation in all the states at each step.
    is_implicit: bool = False
    needs_nonnegative_start: bool = False
