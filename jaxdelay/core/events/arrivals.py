"""Jumps and switches within one step, for one lane.

They arrive one after another, after exponential waits. The rate is read again after
each, so a model of one jump alone is simulated exactly at any dt.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named, Tree
from jaxdelay.core import faults
from jaxdelay.core.chance.dice import Die
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.events.event import JUMP, Event, Occasion

# In one step. Reverse mode needs a loop of fixed length, and pays for all of it.
_MOST, _MOST_IF_REVERSIBLE = 4096, 8
_THROWS = 3  # for each arrival: its wait, and its two standard numbers


class Arrived(NamedTuple):
    x: Named  # the states that the event changes
    bad_rate: Array
    bad_size: Array
    too_many: Array

    def faults(self, name: str) -> faults.Faults:
        return {
            (faults.BAD_RATE, name): self.bad_rate,
            (faults.BAD_SIZE, name): self.bad_size,
            (faults.TOO_MANY, name): self.too_many,
        }


class _Waiting(NamedTuple):
    x: Named
    so_far: Array
    left: Array  # of the step, in time; 0 once a wait has passed its end
    rate: Array
    uniform: Array  # that decides the next wait


def arrivals(
    event: Event,
    changed: tuple[str, ...],
    die: Die,
    span: float,
    is_reversible: bool,
    args: tuple[Array, Named, Tree, Tree],
) -> Arrived:
    """All that arrive within a span of time. `args` are (t, x, past, p)."""
    t, x, *rest = args

    def rate_at(moved: Named) -> Array:
        rate = jnp.asarray(event.trigger(t, x | moved, *rest), float)
        return lax.stop_gradient(jnp.broadcast_to(rate, shape_of(event.axes)))

    def may_arrive(now: _Waiting) -> Array:
        """The wait -log(1 - u)/rate is at least u/rate, which is cheaper to test."""
        return jnp.any(now.uniform < now.rate * now.left)

    def take_one(now: _Waiting) -> _Waiting:
        wait = -jnp.log1p(-now.uniform) / now.rate
        occurs = (now.rate > 0) & (wait < now.left)
        first = _THROWS * now.so_far
        normal, uniform = die.throw(first + 1).normal(), die.throw(first + 2).uniform()
        new = event.changes(Occasion(occurs, normal, uniform), t, x | now.x, *rest)
        moved = {s: jnp.where(occurs.any(), new[s], now.x[s]) for s in changed}
        return _Waiting(
            x=moved,
            so_far=now.so_far + 1,
            left=jnp.where(occurs, now.left - wait, 0),
            rate=rate_at(moved),
            uniform=die.throw(first + _THROWS).uniform(),
        )

    start = {state: x[state] for state in changed}
    rate = rate_at(start)
    left = jnp.full_like(rate, span)
    now = _Waiting(start, jnp.int32(0), left, rate, die.throw().uniform())
    if is_reversible and event.kind == JUMP:
        now = lax.fori_loop(0, _MOST_IF_REVERSIBLE, lambda _, now: take_one(now), now)
    else:
        now = lax.while_loop(
            lambda w: may_arrive(w) & (w.so_far < _MOST), take_one, now
        )
    is_lost = [jnp.isnan(now.x[s]) & ~jnp.isnan(start[s]) for s in changed]
    return Arrived(
        x=now.x,
        bad_rate=faults.is_no_rate(rate) | faults.is_no_rate(now.rate),
        bad_size=jnp.array([lost.any() for lost in is_lost]).any(),
        too_many=may_arrive(now),
    )
