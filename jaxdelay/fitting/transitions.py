"""The likelihood of states observed exactly and often.

From each row, the mean and covariance take Euler steps to the next row, as further
states of the one time loop, with every row as a lane and the past read from the data.
One step gives Euler's exact density.

With fewer independent noises than states the covariance is singular, or nearly so, and
its small directions are mostly the error of the linearisation. So only as many states
as there are noises, the drivers, take their variance from the model. The others'
residuals, given the drivers', are Gaussian with their own sample covariance: they
inform the drift, and say nothing of the noise intensity.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named
from jaxdelay.core import loop, noise, stepping
from jaxdelay.core.memory import Memory
from jaxdelay.core.plan import Plan
from jaxdelay.fitting.arrays import Floats, Integers
from jaxdelay.fitting.moments import FIRST_TIME, STEPS, cell, moment_equations

_BLOCK = 64  # steps; no noise is drawn, so any length serves


class Track(NamedTuple):
    """The data at the steps that the transitions remember."""

    places: Floats | Array  # in steps; the history serves those before 0
    values: Floats | Array  # over (observed state, place)
    ends: Integers | Array  # by transition: the index just after its last step


class Transitions(NamedTuple):
    """The data, as the kernel takes them. Times are in steps, and need not be whole."""

    starts: Floats | Array
    lengths: Floats | Array
    longest: Integers | Array  # the whole steps that cover every length
    before: Floats | Array  # over (observed state, transition)
    after: Floats | Array
    track: Track


class Predicted(NamedTuple):
    terms: Array  # each row's log-likelihood, given those before
    mean: Array  # over (observed state, row)
    variance: Array


@dataclass(frozen=True)
class TransitionLikelihood:
    plan: Plan
    observed: tuple[str, ...]  # the drivers first
    drivers: int

    def __call__(self, p: Named, data: Transitions) -> Predicted:
        predict = self.plan.idioms.loop(self._predict)
        moments = predict(p, data)
        terms = self._log_density(moments, jnp.asarray(data.after))
        return Predicted(
            jnp.where(jnp.isnan(terms), -jnp.inf, terms),
            jnp.stack([moments[state] for state in self.observed]),
            jnp.stack([moments[cell(state, state)] for state in self.observed]),
        )

    def _log_density(self, moments: Named, values: Array) -> Array:
        """The Gaussian density, as that of each state given the states before it."""
        states, limits = self.observed, np.finfo(self.plan.dtype)
        eps, least_variance = float(limits.eps), float(limits.tiny) ** 0.9
        error = {state: values[i] - moments[state] for i, state in enumerate(states)}
        cov = {(a, b): moments[cell(a, b)] for a in states for b in states}
        terms = jnp.zeros_like(values[0])
        for index, state in enumerate(states):
            rest = states[index + 1 :]
            if index < self.drivers:
                rounding = (4 * eps * values[index]) ** 2
                variance = cov[state, state] + rounding + least_variance
                links = {other: cov[other, state] for other in rest}
            else:
                rounding = eps * (jnp.mean(values[index] ** 2) + eps)
                variance = jnp.mean(error[state] ** 2) + rounding
                links = {other: jnp.mean(error[other] * error[state]) for other in rest}
            misfit = error[state] ** 2 / variance
            terms -= (misfit + jnp.log(2 * math.pi * variance)) / 2
            for a in rest:
                slope = links[a] / variance
                error[a] -= slope * error[state]
                for b in rest:
                    cov[a, b] -= slope * links[b]
        return terms

    def _predict(self, p: Named, data: Transitions) -> Named:
        """The mean and covariance at the end of each transition."""
        plan, shape = self.plan, data.starts.shape
        equations = moment_equations(plan.equations, self.observed, plan.dt)
        clocks = {
            FIRST_TIME: jnp.asarray(data.starts) * plan.dt,
            STEPS: jnp.asarray(data.lengths),
        }
        of_moments = replace(plan, equations=equations, scheme="euler")
        memory = Memory(of_moments, p | clocks, shape)
        x = {state: jnp.zeros(shape, plan.dtype) for state in equations.states}
        x |= dict(zip(self.observed, jnp.asarray(data.before), strict=True))
        record = memory.resume(self._rings(p, data.track), jnp.int32(0))
        state = stepping.State(jnp.int32(0), x, record, None)
        steps = jnp.asarray(data.longest)
        return loop.advance(memory, state, steps, noise.given({}), _BLOCK)[0].x

    def _rings(self, p: Named, track: Track) -> tuple[Array, ...]:
        """Each signal over the steps before each transition."""
        plan = self.plan
        if not plan.rows:
            return ()
        times = jnp.asarray(track.places) * plan.dt
        memory = Memory(plan, p, times.shape)
        x = memory.call(plan.equations.before, jnp.minimum(times, 0), p)
        for state, values in zip(self.observed, track.values, strict=True):
            x[state] = jnp.where(times < 0, x[state], values)
        rings = []
        for signal, rows in zip(memory.signals(times, x), plan.rows, strict=True):
            places = jnp.arange(-rows, 0, dtype=jnp.int32)[:, None] + track.ends
            rings.append(signal.at[places].get(mode="promise_in_bounds"))
        return tuple(rings)
