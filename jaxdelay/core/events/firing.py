"""All of a model's events at the end of a step, for one lane.

Jumps and switches come first, then events at set times, and then those on a condition.
Within each kind they go in the model's order, and each sees what the last has left.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named
from jaxdelay.core import faults
from jaxdelay.core.chance.dice import Dice, Die
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.arrivals import Arrived, arrivals
from jaxdelay.core.events.event import EVERY, WHEN, Event, Occasion
from jaxdelay.core.events.timing import in_steps, is_due
from jaxdelay.core.faults import Faults


class Moment(NamedTuple):
    """The first three arguments of a model's functions."""

    t: Array
    x: Named
    past: Named


@dataclass(frozen=True)
class Firing:
    eq: Equations
    dt: float
    p: Named

    def after_arrivals(self, dice: Dice, n: Array, now: Moment) -> tuple[Named, Faults]:
        """Those of step n. `dice` has this lane's path."""
        x, found = now.x, Faults()
        for event in self.eq.events:
            if event.is_random:
                arrived = self._arrivals(event, dice, n, now._replace(x=x))
                x, found = x | arrived.x, found | arrived.faults(event.name)
        return x, found

    def after_events(
        self, n: Array, now: Moment, before: Moment | None
    ) -> tuple[Named, Faults]:
        """Those that fall to step n. No condition held before the start."""
        x, found = now.x, Faults()
        for event in self.eq.events:
            if event.is_timed:
                times = event.trigger(*now, self.p)
                if event.kind == EVERY:
                    found[faults.TOO_SOON, event.name] = ~(
                        in_steps(times[0], self.dt) >= 1
                    )
                occurs = is_due(event.kind, times, n, self.dt)
                x = self._changed(event, occurs, now._replace(x=x))

        waiting = [event for event in self.eq.events if event.kind == WHEN]
        held = {
            event.name: self._holds(event, before or now) & (before is not None)
            for event in waiting
        }
        found |= {
            (faults.BAD_CONDITION, event.name): jnp.isnan(self._truth(event, now)).any()
            for event in waiting
        }

        def one_round(_: int, carry: tuple[Named, Named]) -> tuple[Named, Named]:
            x, held = carry[0], dict(carry[1])
            for event in waiting:
                holds = self._holds(event, now._replace(x=x))
                x = self._changed(event, holds & ~held[event.name], now._replace(x=x))
                held[event.name] = holds
            return x, held

        # One event may make the condition of an earlier one true.
        if len(waiting) > 1:
            return lax.fori_loop(0, len(waiting), one_round, (x, held))[0], found
        return one_round(0, (x, held))[0], found

    def _arrivals(self, event: Event, dice: Dice, n: Array, now: Moment) -> Arrived:
        changed, span = self.eq.structure.changed_by[event.name], self.dt / dice.refine

        def within(part: Array | int, moved: Mapping[str, Array]) -> Arrived:
            die = Die(dice.keys[event.name], dice.paths, n * dice.refine + part)
            args = now.t, {**now.x, **moved}, now.past, self.p
            return arrivals(event, changed, die, span, dice.is_reversible, args)

        def add_part(part: Array, so_far: Arrived) -> Arrived:
            x, *flags = within(part, so_far.x)
            return Arrived(x, *map(jnp.logical_or, flags, so_far[1:]))

        first = within(0, {})
        if dice.refine == 1:
            return first
        result: Arrived = lax.fori_loop(1, dice.refine, add_part, first)
        return result

    def _truth(self, event: Event, now: Moment) -> Array:
        value = jnp.asarray(event.trigger(*now, self.p), float)
        return jnp.broadcast_to(value, shape_of(event.axes))

    def _holds(self, event: Event, now: Moment) -> Array:
        return self._truth(event, now) != 0

    def _changed(self, event: Event, occurs: Array, now: Moment) -> Named:
        new = event.changes(Occasion(occurs), *now, self.p)
        return now.x | {s: jnp.broadcast_to(new[s], now.x[s].shape) for s in new}
