"""What a function's jaxpr tells: which inputs its outputs depend on, and when they must be zero."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdelay.errors import JaxdelayError, unknown

# An input: ("t", ""), ("x", state), ("past", delay) or ("p", parameter).
Input = tuple[str, str]
Uses = frozenset[Input]

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
# Continuous library functions that compare values inside.
_CONTINUOUS = {
    "_interp",
    "sinc",
    "hypot",
    "logaddexp",
    "softplus",
    "elu",
    "leaky_relu",
    "_power",
    "power",
}
_KEEP_ZERO = {
    "add",
    "sub",
    "neg",
    "abs",
    "max",
    "min",
    "square",
    "sqrt",
    "tanh",
    "convert_element_type",
}
_KINDS = {"x": "state", "past": "delay", "p": "parameter"}


class Traced(NamedTuple):
    outputs: (
        Any  # the function's result, with each value replaced by the inputs it uses
    )
    switches: Uses  # inputs that reach a comparison or a rounding, which has no useful derivative


class _Named(dict[str, Any]):
    kind = ""

    def __missing__(self, name: str) -> Any:
        raise unknown(self.kind, name, self)


def trace(
    function: Callable[..., Any],
    place: str,
    guards: bool = False,
    /,
    **arguments: Iterable[str] | None,
) -> Traced:
    """Dry-run `function`. Each keyword is one argument: None for a scalar, or the names in a dict.

    With `guards`, comparing a state with 0 is not a switch: nonnegative states never cross it.
    """
    groups = {
        kind: None if names is None else list(names)
        for kind, names in arguments.items()
    }
    inputs = [
        (kind, name)
        for kind, names in groups.items()
        for name in ([""] if names is None else names)
    ]

    def flat(*values: Any) -> Any:
        stream = iter(values)
        args: list[Any] = []
        for kind, names in groups.items():
            args.append(
                next(stream)
                if names is None
                else _Named({name: next(stream) for name in names})
            )
            if names is not None:
                args[-1].kind = _KINDS.get(kind, kind)
        return function(*args)

    try:
        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        with np.errstate(
            over="ignore"
        ):  # this may be float32, though the run will not be
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(
                *[scalar] * len(inputs)
            )
    except JaxdelayError as error:
        raise JaxdelayError(f"{place}: {error}") from None
    except Exception as error:
        hint = (
            " Use jax.numpy and jnp.where, not math, numpy or `if`."
            if "racer" in repr(error)
            else ""
        )
        reason = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        raise JaxdelayError(
            f"{place}, called as f({', '.join(groups)}), failed. {reason}{hint}"
        ) from error
    leaves, tree = jax.tree.flatten(shapes)
    if any(leaf.shape for leaf in leaves):
        raise JaxdelayError(
            f"{place} must give scalars, not arrays: it is written for one path"
        )
    switches: set[Input] = set()
    bare = set(closed.jaxpr.invars if guards else ())
    uses = _follow(closed.jaxpr, [frozenset([item]) for item in inputs], bare, switches)
    return Traced(jax.tree.unflatten(tree, uses), frozenset(switches))


def _follow(
    jaxpr: Any, inputs: Sequence[Uses], bare: set[Any], switches: set[Input]
) -> list[Uses]:
    known: dict[Any, Uses] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Uses:
        return (
            frozenset()
            if isinstance(variable, Literal)
            else known.get(variable, frozenset())
        )

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, [read(variable) for variable in eqn.invars]
        union: Uses = frozenset().union(*operands)
        results = [union] * len(eqn.outvars)
        if name == "jit" and eqn.params["name"] not in _CONTINUOUS:
            results = _follow(eqn.params["jaxpr"].jaxpr, operands, set(), switches)
        elif name in _STEPS or (
            name in _COMPARISONS and not _guards_zero(eqn, bare, union)
        ):
            switches |= union
        elif name == "convert_element_type" and jnp.issubdtype(
            eqn.params["new_dtype"], jnp.integer
        ):
            switches |= (
                union
                if jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)
                else set()
            )
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _guards_zero(eqn: Any, bare: set[Any], uses: Uses) -> bool:
    """Whether this compares one state with 0, as in `where(I > 0, sqrt(I), 0)`."""
    sides = [v.val == 0 if isinstance(v, Literal) else v in bare for v in eqn.invars]
    return all(map(np.all, sides)) and len(uses) == 1 and not names(uses, "p")


def vanishes(
    signal: Callable[..., Any],
    states: Iterable[str],
    parameters: Iterable[str],
    zero: Iterable[str],
) -> bool:
    """Whether the form of a function of (t, x, p) proves it 0 wherever it is finite and the `zero` states are 0."""
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    args = (scalar, dict.fromkeys(states, scalar), dict.fromkeys(parameters, scalar))
    zeros = (
        False,
        {state: state in zero for state in states},
        dict.fromkeys(parameters, False),
    )
    with np.errstate(over="ignore"):
        return all(_zeros(jax.make_jaxpr(signal)(*args).jaxpr, jax.tree.leaves(zeros)))


def _zeros(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> bool:
        # Not even a literal 0 counts: it may be a tiny number that float32 has lost.
        return not isinstance(variable, Literal) and known.get(variable, False)

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, [read(variable) for variable in eqn.invars]
        if name == "jit":
            known.update(
                zip(
                    eqn.outvars,
                    _zeros(eqn.params["jaxpr"].jaxpr, operands),
                    strict=True,
                )
            )
        elif name == "mul":
            known[eqn.outvars[0]] = any(operands)
        elif name == "div" or (name == "integer_pow" and eqn.params["y"] > 0):
            known[eqn.outvars[0]] = operands[0]
        elif name in _KEEP_ZERO:
            known[eqn.outvars[0]] = all(operands)
    return [read(variable) for variable in jaxpr.outvars]


def names(uses: Iterable[Input], kind: str) -> tuple[str, ...]:
    return tuple(sorted(name for own, name in uses if own == kind))
