"""A model with flows as plain equations, which is how the analyses take it.

Demography is left out. A state X that is left after a delay d, and meanwhile at the
rate h X, becomes a renewal equation in its inflow J:

    X(t) = the integral from 0 to d of J(t - s) exp(-h s) ds

The delayed flow then has the rate J(t - d) exp(-h d). The usual form, a differential
equation for X, would have a root at -h that the flow does not have.

An integral hides the totals that the flows conserve. So equilibria are sought where the
delayed flow has the rate k X, with k = h/(exp(h d) - 1), which gives the same ones.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.flows.flow import CONTINUOUS, Flow
from jaxdelay.core.functions import Constant, StateNamed
from jaxdelay.core.uses import Input
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import with_demography, without_idle_totals


def inflow_of(state: str) -> str:
    return f"the inflow of {state}"


def why_no_mean_field(model: Definition) -> str | None:
    eq = model.equations
    changed = {state for states in eq.structure.changed_by.values() for state in states}
    for state, delayed in eq.delayed_flows.items():
        fact = f"{state} is left by the delayed flow {delayed.name}, and"
        if state in changed:
            return f"{fact} an event or a jump changes it too"
        for flow in eq.flows:
            if flow.intensity and any(end.state == state for end, _ in flow.ends):
                return f"{fact} its flow {flow.name} has noise"
        if not _are_exits_proportional(model, state):
            return f"{fact} its other exits are not a constant times {state}"
    return None


def mean_field(model: Definition) -> Definition:
    """For a model that has one."""
    if not model.equations.flows:
        return model
    model = without_idle_totals(with_demography(model, CONTINUOUS))
    eq, waiting = model.equations, tuple(model.equations.delayed_flows)
    inflows = [
        Variable(inflow_of(state), _SteadyInflow(eq, state), axes=eq.axes[state])
        for state in waiting
    ]
    plain = replace(eq, flows=())
    if waiting:
        of_queues = {flow.delay for flow in eq.flows}
        reads = [read for read in eq.reads if read.name not in of_queues]
        at_rest = replace(
            plain,
            variables=(*eq.variables, *inflows),
            reads=tuple(reads),
            drift=_Drift(eq, _rate_at_rest),
            renewed=(*eq.renewed, *map(inflow_of, waiting)),
            renewal=_Renewal(eq, _rate_at_rest),
        )
        plain = replace(
            at_rest,
            reads=(*reads, *(read for state in waiting for read in _reads(eq, state))),
            drift=_Drift(eq, _rate),
            renewed=(*at_rest.renewed, *waiting),
            renewal=_Renewal(eq, _rate, integrates=True),
            same_rests=at_rest,
        )
    infected = [inflow_of(state) for state in waiting if state in model.infected]
    return replace(
        model, equations=plain, infected=(*model.infected, *infected), document=None
    )


def _exits(eq: Equations, state: str) -> list[Flow]:
    return [f for f in eq.flows if f.rate and f.source and f.source.state == state]


def _exit_rate(eq: Equations, state: str, size: Value, p: Values) -> Value:
    """In all, if the state has this size and nothing else matters."""
    x = {name: jnp.ones(shape) for name, shape in eq.shapes.items()}
    x[state] = size * x[state]
    past = {name: jnp.ones(shape) for name, shape in eq.structure.read_shapes.items()}
    rates = (
        flow.source.summed(flow.rate_at(0.0, x, past, p))
        for flow in _exits(eq, state)
        if flow.source
    )
    return sum(rates, jnp.zeros(()))


def _are_exits_proportional(model: Definition, state: str) -> bool:
    eq = model.equations
    for flow in _exits(eq, state):
        uses = eq.trace(flow.rate_at, flow.name).uses - {Input("x", state)}
        if any(used.argument != "p" for used in uses):
            return False
    size = np.random.default_rng(0).uniform(2, 3, eq.shapes[state])

    def both(p: Values) -> list[Value]:
        return [_exit_rate(eq, state, size, p), size * _exit_rate(eq, state, 1, p)]

    # Parameters are moved off 0, where a term could hide.
    p = {name: value or 1.0 for name, value in model.parameters.items()}
    found, in_proportion = on_host(both, p, lanes=0)
    return bool(np.allclose(found, in_proportion, rtol=1e-9, atol=0))


def _delay(eq: Equations, state: str, p: Values) -> Value:
    (delay,) = eq.read_named(eq.delayed_flows[state].delay).bounds
    return delay(0.0, {}, p)


def _reads(eq: Equations, state: str) -> list[Read]:
    inflow, flow = (StateNamed(inflow_of(state)),), eq.delayed_flows[state]
    (delay,) = eq.read_named(flow.delay).bounds
    survival = _Survival(eq, state) if _exits(eq, state) else None
    return [
        Read(f"those due for {flow.name}", inflow, (delay,)),
        Read(f"those in {state}", inflow, (Constant(0), delay), survival),
    ]


def _rate(
    eq: Equations, flow: Flow, t: Value, x: Values, past: Values, p: Values
) -> Value:
    if flow.rate or flow.source is None:
        return flow.rate_at(t, x, past, p)
    state = flow.source.state
    survival = _Survival(eq, state)(_delay(eq, state, p), p)
    return jnp.broadcast_to(
        past[f"those due for {flow.name}"] * survival, eq.shapes[state]
    )


def _rate_at_rest(
    eq: Equations, flow: Flow, t: Value, x: Values, past: Values, p: Values
) -> Value:
    if flow.rate or flow.source is None:
        return flow.rate_at(t, x, past, p)
    state = flow.source.state
    delay = _delay(eq, state, p)
    loss = _exit_rate(eq, state, 1, p) * delay
    some_loss = jnp.where(loss > 0, loss, 1)
    return x[state] / delay * jnp.where(loss > 0, some_loss / jnp.expm1(some_loss), 1)


@dataclass(frozen=True)
class _Survival:
    eq: Equations
    state: str

    def __call__(self, s: Value, p: Values) -> Value:
        return jnp.exp(-_exit_rate(self.eq, self.state, 1, p) * s)


@dataclass(frozen=True)
class _SteadyInflow:
    """A history that gives the state about its own start."""

    eq: Equations
    state: str

    def __call__(self, t: Value, p: Values) -> Value:
        variable = self.eq.variables[self.eq.states.index(self.state)]
        return variable.at_zero(0.0, p) / _delay(self.eq, self.state, p)


@dataclass(frozen=True)
class _Drift:
    eq: Equations
    rate: Function  # `_rate` or `_rate_at_rest`

    def __call__(self, *args: Tree) -> dict[str, list[Value]]:
        terms: dict[str, list[Value]] = self.eq.drift(*args)
        for flow in self.eq.delayed_flows.values():
            rate = self.rate(self.eq, flow, *args)
            terms.get(flow.name, []).append(rate)
            for end, sign in flow.ends:
                terms[end.state].append(sign * end.summed(rate))
        return terms


@dataclass(frozen=True)
class _Renewal:
    eq: Equations
    rate: Function
    integrates: bool = False  # whether it gives the states too, besides their inflows

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Values:
        eq = self.eq
        values: Values = eq.renewal(t, x, past, p) if eq.renewal else {}
        for state in eq.delayed_flows:
            inflows = (
                flow.target.summed(self.rate(eq, flow, t, x, past, p))
                for flow in eq.flows
                if flow.target and flow.target.state == state
            )
            values[inflow_of(state)] = sum(inflows, jnp.zeros(eq.shapes[state]))
            if self.integrates:
                values[state] = past[f"those in {state}"]
        return values
