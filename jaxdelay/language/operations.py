"""The operations that a formula may hold, for NumPy and for JAX."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Final, TypeAlias

import jax.numpy as jnp

from jaxdelay.arrays.logarithm import log
from jaxdelay.arrays.types import Value
from jaxdelay.core.clock import ROUNDING
from jaxdelay.core.elementary import ratio
from jaxdelay.language import special
from jaxdelay.language.powers import power, root

Arity: TypeAlias = int | None  # a function's number of arguments, or TWO_OR_MORE
TWO_OR_MORE: Final = None

# The functions that a model may call.
FUNCTIONS: dict[str, Arity] = {
    "exp": 1,
    "log": 1,
    "sqrt": 1,
    "sin": 1,
    "cos": 1,
    "tanh": 1,
    "abs": 1,
    "min": TWO_OR_MORE,
    "max": TWO_OR_MORE,
    "where": 3,
    **dict.fromkeys(("floor", "ceil", "round", "sign", "tan", "atan", "sinh"), 1),
    **dict.fromkeys(("cosh", "log10", "log1p", "expm1", "erf", "lgamma"), 1),
    "Gamma": 1,
    "logistic": 1,
    "mod": 2,
    "gamma_pdf": 3,
    "lognormal_pdf": 3,
    "weibull_pdf": 3,
}
# The comparisons, with their names in NumPy.
COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
# The other operations that have a different name in NumPy.
_NUMPY_NAMES = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
    "neg": "negative",
    "min": "minimum",
    "max": "maximum",
    "atan": "arctan",
}

# Those that NumPy does not have.
_SPECIAL: dict[str, Callable[..., Value]] = {
    "erf": special.erf,
    "lgamma": special.lgamma,
    "Gamma": special.gamma,
    "logistic": special.logistic,
    "gamma_pdf": special.gamma_pdf,
    "lognormal_pdf": special.lognormal_pdf,
    "weibull_pdf": special.weibull_pdf,
    "and": special.both,
    "or": special.either,
    "not": special.negation,
}
OPERATIONS = frozenset(
    {*FUNCTIONS, *COMPARISONS, *_NUMPY_NAMES, *_SPECIAL, "whole_power"}
)

# Under JAX these stand in for the functions of jax.numpy. Each says why.
_FOR_JAX: dict[str, Callable[..., Value]] = {
    "sqrt": root,
    "^": power,
    "/": ratio,
    "log": log,
}


def apply(
    xp: ModuleType, op: str, args: Sequence[Value], exponent: int | None = None
) -> Value:
    """Apply `op` with `xp`, which is numpy or jax.numpy.

    Only "whole_power" has an `exponent`.
    """
    if op in COMPARISONS:
        return _compare(xp, op, *args)
    if op == "where":
        condition, if_true, if_false = args
        return xp.where(xp.not_equal(condition, 0), if_true, if_false)
    if op == "whole_power":
        return xp.power(args[0], exponent)
    if op in _SPECIAL:
        return _SPECIAL[op](xp, *args)
    if xp is jnp and op in _FOR_JAX:
        return _FOR_JAX[op](*map(jnp.asarray, args))
    function = getattr(xp, _NUMPY_NAMES.get(op, op))
    return function(*args)


def _compare(
    xp: ModuleType, op: str, left: Value, right: Value, t: Value | None = None
) -> Value:
    """1 where the comparison holds, and otherwise 0. One of times is also given t."""
    if t is not None:
        left, right = _rounding_ignored(xp, op, left, right, t)
    holds = getattr(xp, COMPARISONS[op])(left, right)
    return xp.where(holds, 1.0, 0.0)


def _rounding_ignored(
    xp: ModuleType, op: str, left: Value, right: Value, t: Value
) -> tuple[Value, Value]:
    """New sides for a comparison of times, such that those within rounding are equal.

    Equal means |left - right| <= slack = ROUNDING eps max(|left|, |right|, |t|).
    """
    gap = left - right
    larger_side = xp.maximum(xp.abs(left), xp.abs(right))
    size = xp.maximum(larger_side, xp.abs(t))
    floats = xp.finfo(xp.result_type(gap))
    finite_size = xp.minimum(size, float(floats.max))
    slack = ROUNDING * float(floats.eps) * finite_size
    if op in ("==", "!="):
        return xp.maximum(xp.abs(gap), slack), slack
    if op in (">", "<="):
        return gap, slack
    return gap, -slack
