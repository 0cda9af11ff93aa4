"""The parts of a step that follow the scheme: flows, jumps, switches and events."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named
from jaxdelay.core import faults, positions
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.firing import Firing, Moment
from jaxdelay.core.faults import Faults
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.core.flows.moving import Moved, Moving, Queues, share_left, too_large
from jaxdelay.core.flows.queues import Queue
from jaxdelay.core.memory import Memory
from jaxdelay.core.ring import Position


class Outcome(NamedTuple):
    x: Named
    queues: Queues
    fault: Array  # a code of `faults`, or 0


def at_the_start(memory: Memory, now: Moment) -> Outcome:
    """Counts are rounded, and events that fall to t = 0 act."""
    eq, queues = memory.eq, {}
    for state, flow in eq.delayed_flows.items():
        rows = positions.rows_of(memory.plan, eq.read_named(flow.delay))
        nobody = jnp.zeros_like(now.x[state])
        cohorts = jnp.broadcast_to(nobody, (rows, *nobody.shape))
        queues[state] = Queue(cohorts, nobody, nobody)

    def of_a_lane(now: Moment, p: Named) -> Outcome:
        if eq.demography == COUNTS:
            now = now._replace(x=now.x | {s: jnp.round(now.x[s]) for s in eq.flow_ends})
        x, found = Firing(eq, memory.plan.dt, p).after_events(jnp.int32(0), now, None)
        found |= too_large(eq, x)
        return _after_sudden(eq, Moved(now.x, {}), x, found, is_random=False)

    outcome: Outcome = memory.call(of_a_lane, now, memory.p)
    return outcome._replace(queues=queues)


def within_the_step(
    memory: Memory, n: Array, start: Moment, by_scheme: Moved, dW: Named
) -> Outcome:
    """The flows of step n, and then its jumps and switches."""
    eq, dt, dice = memory.eq, memory.plan.dt, memory.dice
    delays = {s: memory.lag_of(flow.delay) for s, flow in eq.delayed_flows.items()}

    def of_a_lane(
        path: Array,
        start: Moment,
        moved: Moved,
        delays: dict[str, Position],
        dW: Named,
        p: Named,
    ) -> Outcome:
        lane_dice, found = dice._replace(paths=path), Faults()
        if eq.steps_its_flows:
            moving = Moving(eq, dt, p, lane_dice, n, start, delays)
            moved, found = moving.moved(moved, dW)
        now = start._replace(x=moved.x)
        x, of_arrivals = Firing(eq, dt, p).after_arrivals(lane_dice, n, now)
        return _after_sudden(eq, moved, x, found | of_arrivals, is_random=True)

    args = dice.paths, start, by_scheme, delays, dW, memory.p
    outcome: Outcome = memory.call(of_a_lane, *args)
    return outcome


def at_its_end(
    memory: Memory, n: Array, before: Moment, now: Moment, so_far: Outcome
) -> Outcome:
    """The events that fall to step n, which the last step has just reached."""

    def of_a_lane(before: Moment, now: Moment, queues: Queues, p: Named) -> Outcome:
        x, found = Firing(memory.eq, memory.plan.dt, p).after_events(n, now, before)
        return _after_sudden(memory.eq, Moved(now.x, queues), x, found, is_random=False)

    outcome: Outcome = memory.call(of_a_lane, before, now, so_far.queues, memory.p)
    fault = jnp.where(so_far.fault > 0, so_far.fault, outcome.fault)
    return outcome._replace(fault=fault)


def _after_sudden(
    eq: Equations, before: Moved, x: Named, found: Faults, is_random: bool
) -> Outcome:
    """Put right what jumps, or else events, have done to counts and to queues."""
    events = [event for event in eq.events if event.is_random == is_random]
    changed = {s for event in events for s in eq.structure.changed_by[event.name]}
    if eq.demography == COUNTS:
        x = x | {
            s: _by_whole_numbers(x[s], before.x[s])
            for s in eq.flow_ends
            if s in changed
        }
    for switch in eq.events:
        if switch.positions and switch.name in changed and not is_random:
            is_valid = x[switch.name] == jnp.arange(1, switch.positions + 1)
            found[faults.NO_REGIME, switch.name] = ~is_valid.any()
    queues = dict(before.queues)
    for state in filter(changed.__contains__, before.queues):
        if eq.demography == COUNTS:
            found[faults.LEFT_EARLY, state] = jnp.any(x[state] < before.x[state])
        else:
            share = jnp.minimum(share_left(x[state], before.x[state]), 1)
            queues[state] = queues[state].scaled(share)
    return _outcome(eq, Moved(x, queues), found)


def _by_whole_numbers(new: Array, old: Array) -> Array:
    """A half is rounded away from `old`, so what one state loses another gains."""
    change = new - old
    margin = float(np.finfo(new.dtype).eps) ** 0.5  # by which a half may fall short
    return old + jnp.sign(change) * jnp.floor(jnp.abs(change) + 0.5 + margin)


def _outcome(eq: Equations, moved: Moved, found: Faults) -> Outcome:
    code = faults.code_of(found, eq.parts)
    if not found:
        return Outcome(*moved, code)
    spoiler = jnp.where(code > 0, jnp.nan, 1)  # a factor, to reach derivatives too
    x = {state: spoiler * value for state, value in moved.x.items()}
    return Outcome(x, moved.queues, code)
