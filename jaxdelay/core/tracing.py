"""What a function's jaxpr tells: which inputs its outputs depend on, and when they must be zero."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxdelay.core.settings import array_rules
from jaxdelay.errors import JaxdelayError, unknown

# An input: ("t", ""), ("x", state), ("past", delay) or ("p", parameter).
Input = tuple[str, str]
Uses = frozenset[Input]
TIME: Input = ("t", "")
LAG: Input = ("s", "")

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_STEPS = {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_CALLS = {"scan", "checkpoint", "remat2", "closed_call"}
_KEEP_SIGN = {"add", "mul", "convert_element_type"}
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
    switches: Uses  # inputs that reach a comparison or a rounding
    equalities: Uses  # those of them that reach a test of equality


class _Named(dict[str, Any]):
    kind = ""

    def __missing__(self, name: str) -> Any:
        raise unknown(self.kind, name, self)


def _flatten(named: _Named) -> tuple[list[Any], tuple[str, tuple[str, ...]]]:
    return list(named.values()), (named.kind, tuple(named))


def _unflatten(form: tuple[str, tuple[str, ...]], values: Iterable[Any]) -> _Named:
    named = _Named(zip(form[1], values, strict=True))
    named.kind = form[0]
    return named


# A model may pass these dicts whole to `lax.cond` or to a jitted function.
jax.tree_util.register_pytree_node(_Named, _flatten, _unflatten)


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
        # This may be float32, though the run will not be.
        with np.errstate(over="ignore"), array_rules():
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
    flows = [
        _Flow(frozenset([item]), frozenset([item]), guards and item[0] in ("x", "past"))
        for item in inputs
    ]
    found = _Switches(set(), set())
    uses = [flow.uses for flow in _follow(closed.jaxpr, flows, found)]
    return Traced(
        jax.tree.unflatten(tree, uses),
        frozenset(found.inputs),
        frozenset(found.equalities),
    )


class _Flow(NamedTuple):
    """What is known of one value of a jaxpr."""

    uses: Uses = frozenset()
    varies_with: Uses = frozenset()  # those that it uses other than through a switch
    nonnegative_states: bool = False  # whether it is a sum or product of such states


class _Switches(NamedTuple):
    inputs: set[Input]
    equalities: set[Input]


def _merged(flows: Sequence[_Flow]) -> _Flow:
    return _Flow(
        frozenset[Input]().union(*(flow.uses for flow in flows)),
        frozenset[Input]().union(*(flow.varies_with for flow in flows)),
    )


def _follow(jaxpr: Jaxpr, inputs: Sequence[_Flow], found: _Switches) -> list[_Flow]:
    """The flows of a jaxpr's results. Switches on the way are added to `found`."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Var | Literal) -> _Flow:
        if isinstance(variable, Literal):
            return _Flow()
        return known.get(variable, _Flow())

    for eqn in jaxpr.eqns:
        operands = [read(variable) for variable in eqn.invars]
        known.update(zip(eqn.outvars, _through(eqn, operands, found), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _through(eqn: JaxprEqn, operands: list[_Flow], found: _Switches) -> list[_Flow]:
    name, result = eqn.primitive.name, _merged(operands)
    if is_switch(eqn):
        if not _guards_zero(eqn, operands):
            found.inputs.update(result.varies_with)
        if name in ("eq", "ne"):
            found.equalities.update(result.varies_with)
        return [result if name == "rem" else _Flow(result.uses)]
    if name in _KEEP_SIGN:
        nonnegative = all(flow.nonnegative_states for flow in operands)
        return [result._replace(nonnegative_states=nonnegative)]
    if name == "jit" and eqn.params["name"] not in _CONTINUOUS:
        return _follow(eqn.params["jaxpr"].jaxpr, operands, found)
    if name == "cond":
        for branch in eqn.params["branches"]:
            _follow(branch.jaxpr, operands[1:], found)
    elif name == "while":  # its condition tests for convergence, and is no jump
        _follow_loop(eqn.params["body_jaxpr"].jaxpr, operands, found)
    elif name in _CALLS:
        for body in inner_jaxprs(eqn):
            _follow_loop(body, operands, found)
    return [result] * len(eqn.outvars)


def _follow_loop(body: Jaxpr, operands: list[_Flow], found: _Switches) -> None:
    """Look for switches in a body, whose results may come back as its inputs."""
    first = operands[len(operands) - len(body.invars) :]
    carried = _merged(_follow(body, first, found))
    later = [
        flow if flow.uses or not _is_float(variable) else carried
        for variable, flow in zip(body.invars, first, strict=True)
    ]
    _follow(body, later, found)


def _is_float(variable: Var | Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return bool(jnp.issubdtype(dtype, jnp.floating))


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies, branches and called functions of an operation."""
    for value in eqn.params.values():
        for inner in value if isinstance(value, tuple | list) else (value,):
            if hasattr(inner, "eqns"):
                yield inner.jaxpr if hasattr(inner, "consts") else inner


def is_switch(eqn: JaxprEqn) -> bool:
    """Whether an operation jumps as its operands vary: a comparison or a rounding."""
    if eqn.primitive.name == "convert_element_type":
        return _is_float(eqn.invars[0]) and not _is_float(eqn.outvars[0])
    return eqn.primitive.name in COMPARISONS | _STEPS


def _guards_zero(eqn: JaxprEqn, operands: list[_Flow]) -> bool:
    """Whether this compares nonnegative states with 0, as `where(I > 0, ...)` does."""
    return (
        eqn.primitive.name in COMPARISONS
        and all(
            np.all(variable.val == 0)
            if isinstance(variable, Literal)
            else flow.nonnegative_states
            for variable, flow in zip(eqn.invars, operands, strict=True)
        )
        and any(isinstance(variable, Literal) for variable in eqn.invars)
    )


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
