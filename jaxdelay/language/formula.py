"""Compiled expressions: flat programs that can be hashed, pickled and traced."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.core import quadrature
from jaxdelay.core.frozen import before_nodes, weighted_sum
from jaxdelay.core.types import Tree, Value
from jaxdelay.language.graph import Graph, Node
from jaxdelay.language.operations import apply

_SOURCES = {"state": "x", "parameter": "p", "read": "past", "then": "then"}


@dataclass(frozen=True)
class Formula:
    """A function of the arguments named in `signature`, a selection of s, t, x, then, past and p.

    `outputs` is a place in the program, a tuple of ("list", places), or of ("dict", (key, outputs)s).
    """

    program: tuple[Node, ...]
    outputs: Any
    signature: tuple[str, ...]
    takes_numpy = True

    def __call__(self, *args: Tree) -> Tree:
        return self.arranged(self.values(*args).__getitem__)

    def arranged(self, at: Callable[[int], Value]) -> Tree:
        """The outputs, given what is at each place of the program."""
        return _arrange(self.outputs, at, unpack=True)

    def values(self, *args: Tree) -> list[Value]:
        """The value at each place of the program."""
        xp = jnp if _uses_jax(args) else np
        named = dict(zip(self.signature, args, strict=True))
        values: list[Any] = []
        for op, places, value in self.program:
            operands = [values[place] for place in places]
            if op in _SOURCES:
                values.append(named[_SOURCES[op]][value])
            elif op in ("number", "t", "lag"):
                values.append(
                    value if op == "number" else named["t" if op == "t" else "s"]
                )
            elif op == "integral":
                values.append(_integrate(value, named, *operands))
            else:
                values.append(apply(xp, op, operands, value))
        return values

    @functools.cached_property
    def inputs(self) -> frozenset[tuple[str, Any]]:
        """The leaves of the program, as (op, value)."""
        return frozenset(
            (op, value) for op, places, value in self.program if not places
        )


def _integrate(integrand: Formula, named: Tree, start: Value, end: Value) -> Value:
    """An integral outside the equations, where there is no step grid."""
    arguments = jax.tree.map(before_nodes, [*named.values()])
    precision = jnp.result_type(float).name if _uses_jax(arguments) else "float64"
    rule = quadrature.graded(precision=precision)
    return weighted_sum(lambda lags: integrand(lags, *arguments), start, end, rule)


def _uses_jax(arguments: Tree) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))


def _arrange(outputs: Any, pick: Any, unpack: bool) -> Any:
    if isinstance(outputs, int):
        return pick(outputs)
    kind, items = outputs
    if kind == "list":
        values = [pick(item) for item in items]
        return values if unpack else (kind, tuple(values))
    pairs = [(key, _arrange(item, pick, unpack)) for key, item in items]
    return dict(pairs) if unpack else (kind, tuple(pairs))


def _pack(tree: Any) -> Any:
    if isinstance(tree, dict):
        return ("dict", tuple((key, _pack(item)) for key, item in tree.items()))
    return ("list", tuple(tree)) if isinstance(tree, list) else tree


def formula(graph: Graph, tree: Any, signature: Sequence[str]) -> Formula:
    """Compile a node, or dicts and lists of nodes."""
    limits = [
        graph.nodes[i].args[1:]
        for i in graph.under(jax.tree.leaves(tree))
        if graph.nodes[i].op == "integral"
    ]
    roots = [*jax.tree.leaves(tree), *(bound for pair in limits for bound in pair)]
    order = graph.under(roots, lambda index: graph.nodes[index].op != "integral")
    place = {index: position for position, index in enumerate(order)}
    program = []
    for index in order:
        op, args, value = graph.nodes[index]
        if op == "integral":
            args, value = args[1:], formula(graph, args[0], ("s", *signature))
        program.append(Node(op, tuple(place[arg] for arg in args), value))
    return Formula(
        tuple(program),
        _arrange(_pack(tree), place.__getitem__, unpack=False),
        tuple(signature),
    )
