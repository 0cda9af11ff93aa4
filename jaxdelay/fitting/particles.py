"""A bootstrap particle filter on the one time loop. With one particle it serves models without noise.

Particles are resampled, rings and all, at every row. Each then keeps the weight w / stop_gradient(w),
which is 1 but carries its ancestors' derivative. That makes the derivative of the estimate a consistent
estimator of the score (the method of Scibior and Wood), where plain autodiff through resampling is biased.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.core import compiler, loop, noise
from jaxdelay.core.delays import Function
from jaxdelay.core.elementary import ratio
from jaxdelay.core.memory import Memory, Named
from jaxdelay.core.plan import Plan
from jaxdelay.ensemble.statistics import observe
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.observations import PREVIOUS, Observation

_KEPT = 500  # particles whose predictions are returned


class Filtered(NamedTuple):
    terms: Array  # each row's log-likelihood, given those before
    effective: Array  # each row's effective sample size
    predictions: Any  # for each observation, its law's arguments over (row, particle)


@dataclass(frozen=True)
class Filter:
    plan: Plan
    observations: tuple[Observation, ...]
    changes: tuple[Function, ...]
    particles: int
    block: int
    tuned: bool  # for a CPU, when the call will not be differentiated or mapped

    def __call__(self, p: Named, words: Array, steps: Array, values: Array) -> Filtered:
        plan, count = self.plan, self.particles
        memory = Memory(plan, p, (count,))

        def move(
            state: loop.State,
            changes: Any,
            parents: Array,
            stop: Array,
            p: Named,
            words: Array,
        ) -> Any:
            """Resample, and run to the next row."""
            state, changes = jax.tree.map(
                lambda values: _inherit(values, parents), (state, changes)
            )
            source = noise.brownian(
                words,
                plan.equations.noises,
                jnp.arange(count, dtype=jnp.uint32),
                plan.dt,
                plan.dtype,
            )
            return loop.advance(
                Memory(plan, p, (count,)), state, stop - state.n, source, self.block
            )[0], changes

        def row(carry: Any, inputs: Any) -> tuple[Any, Filtered]:
            (*moving, carried), (stop, y, uniform) = carry, inputs
            call: Any = (
                functools.partial(compiler.as_one_function, move)
                if self.tuned
                else move
            )
            state, previous = call(*moving, stop, p, words)
            past = memory.peek(state.record, state.n, state.x) | {
                f"{PREVIOUS}{i}": v for i, v in enumerate(previous)
            }
            logs, arguments = memory.call(
                self._weigh, list(y), memory.time(state.n), state.x, past, p
            )
            logs = jnp.broadcast_to(
                jnp.where(jnp.isnan(logs) | state.diverged(), -jnp.inf, logs), (count,)
            )
            top = lax.stop_gradient(logs.max())
            alive = jnp.isfinite(top)
            weights = jnp.exp(jnp.where(alive, logs - top, 0)) * carried
            term = jnp.where(alive, top + jnp.log(weights.mean()), -jnp.inf)
            effective = jnp.where(alive, weights.sum() ** 2 / (weights**2).sum(), 0)
            parents = (
                _systematic(lax.stop_gradient(weights), uniform, self.tuned)
                if count > 1
                else moving[2]
            )
            share = (weights / weights.mean())[parents]
            kept = jax.tree.map(
                lambda value: jnp.broadcast_to(value, (count,))[:: -(-count // _KEPT)],
                arguments,
            )
            carry = (
                state,
                observe(memory, list(self.changes), state),
                parents,
                ratio(share, lax.stop_gradient(share)),
            )
            return carry, Filtered(term, effective, kept)

        # No path has the last number, so this counter is free for the resampling.
        rows = jnp.arange(len(steps), dtype=jnp.uint32)
        bits = noise.threefry((words[0], words[1]), np.uint32(2**32 - 1), rows, 20)[0]
        uniforms = ((bits >> 9).astype(plan.dtype) + 0.5) / 2**23
        state = loop.begin(memory)
        start = (
            state,
            observe(memory, list(self.changes), state),
            jnp.arange(count, dtype=jnp.int32),
            jnp.ones(count, plan.dtype),
        )
        return lax.scan(row, start, (steps, values, uniforms))[1]

    def _weigh(self, y: list[Array], *point: Any) -> tuple[Any, list[list[Any]]]:
        total, arguments = jnp.zeros_like(y[0]), []
        for value, one in zip(y, self.observations, strict=True):
            arguments.append(
                [
                    jnp.asarray(function(*point), value.dtype)
                    for function in one.arguments
                ]
            )
            density = LAWS[one.law or ""].log_density(
                jnp.where(jnp.isnan(value), 1, value), *arguments[-1]
            )
            total += jnp.where(jnp.isnan(value), 0, density)
        return total, arguments


def _inherit(values: Array, parents: Array) -> Array:
    return (
        values.at[..., parents].get(mode="promise_in_bounds") if values.ndim else values
    )


def _cumulative(values: Array, tuned: bool) -> Array:
    """On a CPU, a plain loop beats the tree of sums that XLA makes."""

    def one_by_one(values: Array) -> Array:
        return lax.scan(
            lambda total, value: (total + value,) * 2,
            jnp.zeros((), values.dtype),
            values,
        )[1]

    return (
        compiler.as_one_function(one_by_one, values)
        if tuned
        else jnp.cumsum(values, dtype=values.dtype)
    )


def _systematic(weights: Array, uniform: Array, tuned: bool) -> Array:
    """Each new particle's parent. A parent's children end where its cumulative weight does."""
    count, totals = len(weights), _cumulative(weights, tuned)
    ends = jnp.ceil(totals / totals[-1] * count - uniform).astype(jnp.int32)
    parents = _cumulative(
        jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"), tuned
    )
    parents = jnp.minimum(parents, count - 1)
    # Rounding in the sums must never revive a particle of no weight.
    return jnp.where(
        weights[parents] > 0, parents, jnp.argmax(weights).astype(jnp.int32)
    )


def predictive_quantiles(
    observations: tuple[Observation, ...], filtered: Filtered, levels: Any
) -> list[np.ndarray]:
    """For each observation, quantiles over (level, row) of its prediction from the rows before."""
    rng, result = np.random.default_rng(0), []
    for one, arguments in zip(observations, filtered.predictions, strict=True):
        wide = np.array(
            [np.tile(value, -(-4000 // value.shape[1])) for value in arguments], float
        )
        signed = 1 if one.law == "normal" else 0
        sound = (
            (np.abs(wide) < 1e17).all(0)
            & (wide[signed:] >= 0).all(0)
            & (wide[1:] > 0).all(0)
        )
        draws = np.where(
            sound, LAWS[one.law or ""].draw(rng, *np.where(sound, wide, 1)), np.nan
        )
        result.append(
            np.array(
                [
                    np.quantile(r[s], levels) if s.any() else levels * np.nan
                    for r, s in zip(draws, sound, strict=True)
                ]
            ).T
        )
    return result
