"""A jaxpr as a plain list of operations: calls are inlined, and dead ones dropped."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxdelay.core.uses import inner_jaxprs

Shape = tuple[int, ...]
Dtype = np.dtype[Any]

_CALLS = {
    *("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "eval_jaxpr"),
}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier"}
# These change nothing if they change neither the shape nor the type.
_CASTS = {"convert_element_type", "reshape", "broadcast_in_dim", "squeeze"}
_DTYPES = {"bool", "int32", "uint32", "int64", "uint64", "float32", "float64"}


class Unsupported(Exception):
    """A kernel holds something that this engine cannot compile."""


@dataclass(eq=False)
class Variable:
    shape: Shape
    dtype: Dtype
    constant: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Operation:
    name: str  # that of JAX's primitive
    inputs: list[Variable]
    outputs: list[Variable]
    params: Mapping[str, Any] = field(default_factory=dict)
    loop: "Loop | None" = None


class Program(NamedTuple):
    inputs: list[Variable]
    operations: list[Operation]
    outputs: list[Variable]


class Loop(NamedTuple):
    """A scan or a while loop.

    Its operation's inputs are the fixed values, the carried ones, and the arrays that
    are scanned. The body takes them in that order, and gives the carried ones and then
    rows to stack. The condition takes the fixed and the carried values.
    """

    body: Program
    fixed: int
    carried: int
    condition: Program | None = None  # of a while loop
    length: int = 0  # of a scan
    reverse: bool = False


def program_of(closed: ClosedJaxpr) -> Program:
    inputs = [_variable(var.aval) for var in closed.jaxpr.invars]
    operations: list[Operation] = []
    outputs = _inline(closed, inputs, operations)
    return without_dead_operations(Program(inputs, operations, outputs))


def without_dead_operations(program: Program) -> Program:
    needed = set(program.outputs)
    kept = []
    for operation in reversed(program.operations):
        if not needed.isdisjoint(operation.outputs):
            kept.append(operation)
            needed.update(operation.inputs)
    return program._replace(operations=kept[::-1])


def _variable(aval: Any, value: object = None) -> Variable:
    if str(aval.dtype) not in _DTYPES:
        raise Unsupported(f"values of the type {aval.dtype}")
    constant = None if value is None else np.asarray(value, aval.dtype)
    return Variable(tuple(map(int, aval.shape)), np.dtype(aval.dtype), constant)


def _inline(
    called: ClosedJaxpr | Jaxpr, inputs: Sequence[Variable], operations: list[Operation]
) -> list[Variable]:
    """Append the operations of a call, and give its results."""
    closed = called if isinstance(called, ClosedJaxpr) else ClosedJaxpr(called, ())
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[var] = _variable(var.aval, value)

    def read(atom: Any) -> Variable:
        is_literal = isinstance(atom, Literal)
        return _variable(atom.aval, atom.val) if is_literal else known[atom]

    for equation in jaxpr.eqns:
        if equation.effects:
            raise Unsupported(f"{equation.primitive.name}, which has a side effect")
        results = _append(equation, list(map(read, equation.invars)), operations)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _append(
    equation: JaxprEqn, inputs: list[Variable], operations: list[Operation]
) -> list[Variable]:
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES:
        return inputs
    if name in _CALLS:
        called = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
        return _inline(called, inputs, operations)

    outputs = [_variable(var.aval) for var in equation.outvars]
    if name in _CASTS and _are_alike(inputs[0], outputs[0]):
        return inputs[:1]
    if name == "cond":
        _append_every_branch(equation, inputs, outputs, operations)
    elif name == "scan":
        operations.append(Operation(name, inputs, outputs, loop=_scan(params)))
    elif name == "while":
        operations.append(Operation(name, inputs, outputs, loop=_while(params)))
    else:
        operations.append(Operation(name, inputs, outputs, params))
    return outputs


def _are_alike(first: Variable, second: Variable) -> bool:
    return (first.shape, first.dtype) == (second.shape, second.dtype)


def _append_every_branch(
    equation: JaxprEqn,
    inputs: list[Variable],
    outputs: list[Variable],
    operations: list[Operation],
) -> None:
    """Lanes may take different branches, so all are run and one is selected."""
    if _has_a_while_loop(equation):
        raise Unsupported("a while loop inside a branch")
    which, *operands = inputs
    branches = equation.params["branches"]
    results = [_inline(branch, operands, operations) for branch in branches]
    for output, *cases in zip(outputs, *results, strict=True):
        operations.append(Operation("select_n", [which, *cases], [output]))


def _has_a_while_loop(equation: JaxprEqn) -> bool:
    inner = (each for jaxpr in inner_jaxprs(equation) for each in jaxpr.eqns)
    return equation.primitive.name == "while" or any(map(_has_a_while_loop, inner))


def _scan(params: Mapping[str, Any]) -> Loop:
    if "ft_in" in params:  # as in JAX 0.12
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    return Loop(
        body=program_of(params["jaxpr"]),
        fixed=fixed,
        carried=carried,
        length=int(params["length"]),
        reverse=params["reverse"],
    )


def _while(params: Mapping[str, Any]) -> Loop:
    """The condition and the body are both given the fixed values of either."""
    condition = program_of(params["cond_jaxpr"])
    body = program_of(params["body_jaxpr"])
    of_condition = condition.inputs[: params["cond_nconsts"]]
    of_body = body.inputs[: params["body_nconsts"]]
    carried = condition.inputs[len(of_condition) :]
    return Loop(
        body=body._replace(inputs=of_condition + body.inputs),
        fixed=len(of_condition) + len(of_body),
        carried=len(carried),
        condition=condition._replace(inputs=of_condition + of_body + carried),
    )
