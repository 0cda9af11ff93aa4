"""A bootstrap particle filter on the one time loop.

With one particle it serves models without noise.

Particles are resampled, rings and all, at every row. Each then keeps the weight
w / stop_gradient(w), which is 1 but carries its ancestors' derivative. That makes the
derivative of the estimate a consistent estimator of the score (the method of Scibior
and Wood), where plain autodiff through resampling is biased.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Function, Named
from jaxdelay.core import loop, noise, stepping
from jaxdelay.core.elementary import ratio
from jaxdelay.core.memory import Memory
from jaxdelay.core.plan import Plan
from jaxdelay.engines import current_engine
from jaxdelay.fitting import between, counters, resampling
from jaxdelay.fitting.arrays import Floats, Integers, Mask
from jaxdelay.fitting.between import Instant, Position, Straddle
from jaxdelay.fitting.changes import Intervals
from jaxdelay.fitting.laws.scoring import log_probability
from jaxdelay.fitting.observations import Observation, change_name, covariate_name

_KEPT = 500  # particles whose predictions are returned
_ROUNDINGS_AT_A_ROW = 4  # in working out a quantity, beside the one of each step
# In loops of fixed length every row costs as much as the widest gap. They are used
# while that multiplies the steps by no more than this.
_MOST_WASTE = 3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Gap:
    """A number of steps that is known at compile time."""

    steps: int


class Schedule(NamedTuple):
    """The data as the filter takes them, with the row on the first axis."""

    step: Integers | Array  # the first step at or after the row
    values: Floats | Array  # by observation
    sides: Integers | Array
    covariates: Floats | Array
    restarts: Mask | Array  # by change: whether its next interval begins here
    lengths: Floats | Array  # by change: the steps in the interval that ends here
    position: Position | None  # None if every row lies on the grid
    widest_gap: Gap | None = None  # between rows, if the loops are of fixed length


def schedule(intervals: Intervals) -> Schedule:
    rows = intervals.rows
    position = between.positions(rows) if rows.off_grid else None
    return Schedule(
        rows.steps,
        rows.values,
        rows.sides,
        rows.covariates,
        intervals.restarts,
        intervals.lengths(),
        position,
        _widest_gap(rows.steps),
    )


def _widest_gap(steps: Integers) -> Gap | None:
    """None unless it is of use, so that data of one shape share their kernel."""
    widest = int(np.diff(steps, prepend=0).max())
    is_regular = widest * len(steps) <= _MOST_WASTE * int(steps[-1])
    return Gap(widest) if is_regular and current_engine().idioms().unrolls else None


class Turn(NamedTuple):
    """What the filter takes at each row."""

    row: Schedule
    number: Array
    uniform: Array  # for the resampling


class Filtered(NamedTuple):
    terms: Array  # each row's log-likelihood, given those before
    effective: Array  # each row's effective sample size
    # For each observation, its law's arguments over (row, particle).
    predictions: list[list[Array]]


class Swarm(NamedTuple):
    """All that a particle inherits."""

    state: stepping.State
    baselines: list[Array]  # by change: the quantity where its interval began
    straddle: Straddle | None  # None if every row lies on the grid
    gains: counters.Gains  # of the changes that are summed step by step
    drawn: Named  # the standard numbers of its draws, and any parameters of its own


class Carry(NamedTuple):
    swarm: Swarm
    parents: Array  # chosen at the last row, and not yet copied
    unit_weights: Array  # 1, with the derivative of the parent's weight


class View(NamedTuple):
    """The particles at a row, before they are weighed."""

    swarm: Swarm
    memory: Memory
    now: Instant
    logs: Array  # each one's log density of the row
    arguments: list[list[Array]]  # of each observation's law


class Weighed(NamedTuple):
    carry: Carry
    term: Array  # the row's log-likelihood
    effective: Array


@dataclass(frozen=True)
class Filter:
    plan: Plan
    observations: tuple[Observation, ...]
    changes: tuple[Function, ...]  # the quantities under change(...)
    change_texts: tuple[str, ...]  # the same, as they were written
    particles: int
    block: int  # the steps whose noise is drawn at once

    def __call__(self, p: Named, words: Array, rows: Schedule) -> Filtered:
        memory, start = self.begin(p, words, rows)

        def take_row(carry: Carry, turn: Turn) -> tuple[Carry, Filtered]:
            view = self.look(memory, p, words, carry, turn)
            carry, term, effective = self.weigh(view, carry, turn)
            return carry, Filtered(
                term, effective, jax.tree.map(self._thin, view.arguments)
            )

        return lax.scan(take_row, start, self.turns(words, rows))[1]

    def turns(self, words: Array, rows: Schedule) -> Turn:
        count = len(rows.step)
        uniforms = resampling.uniforms(words, count, self.plan.dtype)
        return Turn(rows, jnp.arange(count, dtype=jnp.int32), uniforms)

    def begin(
        self, p: Named, words: Array, rows: Schedule, own: Named | None = None
    ) -> tuple[Memory, Carry]:
        """The particles at t = 0. `own` holds parameters that differ between them."""
        paths = jnp.arange(self.particles, dtype=jnp.uint32)
        drawn = noise.drawn(self.plan, words, paths) | (own or {})
        memory = Memory(self.plan, p | drawn, (self.particles,))
        state = stepping.begin(memory)
        swarm = Swarm(
            state,
            self._quantities(memory, between.on_step(memory, state)),
            None if rows.position is None else between.first_straddle(memory, state),
            counters.first_gains(memory, self.change_texts),
            drawn,
        )
        return memory, self.unweighed(swarm)

    def unweighed(self, swarm: Swarm) -> Carry:
        """Each particle goes on as it is."""
        parents = jnp.arange(self.particles, dtype=jnp.int32)
        return Carry(swarm, parents, jnp.ones(self.particles, self.plan.dtype))

    def look(
        self,
        memory: Memory,
        p: Named,
        words: Array,
        carry: Carry,
        turn: Turn,
        own: Named | None = None,
    ) -> View:
        """Run the chosen particles to a row, with any new parameters of their `own`.

        `memory` serves if they share all their parameters.
        """
        move = self.plan.idioms.loop(self._move)
        swarm = move(carry.swarm, carry.parents, turn.row, turn.number, p, words, own)
        if swarm.drawn:
            memory = Memory(self.plan, p | swarm.drawn, (self.particles,))
        return self._observe(memory, swarm, turn.row)

    def weigh(self, view: View, carry: Carry, turn: Turn) -> Weighed:
        """Choose the parents of the next particles."""
        weights, term, effective = _weigh(view.logs, carry.unit_weights)
        parents = carry.parents
        if self.particles > 1:
            plain = lax.stop_gradient(weights)
            parents = resampling.choose_parents(plain, turn.uniform, self.plan.idioms)
        share = (weights / weights.mean())[parents]
        unit_weights = ratio(share, lax.stop_gradient(share))
        return Weighed(Carry(view.swarm, parents, unit_weights), term, effective)

    def _move(
        self,
        swarm: Swarm,
        parents: Array,
        row: Schedule,
        number: Array,
        p: Named,
        words: Array,
        own: Named | None,
    ) -> Swarm:
        """Copy the parents, and run to the first step at or after the row."""
        state, baselines, straddle, gains, drawn = jax.tree.map(
            lambda values: resampling.inherit(values, parents), swarm
        )
        drawn, tally = drawn | (own or {}), None
        if row.position is not None or gains:
            before = state.x if straddle is None else straddle.before
            tally = counters.Tally(before, state.x, gains)
        paths = jnp.arange(self.particles, dtype=jnp.uint32)
        state, tally = self.plan.idioms.each_lane(
            self._advance,
            (p, words, row.step, row.widest_gap),
            (paths, state, tally, drawn),
        )
        if tally is None:
            return Swarm(state, baselines, None, gains, drawn)
        if row.position is None:
            return Swarm(state, baselines, None, tally.gains, drawn)
        memory = Memory(self.plan, p | drawn, (self.particles,))
        bridge = between.extend_bridge(
            memory, straddle.bridge, row.position, words, number
        )
        return Swarm(
            state, baselines, Straddle(tally.before, bridge), tally.gains, drawn
        )

    def _advance(
        self,
        shared: tuple[Named, Array, Array, Gap | None],
        lanes: tuple[Array, stepping.State, counters.Tally | None, Named],
    ) -> stepping.Carry:
        """Run some particles to a step."""
        (p, words, step, gap), (paths, state, tally, drawn) = shared, lanes
        dice = noise.dice(self.plan, words, paths)
        memory = Memory(self.plan, p | drawn, paths.shape, dice=dice)
        source = noise.brownian(self.plan, words, paths)
        watcher = counters.Counting(memory, self.change_texts) if tally else None
        steps, at_most = step - state.n, gap.steps if gap else None
        return loop.advance(
            memory, state, steps, source, self.block, watcher, tally, at_most
        )

    def _observe(self, memory: Memory, swarm: Swarm, row: Schedule) -> View:
        """Score a row, and take the baselines that begin at it."""
        left: Array | float = 0.0
        if row.position is None or swarm.straddle is None:
            now = between.on_step(memory, swarm.state)
        else:
            left = jnp.asarray(row.position.left)
            now = between.within_step(memory, swarm.state, swarm.straddle, left)
        past, baselines = dict(now.past), []
        for index, quantity in enumerate(self._quantities(memory, now)):
            baseline = swarm.baselines[index]
            steps = jnp.asarray(row.lengths[index])
            past[change_name(index)] = _growth(baseline, quantity, steps)
            baselines.append(jnp.where(row.restarts[index], quantity, baseline))
        gains = {}
        for index, gain in swarm.gains.items():
            past[change_name(index)] = gain.up_to(left)
            gains[index] = gain.restarted(jnp.asarray(row.restarts[index]), left)
        for index, value in enumerate(row.covariates):
            past[covariate_name(index)] = value
        logs, arguments = memory.call(
            functools.partial(self._score, row), now.t, now.x, past, memory.p
        )
        logs = jnp.where(jnp.isnan(logs) | swarm.state.diverged(memory), -jnp.inf, logs)
        swarm = swarm._replace(baselines=baselines, gains=gains)
        return View(swarm, memory, now, jnp.broadcast_to(logs, memory.shape), arguments)

    def _quantities(self, memory: Memory, now: Instant) -> list[Array]:
        values = memory.call(
            lambda *point: [function(*point) for function in self.changes],
            *now,
            memory.p,
        )
        return [jnp.broadcast_to(value, memory.shape) for value in values]

    def _score(
        self, row: Schedule, t: Array, x: Named, past: Named, p: Named
    ) -> tuple[Array, list[list[Array]]]:
        """One particle's log density of a row, and each law's arguments."""
        arguments = [
            each.arguments_at(self.plan.dtype, t, x, past, p)
            for each in self.observations
        ]
        scorings = [each.scoring for each in self.observations]
        return log_probability(scorings, row.values, row.sides, arguments), arguments

    def _thin(self, values: Array) -> Array:
        stride = math.ceil(self.particles / _KEPT)
        return jnp.broadcast_to(values, (self.particles,))[::stride]


def _growth(baseline: Array, quantity: Array, steps: Array) -> Array:
    """quantity - baseline, or 0 for a fall that the steps' rounding can explain.

    Once an epidemic is over, I + R is constant, but each step rounds both its parts.
    """
    growth = quantity - baseline
    roundings = steps + _ROUNDINGS_AT_A_ROW
    allowance = roundings * float(np.finfo(growth.dtype).eps) * jnp.abs(baseline)
    return jnp.where((growth < 0) & (growth > -allowance), 0, growth)


def _weigh(logs: Array, unit_weights: Array) -> tuple[Array, Array, Array]:
    """The weights, the log of their mean, and the effective sample size.

    If no particle explains the row, all go on with equal weights.
    """
    top = lax.stop_gradient(logs.max())
    alive = jnp.isfinite(top)
    weights = jnp.exp(jnp.where(alive, logs - top, 0)) * unit_weights
    term = jnp.where(alive, top + jnp.log(weights.mean()), -jnp.inf)
    effective = jnp.where(alive, weights.sum() ** 2 / (weights**2).sum(), 0)
    return weights, term, effective
