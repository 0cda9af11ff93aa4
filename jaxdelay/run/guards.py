"""Refusing derivatives that would come out as a silent, wrong 0."""

import functools
from typing import NoReturn

import jax

from jaxdelay.arrays.types import Tree, Value, Values
from jaxdelay.core.equations import Equations
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.core.uses import Input, Uses, names
from jaxdelay.errors import JaxdelayError


def why_not_differentiable(
    eq: Equations, parameter: str, more: Uses = frozenset()
) -> str | None:
    """`more` holds the switches of functions outside the equations."""
    if cause := _moves_a_time(eq, parameter):
        return (
            f"no derivative of a path with respect to {parameter}: {cause}. "
            "sensitivity takes differences on common noise instead"
        )
    regimes = {Input("x", regime) for regime in eq.regimes}
    switches = eq.expand(eq.structure.switches | more) - regimes
    if Input("p", parameter) in switches:
        cause = f"{parameter} is inside a comparison or a rounding"
    elif states := names(switches, "x"):
        cause = (
            f"the model switches on the state {states[0]}, which {parameter} can move"
        )
    else:
        return None
    return (
        f"no derivative with respect to {parameter}: {cause}, and autodiff would miss "
        "the jump. Smooth the switch, as in (1 + tanh((a - b)/width))/2, use min or "
        "max if it is continuous, or sweep the parameter"
    )


def _moves_a_time(eq: Equations, parameter: str) -> str | None:
    """Whether it decides when something sudden happens."""
    if eq.demography != CONTINUOUS:
        return f'under demography = "{eq.demography}", states empty and stay empty'
    for name, uses in eq.structure.triggers.items():
        states = set(names(eq.expand(uses), "x")) - set(eq.regimes)
        if Input("p", parameter) in eq.expand(uses):
            return f"it decides when {name} happens"
        if states:
            return f"it can move {min(states)}, which decides when {name} happens"
    return None


def guard(eq: Equations, p: Values, more: Uses = frozenset()) -> Values:
    """The parameters, made to raise an error if one is differentiated and cannot be."""
    guarded = dict(p)
    for name, value in p.items():
        is_traced = isinstance(value, jax.core.Tracer)
        if is_traced and (reason := why_not_differentiable(eq, name, more)):
            guarded[name] = _refusing(reason, value)
    return guarded


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(reason: str, value: Value) -> Value:
    return value


@_refusing.defjvp
def _refusing_jvp(reason: str, primals: Tree, tangents: Tree) -> NoReturn:
    raise JaxdelayError(reason)
