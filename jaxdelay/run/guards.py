"""Refusing derivatives that would come out as a silent, wrong 0."""

import functools
from typing import Any

import jax

from jaxdelay.core.equations import Equations
from jaxdelay.core.tracing import Uses, names
from jaxdelay.errors import JaxdelayError


def why_not_differentiable(
    eq: Equations, parameter: str, more: Uses = frozenset()
) -> str | None:
    """`more` holds the switches of functions outside the equations."""
    switches = eq.expand(eq.structure.switches | more)
    if ("p", parameter) in switches:
        cause = f"{parameter} is inside a comparison or a rounding"
    elif states := names(switches, "x"):
        cause = (
            f"the model switches on the state {states[0]}, which {parameter} can move"
        )
    else:
        return None
    return (
        f"no derivative with respect to {parameter}: {cause}, and autodiff would miss the jump. Smooth the "
        "switch, as in (1 + tanh((a - b)/width))/2, use min or max if it is continuous, or sweep the parameter"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(reason: str, value: Any) -> Any:
    return value


@_refuse.defjvp
def _refuse_jvp(reason: str, primals: Any, tangents: Any) -> Any:
    raise JaxdelayError(reason)


def guard(eq: Equations, p: dict[str, Any], more: Uses = frozenset()) -> dict[str, Any]:
    """The parameters, made to raise an error if the caller differentiates one that cannot be."""
    traced = [name for name, value in p.items() if isinstance(value, jax.core.Tracer)]
    reasons = {name: why_not_differentiable(eq, name, more) for name in traced}
    return p | {
        name: _refuse(reason, p[name]) for name, reason in reasons.items() if reason
    }
