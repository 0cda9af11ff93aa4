"""Stepping the linearised equations, and measuring how their perturbation grows."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named, Tree
from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.stepping import State
from jaxdelay.ensemble.invasion import setting
from jaxdelay.ensemble.invasion.form import PRIME, Form
from jaxdelay.ensemble.invasion.linearised import LOST_TIME, Signal
from jaxdelay.ensemble.recorder import Statistic

RATE = "rate"
TREND = "trend"  # the rate in the second half of the window, less that in the first

# The variance of a step of the host, relative to its size, beyond which time is slowed.
_LARGEST_VARIANCE = 0.02
# With noise the window is flat but for ramps of this share, at little cost.
_RAMP_WITH_NOISE = 0.15


@dataclass(frozen=True)
class Stepper:
    """Euler's step, with two changes for the host.

    A host that moves gets Heun's correction, because Euler turns a cycle into a spiral.
    Noise that outgrows its state, as S^2 dW does, makes Euler diverge. There the whole
    step is shortened, and the time lost is kept in a state of its own.
    """

    form: Form
    host_moves: bool
    coarse_dt: float  # both runs slow alike, so that their biases still cancel

    def __call__(self, field: Field, x: Named, dW: Named) -> Named:
        drift, kicks = field.drift(x), field.kicks(x, dW)
        dt: float | Array = field.dt
        if self.form.slows:
            pace = self._pace(field, x)
            dt, root = pace * dt, jnp.sqrt(pace)
            kicks = {state: [root * kick for kick in kicks[state]] for state in x}
        new = {
            state: x[state] + total([drift[state] * dt, *kicks[state]]) for state in x
        }
        if self.host_moves:
            later = field.drift_at_end(new)
            new |= {
                s: new[s] + (later[s] - drift[s]) * (dt / 2) for s in self.form.host
            }
        if self.form.slows:
            new[LOST_TIME] = x[LOST_TIME] + (field.dt - dt)
        return new

    def _pace(self, field: Field, x: Named) -> Array:
        variance = jnp.asarray(_LARGEST_VARIANCE, field.memory.plan.dtype)
        columns = field.diffusion(x).values()
        for state in self.form.host:
            size = jnp.maximum(
                jnp.abs(x[state]), field.memory.p[setting.scale_of(state)]
            )
            noise = total((c[state] / size) ** 2 for c in columns if state in c)
            variance = jnp.maximum(variance, noise * self.coarse_dt)
        return _LARGEST_VARIANCE / variance


def window(place: Array, noisy: bool) -> Array:
    """A weight that falls smoothly to 0 at the places 0 and 1."""
    ramp = _RAMP_WITH_NOISE if noisy else 0.5
    height = jnp.clip(jnp.minimum(place, 1 - place) / ramp, 0, 1)
    return jnp.sin(jnp.pi / 2 * height) ** 2


class _Tally(NamedTuple):
    """Weighted sums over the window, its first half and its second."""

    first: Array  # the step at which the window began
    last: Array  # that of the last stop
    growth: tuple[Array, ...]
    time: tuple[Array, ...]


@dataclass(frozen=True)
class Renormalising:
    """Makes the kernel's recorder."""

    form: Form

    def __call__(self, memory: Memory, statistics: tuple[Statistic, ...]) -> "_Growth":
        return _Growth(memory, self.form)


class _Growth(NamedTuple):
    """At each stop, scales the perturbation back to size 1 and adds up the logarithm.

    The logarithms are weighted by a window that falls smoothly to 0 at both ends. A
    plain mean would keep an error of order 1/T from any cycle or season.
    """

    memory: Memory
    form: Form

    def start(self, state: State) -> _Tally:
        zeros = (jnp.zeros(self.memory.shape, self.memory.plan.dtype),) * 3
        return _Tally(state.n, state.n, zeros, zeros)

    def after_step(self, tally: _Tally, state: State) -> _Tally:
        return tally

    def after_block(self, tally: _Tally) -> _Tally:
        return tally

    def at_stop(self, state: State, tally: _Tally) -> tuple[State, _Tally, Named]:
        state = self._without_lingerers(state)
        size = self._size(state)
        state = self._scaled(state, size)
        elapsed = self.memory.time(state.n - tally.last)
        if self.form.slows:
            elapsed -= state.x[LOST_TIME]
            state = state._replace(x=state.x | {LOST_TIME: jnp.zeros_like(size)})

        begin = self.memory.time(tally.first)
        middle = (self.memory.time(tally.last) + self.memory.time(state.n)) / 2
        place = (middle - begin) / (self.memory.p[setting.END] - begin)
        noisy = self.memory.eq.is_random
        weights = [window(u, noisy) for u in (place, 2 * place, 2 * place - 1)]
        growth = [
            old + w * jnp.log(size)
            for old, w in zip(tally.growth, weights, strict=True)
        ]
        time = [old + w * elapsed for old, w in zip(tally.time, weights, strict=True)]
        return state, _Tally(tally.first, state.n, tuple(growth), tuple(time)), {}

    def finish(self, state: State, tally: _Tally, steps: Array) -> Named:
        whole, early, late = (
            g / t for g, t in zip(tally.growth, tally.time, strict=True)
        )
        both_halves = (tally.time[1] > 0) & (tally.time[2] > 0)
        return {RATE: whole, TREND: jnp.where(both_halves, late - early, 0)}

    def _perturbed_rings(self) -> list[bool]:
        return [isinstance(f, Signal) and f.perturbed for f in self.memory.eq.signals]

    def _size(self, state: State) -> Array:
        """The largest value of the perturbation, now or in its past."""

        def include(size: Array, row: Array) -> tuple[Array, None]:
            return jnp.maximum(size, jnp.abs(row)), None

        now = [jnp.abs(state.x[name]) for name in self.form.spreading]
        size = functools.reduce(jnp.maximum, now)
        for ring, perturbed in zip(
            state.record.rings, self._perturbed_rings(), strict=True
        ):
            if perturbed:
                size = lax.scan(include, size, ring)[0]
        # Every state may be drained. If an event has emptied them, there is no rate.
        return jnp.where(size == 0, jnp.nan if self.memory.eq.events else 1, size)

    def _scaled(self, state: State, size: Array) -> State:
        pairs = zip(state.record.rings, self._perturbed_rings(), strict=True)
        rings = tuple(ring / size if perturbed else ring for ring, perturbed in pairs)

        def scaled(by_read: dict[str, Tree]) -> dict[str, Tree]:
            perturbed = {k: sums for k, sums in by_read.items() if k.endswith(PRIME)}
            smaller: dict[str, Tree] = jax.tree.map(lambda v: v / size, perturbed)
            return by_read | smaller

        record = Record(rings, scaled(state.record.sums), scaled(state.record.fading))
        x = state.x | {name: state.x[name] / size for name in self.form.spreading}
        return state._replace(x=x, record=record)

    def _without_lingerers(self, state: State) -> State:
        """Remove the infected who would never leave, and with them the root at 0."""
        form, x = self.form, dict(state.x)
        pairs = [(row, column) for row in form.spreading for column in form.spreading]
        pairs = [pair for pair in pairs if setting.projection(*pair) in form.settings]
        if not pairs:
            return state
        left = self._left_in_the_end(state)
        for row, column in pairs:
            share = form.setting(setting.projection(row, column), self.memory.p)
            x[row] -= share * left[column]
        return state._replace(x=x)

    def _left_in_the_end(self, state: State) -> Named:
        """The perturbation, once its past has run out with no new infection."""
        memory, spreading = self.memory, self.form.spreading
        healthy = state.x | {name: jnp.zeros_like(state.x[name]) for name in spreading}

        def step(
            carry: tuple[Record, Named], n: Array
        ) -> tuple[tuple[Record, Named], None]:
            record, left = carry
            record = memory.write(record, n, healthy)
            drift = Field(memory, record, n, healthy, 0).drift(healthy)
            return (
                record,
                {s: left[s] + drift[s] * memory.plan.dt for s in left},
            ), None

        steps = state.n + jnp.arange(max(memory.plan.rows, default=0), dtype=jnp.int32)
        now = {name: state.x[name] for name in spreading}
        return lax.scan(step, (state.record, now), steps)[0][1]
