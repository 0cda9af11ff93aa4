"""Compiled expressions: flat programs that can be hashed, pickled and traced."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.types import Tree, Value
from jaxdelay.core import quadrature
from jaxdelay.core.frozen import before_nodes, weighted_sum
from jaxdelay.language.graph import Node, Payload
from jaxdelay.language.operations import apply

Place: TypeAlias = int  # an index into Formula.program
# The names of a formula's arguments, in order: some of s, t, x, then, past and p.
Signature: TypeAlias = tuple[str, ...]
Arguments: TypeAlias = dict[str, Tree]  # by their names in the signature

# The leaves that are a whole argument, and those that are one entry of an argument.
_IS_ARGUMENT = {"t": "t", "lag": "s"}
_IN_ARGUMENT = {"state": "x", "parameter": "p", "read": "past", "then": "then"}


@dataclass(frozen=True)
class OutputList:
    """Stands for a list of results, which could not itself be hashed."""

    places: tuple[Place, ...]


@dataclass(frozen=True)
class OutputDict:
    """Stands for a dict of results, which could not itself be hashed."""

    keys: tuple[str, ...]
    entries: tuple["Outputs", ...]


Outputs: TypeAlias = Place | OutputList | OutputDict


class Input(NamedTuple):
    """A leaf of a program, such as the parameter beta."""

    op: str
    value: Payload


@dataclass(frozen=True)
class Formula(NumPyFunction):
    """A function that works out its program in order, with NumPy or with JAX.

    The nodes are as in a graph, but their arguments are earlier places of the program.
    An integral differs: its arguments are its two limits, and its value is the Formula
    of its integrand, which takes s before the other arguments.
    """

    program: tuple[Node, ...]
    outputs: Outputs
    signature: Signature

    def __call__(self, *args: Tree) -> Tree:
        values = self.values(*args)
        return self.arranged(lambda place: values[place])

    def arranged(self, at: Callable[[Place], Value]) -> Tree:
        """The outputs, given what is at each place of the program."""
        return _arranged(self.outputs, at)

    def values(self, *args: Tree) -> list[Value]:
        """The value at each place of the program."""
        xp = jnp if _uses_jax(args) else np
        arguments = dict(zip(self.signature, args, strict=True))
        values: list[Value] = []
        for node in self.program:
            operands = [values[place] for place in node.args]
            values.append(_evaluate(xp, node, operands, arguments))
        return values

    @functools.cached_property
    def inputs(self) -> frozenset[Input]:
        """The leaves of the program."""
        leaves = (node for node in self.program if not node.args)
        return frozenset(Input(leaf.op, leaf.value) for leaf in leaves)


def _evaluate(
    xp: ModuleType, node: Node, operands: list[Value], arguments: Arguments
) -> Value:
    op = node.op
    if op in _IN_ARGUMENT:
        entries = arguments[_IN_ARGUMENT[op]]
        return entries[node.value]
    if op in _IS_ARGUMENT:
        return arguments[_IS_ARGUMENT[op]]
    if op == "number":
        return node.value
    if op == "integral":
        start, end = operands
        return _integrate(node.value, arguments, start, end)
    return apply(xp, op, operands, node.value)


def _integrate(
    integrand: Formula, arguments: Arguments, start: Value, end: Value
) -> Value:
    """An integral outside the equations, where there is no step grid."""
    others = jax.tree.map(before_nodes, list(arguments.values()))
    precision = jnp.result_type(float).name if _uses_jax(others) else "float64"
    rule = quadrature.graded(precision=precision)
    return weighted_sum(lambda lags: integrand(lags, *others), start, end, rule)


def _uses_jax(arguments: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))


def _arranged(outputs: Outputs, at: Callable[[Place], Value]) -> Tree:
    if isinstance(outputs, OutputDict):
        pairs = zip(outputs.keys, outputs.entries, strict=True)
        return {key: _arranged(entry, at) for key, entry in pairs}
    if isinstance(outputs, OutputList):
        return [at(place) for place in outputs.places]
    return at(outputs)
