"""Refusing derivatives that would come out as a silent, wrong 0."""

import functools
from typing import Any

import jax

from jaxdelay.core.equations import Equations
from jaxdelay.core.tracing import names
from jaxdelay.errors import JaxdelayError


def why_not_differentiable(eq: Equations, parameter: str) -> str | None:
    switches = eq.expand(eq.structure.switches)
    if ("p", parameter) in switches:
        cause = f"{parameter} is inside a comparison or a rounding"
    elif states := names(switches, "x"):
        cause = f"the model switches on the state {states[0]}, which {parameter} can move"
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


def guard(eq: Equations, p: dict[str, Any]) -> dict[str, Any]:
    """The parameters, made to raise an error if the caller differentiates one that cannot be."""
    reasons = {name: why_not_differentiable(eq, name) for name, v in p.items() if isinstance(v, jax.core.Tracer)}
    return p | {name: _refuse(reason, p[name]) for name, reason in reasons.items() if reason}
