"""Compiled expressions: flat programs that can be hashed, pickled and traced."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.types import Tree, Value
from jaxdelay.core import quadrature
from jaxdelay.core.cutoff import cutoff
from jaxdelay.core.frozen import before_nodes, integrate, weighted_sum
from jaxdelay.language.graph import Node
from jaxdelay.language.operations import apply

Place: TypeAlias = int  # an index into Formula.program
# The names of a formula's arguments, in order: some of s, t, x, then, dW, past and p.
Signature: TypeAlias = tuple[str, ...]
Arguments: TypeAlias = dict[str, Tree]  # by their names in the signature

# The leaves that are a whole argument, and those that are one entry of an argument.
_IS_ARGUMENT = {"t": "t", "lag": "s"}
_IN_ARGUMENT = {
    "state": "x",
    "parameter": "p",
    "read": "past",
    "then": "then",
    "differential": "dW",
}
_NEED_JAX = {"array", "series", "function"}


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

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Kept, since every look-up of a compiled kernel asks for it."""
        return hash((self.program, self.outputs, self.signature))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another process has other hashes."""
        return Formula, (self.program, self.outputs, self.signature)

    @functools.cached_property
    def takes_numpy(self) -> bool:
        return not any(
            node.op in _NEED_JAX or node.value == math.inf
            for node in self._every_node()
        )

    def may_read(self, parameter: str) -> bool:
        return parameter in self._parameters or None in self._parameters

    @functools.cached_property
    def _parameters(self) -> set[str | None]:
        """With None if there is a Python function, which may read any."""
        nodes = [
            n for n in self._every_node() if n.op in ("parameter", "series", "function")
        ]
        return {None if node.op == "function" else node.value for node in nodes}

    def _every_node(self) -> Iterator[Node]:
        for node in self.program:
            yield node
            if node.op == "integral":
                yield from node.value.program

    def arranged(self, at: Callable[[Place], Value]) -> Tree:
        """The outputs, given what is at each place of the program."""
        return _arranged(self.outputs, at)

    def values(self, *args: Tree) -> list[Value]:
        """The value at each place of the program."""
        xp = np if self.takes_numpy and not _uses_jax(args) else jnp
        arguments = dict(zip(self.signature, args, strict=True))
        values: list[Value] = []
        for node in self.program:
            operands = [values[place] for place in node.args]
            values.append(_evaluate(xp, node, operands, arguments))
        return values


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
        return _integrate(xp, node.value, list(arguments.values()), start, end)
    if op == "array":
        return node.value(*operands)
    if op == "series":
        return arguments["p"][node.value](*operands)
    if op == "function":
        return node.value(*(arguments[name] for name in ("t", "x", "past", "p")))
    return apply(xp, op, operands, node.value)


def _integrate(
    xp: ModuleType, integrand: Formula, others: list[Tree], start: Value, end: Value
) -> Value:
    """An integral outside the equations, where there is no step grid."""
    if xp is np:
        others = jax.tree.map(before_nodes, others)
        rule = quadrature.graded()
        return weighted_sum(lambda lags: integrand(lags, *others), start, end, rule)

    def at(lag: Value) -> Value:
        return integrand(lag, *others)

    is_endless = isinstance(end, float) and end == math.inf
    return integrate(at, start, cutoff(at, start) if is_endless else end)


def _uses_jax(arguments: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))


def _arranged(outputs: Outputs, at: Callable[[Place], Value]) -> Tree:
    if isinstance(outputs, OutputDict):
        pairs = zip(outputs.keys, outputs.entries, strict=True)
        return {key: _arranged(entry, at) for key, entry in pairs}
    if isinstance(outputs, OutputList):
        return [at(place) for place in outputs.places]
    return at(outputs)
