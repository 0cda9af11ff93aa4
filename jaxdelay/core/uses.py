"""Following a function's inputs through its jaxpr, to its outputs and its switches.

A switch is a comparison or a rounding: whatever jumps as its operands vary.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var


class Input(NamedTuple):
    """One scalar or array that a model's function takes."""

    argument: str  # "t", "s", "x", "past", "then" or "p"
    name: str  # of the state, read or parameter; empty for t and s


Uses = frozenset[Input]

TIME = Input("t", "")
LAG = Input("s", "")

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_ROUNDINGS = {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_CALLS = {"scan", "checkpoint", "remat2", "closed_call"}
_KEEP_SIGN = {"add", "mul", "convert_element_type"}
_KEEP_ELEMENTS = {"reduce_sum", "slice", "squeeze", "reshape", "broadcast_in_dim"}
# Library functions that compare values inside, and yet are continuous.
_CONTINUOUS = {
    "_interp", "sinc", "hypot", "logaddexp", "softplus", "elu", "leaky_relu",
    "_power", "power", "_interpolated", "_tamed", "_where_negligible",
    "_if_possible",
}  # fmt: skip


def names(uses: Iterable[Input], argument: str) -> tuple[str, ...]:
    """The names that are used of one argument, in order."""
    return tuple(sorted(used.name for used in uses if used.argument == argument))


def union(parts: Iterable[Uses]) -> Uses:
    return frozenset[Input]().union(*parts)


class Flow(NamedTuple):
    """What is known of one value of a jaxpr."""

    uses: Uses = frozenset()
    varies_with: Uses = frozenset()  # those that it uses other than through a switch
    nonnegative_states: bool = False  # whether it is a sum or product of such states


class Switches(NamedTuple):
    inputs: set[Input]  # that reach a switch
    equalities: set[Input]  # that reach a test of equality


def follow(jaxpr: Jaxpr, inputs: Sequence[Flow], found: Switches) -> list[Flow]:
    """The flows of a jaxpr's results. Switches on the way are added to `found`."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def flow_of(variable: Var | Literal) -> Flow:
        return Flow() if isinstance(variable, Literal) else known.get(variable, Flow())

    for eqn in jaxpr.eqns:
        operands = [flow_of(variable) for variable in eqn.invars]
        known.update(zip(eqn.outvars, _through(eqn, operands, found), strict=True))
    return [flow_of(variable) for variable in jaxpr.outvars]


def is_switch(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "convert_element_type":
        return _is_float(eqn.invars[0]) and not _is_float(eqn.outvars[0])
    return eqn.primitive.name in _COMPARISONS | _ROUNDINGS


def inner_jaxprs(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies, branches and called functions of an operation."""
    for value in eqn.params.values():
        for inner in value if isinstance(value, tuple | list) else (value,):
            if hasattr(inner, "eqns"):
                yield inner.jaxpr if hasattr(inner, "consts") else inner


def _through(eqn: JaxprEqn, operands: list[Flow], found: Switches) -> list[Flow]:
    """The flows of one operation's results."""
    name, result = eqn.primitive.name, _merged(operands)
    if is_switch(eqn):
        if not _guards_zero(eqn, operands):
            found.inputs.update(result.varies_with)
        if name in ("eq", "ne"):
            found.equalities.update(result.varies_with)
        return [result if name == "rem" else Flow(result.uses)]
    if name in _KEEP_SIGN:
        nonnegative = all(flow.nonnegative_states for flow in operands)
        return [result._replace(nonnegative_states=nonnegative)]
    if name == "jit" and eqn.params["name"] not in _CONTINUOUS:
        return follow(eqn.params["jaxpr"].jaxpr, operands, found)
    if name in _KEEP_ELEMENTS:
        return [result._replace(nonnegative_states=operands[0].nonnegative_states)]
    if name == "cond":
        for branch in eqn.params["branches"]:
            follow(branch.jaxpr, operands[1:], found)
    elif name == "while":  # its condition tests for convergence, and is no jump
        _follow_loop(eqn.params["body_jaxpr"].jaxpr, operands, found)
    elif name in _CALLS:
        for body in inner_jaxprs(eqn):
            _follow_loop(body, operands, found)
    return [result] * len(eqn.outvars)


def _follow_loop(body: Jaxpr, operands: list[Flow], found: Switches) -> None:
    """Look for switches in a body, whose results may come back as its inputs."""
    first = operands[len(operands) - len(body.invars) :]
    carried = _merged(follow(body, first, found))
    later = [
        flow if flow.uses or not _is_float(variable) else carried
        for variable, flow in zip(body.invars, first, strict=True)
    ]
    follow(body, later, found)


def _merged(flows: Sequence[Flow]) -> Flow:
    uses = union(flow.uses for flow in flows)
    return Flow(uses, union(flow.varies_with for flow in flows))


def _is_float(variable: Var | Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)
    return bool(jnp.issubdtype(dtype, jnp.floating))


def _guards_zero(eqn: JaxprEqn, operands: list[Flow]) -> bool:
    """Whether this compares nonnegative states with 0, as `where(I > 0, ...)` does."""
    if eqn.primitive.name not in _COMPARISONS:
        return False
    is_zero = [isinstance(v, Literal) and bool(np.all(v.val == 0)) for v in eqn.invars]
    return any(is_zero) and any(flow.nonnegative_states for flow in operands)
