"""The whitelist of operations, for NumPy and for JAX."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from jaxdelay.core.clock import ROUNDING
from jaxdelay.core.elementary import log, ratio
from jaxdelay.core.types import Value

# Functions by name, with their number of arguments. None means two or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), 1),
    "min": None,
    "max": None,
    "where": 3,
}
COMPARISONS = {
    "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal", "==": "equal", "!=": "not_equal",
}  # fmt: skip
_ARITHMETIC = {
    "+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "neg": "negative",
    "min": "minimum", "max": "maximum",
}  # fmt: skip
OPERATIONS = frozenset({*FUNCTIONS, *COMPARISONS, *_ARITHMETIC, "whole_power"})


def apply(xp: Any, op: str, args: Sequence[Any], value: Any = None) -> Any:
    """Apply `op` with `xp`, which is numpy or jax.numpy.

    A comparison gives 1 or 0. One of times has t as a third argument.
    """
    if op in COMPARISONS:
        args = args if len(args) == 2 else _rounding_ignored(xp, op, *args)
        return xp.where(getattr(xp, COMPARISONS[op])(*args), 1.0, 0.0)
    if op == "where":
        return xp.where(xp.not_equal(args[0], 0), args[1], args[2])
    if op == "whole_power":
        return xp.power(args[0], value)
    if xp is jnp and op in ("sqrt", "^", "/", "log"):
        return {"sqrt": _root, "^": _power, "/": ratio, "log": log}[op](
            *map(jnp.asarray, args)
        )
    return getattr(xp, _ARITHMETIC.get(op, op))(*args)


def _rounding_ignored(
    xp: ModuleType, op: str, left: Value, right: Value, t: Value
) -> tuple[Value, Value]:
    """The sides of a comparison of times, in which those within rounding are equal."""
    gap = left - right
    size = xp.maximum(xp.maximum(xp.abs(left), xp.abs(right)), xp.abs(t))
    finfo = xp.finfo(xp.result_type(gap))
    slack = ROUNDING * float(finfo.eps) * xp.minimum(size, float(finfo.max))
    if op in ("==", "!="):
        return xp.maximum(xp.abs(gap), slack), slack
    return gap, slack if op in (">", "<=") else -slack


# A root has no derivative at 0. A path that stays at 0 does not move with the parameters, so 0 is right.


@jax.custom_jvp
def _root(x: Any) -> Any:
    return jnp.sqrt(x)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> Any:
    root = _root(*primals)
    return root, tangents[0] * jnp.where(
        root == 0, 0, 0.5 / jnp.where(root == 0, 1, root)
    )


@jax.custom_jvp
def _power(x: Any, y: Any) -> Any:
    return jnp.power(x, y)


@_power.defjvp
def _power_jvp(primals: Any, tangents: Any) -> Any:
    (x, y), value = primals, _power(*primals)
    safe = jnp.where(x == 0, 1, x)
    by_base = jnp.where(x == 0, jnp.where(y == 1, 1.0, 0.0), y * (value / safe))
    return value, by_base * tangents[0] + value * jnp.log(jnp.abs(safe)) * tangents[1]
