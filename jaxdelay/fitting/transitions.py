"""The likelihood of states observed exactly and often.

From each row, the mean and covariance take Euler steps to the next row, as further states of the one
time loop, with every row as a lane and the past read from the data. One step gives Euler's exact density.

With fewer independent noises than states the covariance is singular, or nearly so, and its small
directions are mostly the error of the linearisation. So only as many states as there are noises, the
drivers, take their variance from the model. The others' residuals, given the drivers', are Gaussian with
their own sample covariance: they inform the drift, and say nothing of the noise intensity.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.core import compiler, loop, noise
from jaxdelay.core.delays import Constant, Function
from jaxdelay.core.equations import Equations
from jaxdelay.core.field import total
from jaxdelay.core.memory import Memory, Named
from jaxdelay.core.plan import Plan

_FROM, _FOR = "lane's first time", "lane's duration"


class Transitions(NamedTuple):
    """The data, as the kernel takes them. Values are over (observed state, ...)."""

    starts: Array  # in steps
    lengths: Array
    longest: Array
    before: Array
    after: Array
    grid: Array  # the data interpolated to every step from 0


class Predicted(NamedTuple):
    terms: Array
    mean: Array
    variance: Array


def _cell(a: str, b: str) -> str:
    return f"covariance of {min(a, b)}, {max(a, b)}"


@dataclass(frozen=True)
class _Later:
    """A function whose argument at `place` is the time, on a lane's own clock."""

    function: Function
    place: int = 0

    def __call__(self, *args: Any) -> Any:
        return self.function(
            *args[: self.place],
            args[self.place] + args[-1][_FROM],
            *args[self.place + 1 :],
        )


@dataclass(frozen=True)
class _MomentDrift:
    eq: Equations
    observed: tuple[str, ...]
    dt: float

    def __call__(self, t: Array, x: Named, past: Named, p: Named) -> Any:
        eq, states, now = self.eq, self.observed, t + p[_FROM]
        mean = {state: x[state] for state in eq.states}

        def coefficients(y: Named) -> Any:
            drift = {
                s: total(terms) for s, terms in eq.terms(now, mean | y, past, p).items()
            }
            columns = (
                eq.diffusion(now, mean | y, past, p).values() if eq.diffusion else ()
            )
            return jax.tree.map(
                lambda value: jnp.asarray(value, t.dtype), [drift, *columns]
            )

        values, slopes = coefficients({}), {}
        for state in states:
            slopes[state] = jax.jvp(
                coefficients, ({state: mean[state]},), ({state: jnp.ones_like(t)},)
            )[1]
        uses = [eq.structure.drift, *eq.structure.diffusion.values()]

        def row(k: int, a: str) -> Named:
            return {
                b: slopes[b][k][a] for b in states if ("x", b) in uses[k].get(a, ())
            }

        def sandwich(left: Any, right: Any) -> Any:
            return total(
                u * total(v * x[_cell(i, j)] for j, v in right.items())
                for i, u in left.items()
            )

        result = dict(values[0])
        for a, b in itertools.combinations_with_replacement(states, 2):
            change = (
                sandwich(row(0, a), {b: 1})
                + sandwich({a: 1}, row(0, b))
                + self.dt * sandwich(row(0, a), row(0, b))
            )
            for k, column in enumerate(values[1:], 1):
                if a in column and b in column:
                    change += column[a] * column[b] + sandwich(row(k, a), row(k, b))
            result[_cell(a, b)] = change
        return {
            name: jnp.where(t < p[_FOR] - self.dt / 2, value, 0)
            for name, value in result.items()
        }


@functools.lru_cache(maxsize=32)
def _moment_equations(eq: Equations, observed: tuple[str, ...], dt: float) -> Equations:
    states = (
        *eq.states,
        *(_cell(a, b) for a, b in itertools.combinations_with_replacement(observed, 2)),
    )
    reads = tuple(
        replace(
            read,
            signals=tuple(map(_Later, read.signals)),
            bounds=tuple(map(_Later, read.bounds)) if eq.moves(read) else read.bounds,
            integrand=_Later(read.integrand, 1) if read.integrand else None,
        )
        for read in eq.reads
    )
    count, drift = len(states), _MomentDrift(eq, observed, dt)
    return Equations(
        states,
        (*eq.parameters, _FROM, _FOR),
        (Constant(0),) * count,
        (None,) * count,
        reads,
        drift,
        None,
        False,
    )


@dataclass(frozen=True)
class TransitionLikelihood:
    plan: Plan
    observed: tuple[str, ...]  # the drivers first
    drivers: int
    tuned: bool

    def __call__(self, p: Named, data: Transitions) -> Predicted:
        x = (
            compiler.as_one_function(self._predict, p, data)
            if self.tuned
            else self._predict(p, data)
        )
        states, eps = self.observed, float(jnp.finfo(self.plan.dtype).eps)
        error = {s: data.after[i] - x[s] for i, s in enumerate(states)}
        cov, terms = (
            {(a, b): x[_cell(a, b)] for a in states for b in states},
            jnp.zeros_like(data.after[0]),
        )
        for index, state in enumerate(states):
            rest = states[index + 1 :]
            if index < self.drivers:
                variance = (
                    cov[state, state]
                    + (4 * eps * data.after[index]) ** 2
                    + jnp.finfo(terms.dtype).tiny ** 0.9
                )
                links = {other: cov[other, state] for other in rest}
            else:
                variance = jnp.mean(error[state] ** 2) + eps * (
                    jnp.mean(data.after[index] ** 2) + eps
                )
                links = {other: jnp.mean(error[other] * error[state]) for other in rest}
            terms -= (
                error[state] ** 2 / variance + jnp.log(2 * math.pi * variance)
            ) / 2
            error |= {
                other: error[other] - links[other] / variance * error[state]
                for other in rest
            }
            cov |= {
                (a, b): cov[a, b] - links[a] / variance * links[b]
                for a in rest
                for b in rest
            }
        terms = jnp.where(jnp.isnan(terms), -jnp.inf, terms)
        return Predicted(
            terms,
            jnp.stack([x[s] for s in states]),
            jnp.stack([x[_cell(s, s)] for s in states]),
        )

    def _predict(self, p: Named, data: Transitions) -> Named:
        eq, plan, shape = self.plan.equations, self.plan, data.starts.shape
        moments = _moment_equations(eq, self.observed, plan.dt)
        own = {
            _FROM: data.starts.astype(plan.dtype) * plan.dt,
            _FOR: data.lengths.astype(plan.dtype) * plan.dt,
        }
        memory = Memory(
            replace(plan, equations=moments, scheme="euler"), p | own, shape
        )
        plain, longest = Memory(plan, p, ()), max(plan.rows, default=0)
        steps = jnp.arange(-longest, data.grid.shape[1], dtype=jnp.int32)
        track = plain.call(eq.before, plain.time(jnp.minimum(steps, 0)), p)
        track |= {
            s: jnp.concatenate([track[s][:longest], data.grid[i]])
            for i, s in enumerate(self.observed)
        }
        rings = tuple(
            signal.at[
                data.starts
                + jnp.arange(longest - rows, longest, dtype=jnp.int32)[:, None]
            ].get(mode="promise_in_bounds")
            for signal, rows in zip(
                plain.signals(plain.time(steps), track), plan.rows, strict=True
            )
        )
        x = {state: jnp.zeros(shape, plan.dtype) for state in moments.states}
        x |= dict(zip(self.observed, data.before, strict=True))
        state = loop.State(jnp.int32(0), x, memory.resume(rings, jnp.int32(0)), None)
        return loop.advance(memory, state, data.longest, noise.given({}), 64)[0].x


def pick_drivers(columns: np.ndarray, values: np.ndarray) -> tuple[list[int], int]:
    """An order of the states with the drivers first, and their number.

    `columns` is the diffusion over (row, state, noise). States with the most noise for their size come
    first, as their steps are the least blurred by rounding.
    """
    sizes = np.linalg.norm(columns, axis=2)
    unit = columns / np.where(sizes > 0, sizes, 1)[..., None]
    drivers: list[int] = []
    for state in np.argsort(
        -np.median(sizes / (np.abs(values) + 1e-300), axis=0), kind="stable"
    ).tolist():
        if np.linalg.matrix_rank(unit[:, [*drivers, state]], tol=1e-9).max() > len(
            drivers
        ):
            drivers.append(state)
    return [
        *drivers,
        *(state for state in range(columns.shape[1]) if state not in drivers),
    ], len(drivers)
