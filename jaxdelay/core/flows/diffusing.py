"""A step of the flows with square-root noise, which keeps every state at or above 0.

Cutting a state off at 0 would make individuals from nothing, and the more so the
shorter the step. Here every flow keeps its mean instead.

- Near an empty source, its noise is cut off at the same distance on both sides.
- Near an empty target, which could give nothing back, it moves in rare lumps of the
  same mean and variance. They hold about one individual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named, Value
from jaxdelay.core.flows.flow import End, Flow

_ROOM = 3  # standard deviations; cutting a normal off there takes 0.5% of its variance
_ROUNDINGS = 8  # of a state, below which what is left of it is nothing


class Amount(NamedTuple):
    """What one flow would move with no limits: its mean and a normal number."""

    mean: Array
    sd: Array
    noise: Array


def diffused(
    flows: Sequence[Flow],
    x: Named,
    wanted: dict[str, Amount],
    uniform: Callable[[Flow], Array],
) -> Named:
    """What each flow does move."""
    means, spare = _within_the_sources(flows, x, wanted)
    sds = {flow.name: wanted[flow.name].sd for flow in flows}
    forwards, backwards = _allowances(flows, spare, sds, sds)
    is_cramped = {
        name: backwards[name] + means[name] < jnp.minimum(_ROOM * sd, forwards[name])
        for name, sd in sds.items()
    }
    reversing = {name: jnp.where(is_cramped[name], 0, sd) for name, sd in sds.items()}
    forwards, backwards = _allowances(flows, spare, sds, reversing)

    amounts = {}
    for flow in flows:
        name, mean = flow.name, means[flow.name]
        limit = jnp.minimum(forwards[name], backwards[name] + mean)
        smooth = mean + jnp.clip(wanted[name].noise, -limit, limit)
        lump = mean + jnp.minimum(sds[name] ** 2 / _positive(mean), forwards[name])
        in_lumps = jnp.where(uniform(flow) * lump < mean, lump, 0)
        amounts[name] = jnp.where(is_cramped[name], in_lumps, smooth)
    return amounts


def without_crumbs(new: Array, old: Array) -> Array:
    """An emptied state must be exactly 0, or an infection could start again."""
    return jnp.where(new <= _ROUNDINGS * float(np.finfo(new.dtype).eps) * old, 0, new)


def _within_the_sources(
    flows: Sequence[Flow], x: Named, wanted: dict[str, Amount]
) -> tuple[Named, Named]:
    """The means, which a long step may have to cut; and what each state has besides."""
    means = {flow.name: wanted[flow.name].mean for flow in flows}
    asked = _at_the_states(x, [(flow.source, means[flow.name]) for flow in flows])
    for flow in flows:
        if end := flow.source:
            share = jnp.minimum(x[end.state] / _positive(asked[end.state]), 1)
            means[flow.name] *= end.seen(share)
    return means, {state: jnp.maximum(x[state] - asked[state], 0) for state in x}


def _allowances(
    flows: Sequence[Flow], spare: Named, at_source: Named, at_target: Named
) -> tuple[Named, Named]:
    """What the noise of each flow may take from its source, and from its target.

    A state's spare is shared out in proportion to these weights.
    """
    claims = [(flow.source, at_source[flow.name]) for flow in flows]
    claims += [(flow.target, at_target[flow.name]) for flow in flows]
    claimed = _at_the_states(spare, claims)

    def allowed(end: End | None, weight: Array) -> Value:
        if end is None:
            return jnp.inf
        share = weight / _positive(end.seen(claimed[end.state]))
        is_outside = end.seen(jnp.zeros(end.shape), outside=1) > 0
        return jnp.where(is_outside, jnp.inf, share * end.seen(spare[end.state]))

    forwards = {f.name: allowed(f.source, at_source[f.name]) for f in flows}
    return forwards, {f.name: allowed(f.target, at_target[f.name]) for f in flows}


def _at_the_states(like: Named, values: list[tuple[End | None, Array]]) -> Named:
    sums = {state: jnp.zeros_like(value) for state, value in like.items()}
    for end, value in values:
        if end:
            sums[end.state] += end.summed(value)
    return sums


def _positive(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)
