"""What a step's flows do beyond the scheme's work, for one lane.

Without demography the scheme has moved the states, and only delayed flows are left.
With it, the scheme's values for the states at the flows' ends are set aside.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named, Value
from jaxdelay.core import faults
from jaxdelay.core.chance.counts import binomial, poisson
from jaxdelay.core.chance.dice import Dice, Die
from jaxdelay.core.chance.gamma import gamma_of_mean_one
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.firing import Moment
from jaxdelay.core.faults import Faults
from jaxdelay.core.flows import individuals
from jaxdelay.core.flows.diffusing import Amount, diffused, without_crumbs
from jaxdelay.core.flows.flow import CONTINUOUS, COUNTS, DIFFUSION, Flow
from jaxdelay.core.flows.queues import Queue
from jaxdelay.core.ring import Position

Queues = dict[str, Queue]  # by the state in which they wait

# Apart from these, the numbers of `Die.another` count a state's exits or cohorts.
_FOR_NOISE, _FOR_WHO_LEAVES = 2**30, 2**31


class Moved(NamedTuple):
    x: Named
    queues: Queues


@dataclass(frozen=True)
class Moving:
    """Step n, from the moment `start`."""

    eq: Equations
    dt: float
    p: Named
    dice: Dice  # with this lane's path
    n: Array
    start: Moment
    delays: Mapping[str, Position]  # by the state in which they are waited out

    def moved(self, by_scheme: Moved, dW: Named) -> tuple[Moved, Faults]:
        eq, x, old = self.eq, by_scheme.x, self.start.x
        queues = {s: q.admitting(old[s], self.n) for s, q in by_scheme.queues.items()}
        rates = {f.name: f.rate_at(*self.start, self.p) for f in eq.flows if f.rate}
        found: Faults = {}
        if eq.demography != CONTINUOUS:
            x = x | {state: old[state] for state in eq.moved_by_flows}
            found = {(faults.NEGATIVE, s): jnp.any(old[s] < 0) for s in eq.flow_ends}
            for name, rate in rates.items():
                found[faults.BAD_RATE, name] = faults.is_no_rate(rate)

        if eq.demography == COUNTS:
            amounts, queues = self._counted(rates, queues)
            x = self._after(x, amounts)
        else:
            wanted = {f.name: self._wanted(f, rates, dW) for f in self._flows(rates)}
            amounts = {name: each.mean + each.noise for name, each in wanted.items()}
            if eq.demography == DIFFUSION:
                amounts = diffused(self._flows(rates), x, wanted, self._uniform)
                x = self._after(x, amounts)
                x |= {s: without_crumbs(x[s], old[s]) for s in eq.flow_ends}
            queues = {s: self._after_exits(s, q, amounts) for s, q in queues.items()}

        for state, flow in eq.delayed_flows.items():
            die = self._die(flow.name) if eq.demography == COUNTS else None
            limits = -_returnable(flow, x), x[state]
            queues[state], leaving = queues[state].releasing(
                die, self.n, self.delays[state], limits
            )
            x = self._after(x, {flow.name: leaving})
            found[faults.TOO_SOON, flow.name] = jnp.any(self.delays[state].whole < 1)
        return Moved(x, queues), found | too_large(eq, x)

    def _die(self, name: str) -> Die:
        return Die(self.dice.keys[name], self.dice.paths, self.n)

    def _after(self, x: Named, amounts: Named) -> Named:
        x = dict(x)
        for flow in self._flows(amounts):
            for end, sign in flow.ends:
                x[end.state] = x[end.state] + sign * end.summed(amounts[flow.name])
            if flow.name in x:
                x[flow.name] = x[flow.name] + amounts[flow.name]
        return x

    def _flows(self, among: Named, source: str | None = None) -> list[Flow]:
        """Those that have a value, and come from `source` if that is given."""
        flows = [flow for flow in self.eq.flows if flow.name in among]
        return [
            f for f in flows if not source or (f.source and f.source.state == source)
        ]

    # Whole individuals

    def _counted(self, rates: Named, queues: Queues) -> tuple[Named, Queues]:
        expected = {f.name: rates[f.name] * self._span(f) for f in self._flows(rates)}
        amounts, queues = {}, dict(queues)
        for flow in self._flows(rates):
            if flow.source is None:
                amounts[flow.name] = poisson(self._die(flow.name), expected[flow.name])
        for state in self.eq.flow_ends:
            die, present = self._die(state), self.start.x[state]

            def leave(p: Array, q: Array, state: str = state) -> Array:
                die = self._die(state).another(np.uint32(_FOR_WHO_LEAVES))
                if state not in queues:
                    leavers: Array = binomial(die, self.start.x[state], p, q)
                    return leavers
                queues[state], leavers = queues[state].thinned(
                    die, self.n, self.delays[state], p, q
                )
                return leavers

            if flows := self._flows(rates, state):
                amounts |= individuals.exits(die, present, flows, expected, leave)
        return amounts, queues

    def _span(self, flow: Flow) -> Array | float:
        """dt, or with noise a gamma number of mean dt and variance intensity^2 dt."""
        if flow.intensity is None:
            return self.dt
        die = self._die(flow.name).another(_FOR_NOISE)
        intensity = jnp.asarray(flow.intensity(*self.start, self.p), float)
        variance = jnp.broadcast_to(intensity**2 / self.dt, die.key[0].shape)
        return self.dt * gamma_of_mean_one(die, variance)

    # Continuous amounts

    def _wanted(self, flow: Flow, rates: Named, dW: Named) -> Amount:
        rate = rates[flow.name]
        variance = noise = jnp.zeros_like(rate)
        if flow.intensity:
            size = flow.intensity(*self.start, self.p) * rate
            variance, noise = size**2, size * dW[flow.noise]
        if self.eq.demography == DIFFUSION:
            variance += rate
            noise += jnp.sqrt(rate) * dW[flow.demographic_noise]
        return Amount(rate * self.dt, jnp.sqrt(variance * self.dt), noise)

    def _uniform(self, flow: Flow) -> Array:
        return self._die(flow.name).throw().uniform()

    def _after_exits(self, state: str, queue: Queue, amounts: Named) -> Queue:
        """Other flows take from every cohort alike."""
        flows = self._flows(amounts, state)
        if not flows:
            return queue
        gone = sum(f.source.summed(amounts[f.name]) for f in flows if f.source)
        return queue.scaled(share_left(queue.held - gone, queue.held))


def _returnable(flow: Flow, x: Named) -> Value:
    """The most that a flow can take back from its target."""
    if flow.target is None:
        return jnp.inf
    return flow.target.seen(x[flow.target.state], jnp.inf) / flow.target.slots


def share_left(after: Array, before: Array) -> Array:
    share = after / jnp.where(before > 0, before, 1)
    return jnp.where(before > 0, jnp.maximum(share, 0), 1)


def too_large(eq: Equations, x: Named) -> Faults:
    """Past 2^24 in float32, adding one individual may change nothing."""
    if eq.demography != COUNTS:
        return {}
    largest = 2.0 ** (np.finfo(jnp.result_type(float)).nmant + 1)
    return {(faults.TOO_LARGE, s): jnp.any(x[s] >= largest) for s in eq.moved_by_flows}
