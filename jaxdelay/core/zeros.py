"""Proving from a function's form that it is 0 when certain states are."""

from collections.abc import Collection, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxdelay.arrays.types import Function

# These give 0 if all their operands are 0.
_KEEP_ZERO = {
    "add", "sub", "neg", "abs", "max", "min", "square", "sqrt", "tanh",
    "convert_element_type",
}  # fmt: skip


def vanishes(
    signal: Function,
    states: Collection[str],
    parameters: Collection[str],
    zero: Iterable[str],
) -> bool:
    """Whether a function of (t, x, p) is 0 wherever it is finite and `zero` are 0."""
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    args = scalar, dict.fromkeys(states, scalar), dict.fromkeys(parameters, scalar)
    zero_states = dict.fromkeys(states, False) | dict.fromkeys(zero, True)
    is_zero = False, zero_states, dict.fromkeys(parameters, False)
    with np.errstate(over="ignore"):
        jaxpr = jax.make_jaxpr(signal)(*args).jaxpr
    return all(_zero_results(jaxpr, jax.tree.leaves(is_zero)))


def _zero_results(jaxpr: Jaxpr, zero_inputs: Sequence[bool]) -> list[bool]:
    known = dict(zip(jaxpr.invars, zero_inputs, strict=True))

    def is_zero(variable: Var | Literal) -> bool:
        # Not even a literal 0 counts: it may be a tiny number that float32 has lost.
        return not isinstance(variable, Literal) and known.get(variable, False)

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = [is_zero(variable) for variable in eqn.invars]
        if name == "jit":
            results = _zero_results(eqn.params["jaxpr"].jaxpr, operands)
            known.update(zip(eqn.outvars, results, strict=True))
        elif name == "mul":
            known[eqn.outvars[0]] = any(operands)
        elif name == "div" or (name == "integer_pow" and eqn.params["y"] > 0):
            known[eqn.outvars[0]] = operands[0]
        elif name in _KEEP_ZERO:
            known[eqn.outvars[0]] = all(operands)
    return [is_zero(variable) for variable in jaxpr.outvars]
