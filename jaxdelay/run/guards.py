"""Refusing derivatives that would come out as a silent, wrong 0."""

import functools
from typing import NoReturn

import jax

from jaxdelay.arrays.types import Tree, Value, Values
from jaxdelay.core.equations import Equations
from jaxdelay.core.uses import Input, Uses, names
from jaxdelay.errors import JaxdelayError


def why_not_differentiable(
    eq: Equations, parameter: str, more: Uses = frozenset()
) -> str | None:
    """`more` holds the switches of functions outside the equations."""
    switches = eq.expand(eq.structure.switches | more)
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
