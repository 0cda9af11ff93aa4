"""A model's whole drift and diffusion: its equations', its flows' and its jumps'.

Schemes and analyses see these. A flow's name is also a state, its running total.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.events.event import Event
from jaxdelay.core.flows.flow import COUNTS, DIFFUSION, End, Flow
from jaxdelay.errors import JaxdelayError


@dataclass(frozen=True)
class WholeDrift:
    """A delayed flow adds nothing here: see `queues`."""

    of_equations: Function
    without_equation: tuple[str, ...]  # the states that it leaves out
    may_rest: tuple[str, ...]  # those that it may leave out, as events set them
    flows: tuple[Flow, ...]
    compensated: tuple[Event, ...]

    def __call__(self, t: Value, x: Values, *rest: Tree) -> dict[str, list[Value]]:
        terms = {
            state: list(drift) if isinstance(drift, list | tuple) else [drift]
            for state, drift in self.of_equations(t, x, *rest).items()
        }
        for state in terms.keys() & self.without_equation:
            raise JaxdelayError(f"{state} has a drift, but flows or a regime give it")
        for state in filter(x.__contains__, (*self.without_equation, *self.may_rest)):
            terms.setdefault(state, [])
        for flow in self.flows:
            if flow.rate:
                rate = flow.rate_at(t, x, *rest)
                for end, sign in flow.ends:
                    terms[end.state].append(sign * end.summed(rate))
                terms.get(flow.name, []).append(rate)
        for jump in self.compensated:
            assert jump.mean_drift is not None
            rate = jump.trigger(t, x, *rest)
            for state, drift in jump.mean_drift(rate, t, x, *rest).items():
                terms.setdefault(state, []).append(-drift)
        return {state: summands or [0.0] for state, summands in terms.items()}


@dataclass(frozen=True)
class WholeDiffusion:
    """Under counts, a flow's randomness is drawn in the step and is not Brownian."""

    of_equations: Function | None
    jumps: tuple[str, ...]  # the differentials there that are not Brownian
    flows: tuple[Flow, ...]
    demography: str

    def __call__(self, t: Value, x: Values, *rest: Tree) -> dict[str, Values]:
        given = self.of_equations(t, x, *rest) if self.of_equations else {}
        columns = {noise: given[noise] for noise in given if noise not in self.jumps}
        for flow in self.flows:
            if self.demography == COUNTS or not flow.rate:
                continue
            rate = flow.rate_at(t, x, *rest)
            if flow.intensity:
                size = flow.intensity(t, x, *rest) * rate
                columns[flow.noise] = _column(flow, size, x)
            if self.demography == DIFFUSION:
                size = jnp.sqrt(jnp.maximum(rate, 0))
                columns[flow.demographic_noise] = _column(flow, size, x)
        return columns


def _column(flow: Flow, size: Value, x: Values) -> Values:
    column = {flow.name: size} if flow.name in x else {}
    is_dense = not all(end.is_one_to_one for end, _ in flow.ends)
    for end, sign in flow.ends:
        factor = sign * size * _incidence(end) if is_dense else sign * size
        column[end.state] = (
            column[end.state] + factor if end.state in column else factor
        )
    return column


def _incidence(end: End) -> Value:
    """Over the state's axes and then the flow's: whether the two elements meet."""
    own = jnp.arange(math.prod(end.shape), dtype=jnp.int32)
    own = own.reshape(*end.shape, *[1] * len(end.places.shape))
    return (own == end.places.values.astype(np.int32)).astype(float)
