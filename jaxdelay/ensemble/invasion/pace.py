"""How often a model's events come, which sets the step and the horizon."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Floats, Tree, Values
from jaxdelay.core import frozen
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.event import AT, EVERY, SWITCH
from jaxdelay.steady.system import System, by_name

# A run sees at least so many of each, and goes so many times as far as the last date.
_PERIODS, _ARRIVALS, _PAST_THE_LAST = 16, 50, 4


class Pace(NamedTuple):
    fastest: float  # events in a unit of time
    horizon: float  # the least that will do


def in_each_regime(system: System, x: Floats) -> list[Floats]:
    """x with each regime in each of its positions."""
    return [
        np.where(system.mask((event.name,)), position + 1, x)
        for event in system.eq.events
        for position in range(event.positions)
    ]


def pace_of(system: System, places: list[Floats]) -> Pace:
    eq, rates, horizons = system.eq, [0.0], [0.0]
    for x in places if eq.events else ():
        triggers = system.evaluate(_triggers, x)
        for event, values in zip(eq.events, triggers, strict=True):
            if event.kind == EVERY:
                period, first = values.T
                rates.append(1 / period.min())
                horizons += [_PERIODS * period.max(), _PAST_THE_LAST * first.max()]
            elif event.kind == AT:
                horizons.append(_PAST_THE_LAST * values.max())
            elif event.is_random and (values > 0).any():
                rates.append(values[values > 0].max())
                # A regime that is slow to leave can bias a path; rare jumps cannot.
                is_switch = event.kind == SWITCH
                horizons.append(is_switch * _ARRIVALS / values[values > 0].min())
    return Pace(float(max(rates)), float(max(horizons)))


def _triggers(eq: Equations, p: Values, x: Array) -> Tree:
    now, t = by_name(eq, x), jnp.zeros(())
    past = frozen.reads_along(eq, t, now, p, lambda read, lag: now)
    return [jnp.array(event.trigger(t, now, past, p), float) for event in eq.events]
