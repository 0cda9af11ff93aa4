"""Expressions as one graph of shared nodes.

A node is known by its index, and its arguments have smaller indices. Every pass is
therefore a loop, never a recursion, and definitions that reuse each other cost their
size and not their expansion.

Sums are added up in the order of these indices. So the order in which nodes are first
made decides the last bits of a result.
"""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxdelay.arrays.types import Shape
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.array_operations import Spread
from jaxdelay.language.operations import COMPARISONS, OPERATIONS, apply

# These limits refuse a runaway model at once, where it would take minutes to compile.
MAX_NODES = 20_000
MAX_DEPTH = 500
_MAX_VISITS = 1_000_000  # to nodes, by all passes together

NodeId: TypeAlias = int  # an index into Graph.nodes
# What a node holds besides its arguments. Its type depends on the op: see Node.
Payload: TypeAlias = Any
# The kinds of thing that an expression depends on. Each is an op in Node's table.
Kinds: TypeAlias = frozenset[str]


class Node(NamedTuple):
    """One operation. `op` is in OPERATIONS, or in this table.

    op            args     value     meaning
    number                 a float
    t                                the time
    state                  its name
    parameter              its name
    read                   its name  a past value or integral that the core supplies
    differential           its name  dt or a noise
    lag                    its name  a variable of integration, s
    function               itself    a definition that is a Python function
    then                   k         the k-th signal of an integral, at t - s
    past          d        node X    X(t - d)
    series        time     its name  the series at that time
    array         any      how       see `array_operations`
    integral      f, a, b  name s    the integral of f over s, from a to b

    Among OPERATIONS only "whole_power" has a value, which is its exponent. A comparison
    of times has t as a third argument, for the size of their rounding errors.
    """

    op: str
    args: tuple[NodeId, ...]
    value: Payload


# Says whether a pass goes on into the arguments of a node.
Enter: TypeAlias = Callable[[NodeId], bool]
# Gives what replaces a node, or None to keep it. It is given the node's index, and the
# node with its arguments already replaced.
Rule: TypeAlias = Callable[[NodeId, Node], NodeId | None]


def _everywhere(index: NodeId) -> bool:
    return True


class Graph:
    """Nodes are only ever added, and each is held once."""

    def __init__(self) -> None:
        # These five lists have an entry for each node.
        self.nodes: list[Node] = []
        self.uses: list[Kinds] = []
        self.lags: list[frozenset[str]] = []  # those that no integral has bound yet
        self.shapes: list[Shape] = []  # with 1 along an axis where it is constant
        self._declared_shapes: dict[tuple[str, Payload], Shape] = {}
        self._depths: list[int] = []

        self._index_of: dict[Node, NodeId] = {}
        self._visits = 0

    def copy(self) -> "Graph":
        """The same nodes, in a graph that grows apart from this one."""
        other = Graph()
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items()})
        return other

    def declare(self, op: str, name: Payload, shape: Shape) -> None:
        """Give a leaf or a series its shape, before it is used."""
        self._declared_shapes[op, name] = shape

    def array(self, how: Payload, *args: NodeId) -> NodeId:
        return self.add("array", *args, value=how)

    def leaf(self, op: str, value: Payload = None) -> NodeId:
        return self.add(op, value=value)

    def number(self, value: float) -> NodeId:
        if not math.isfinite(value):
            raise JaxdelayError(f"a constant part works out as {value}")
        return self.leaf("number", float(value))

    def times(self, left: NodeId, right: NodeId) -> NodeId:
        """The product, without any factor of 1."""
        unity = self.number(1)
        if left == unity:
            return right
        if right == unity:
            return left
        return self.add("*", left, right)

    def add(self, op: str, *args: NodeId, value: Payload = None) -> NodeId:
        """Find or make a node. An operation on numbers is worked out at once."""
        if op in OPERATIONS and all(self.nodes[arg].op == "number" for arg in args):
            return self._worked_out(Node(op, args, value))
        if isinstance(value, Spread) and self._is_scalar(args[0]):
            return args[0]
        if op in COMPARISONS and len(args) == 2 and self._are_times(args):
            args = (*args, self.leaf("t"))
        node = Node(op, args, value)
        known = self._index_of.get(node)
        return self._append(node) if known is None else known

    def under(
        self, roots: Iterable[NodeId], enter: Enter = _everywhere
    ) -> list[NodeId]:
        """The roots and the nodes below them, each after its arguments."""
        seen = set()
        waiting = list(roots)
        while waiting:
            index = waiting.pop()
            if index in seen:
                continue
            seen.add(index)
            if enter(index):
                waiting.extend(self.nodes[index].args)
        self._visits += len(seen)
        if self._visits > _MAX_VISITS:
            raise JaxdelayError(
                "the model is past the limit of complexity: "
                "its definitions are reused too often"
            )
        return sorted(seen)

    def rewrite(self, root: NodeId, rule: Rule, enter: Enter = _everywhere) -> NodeId:
        """Rebuild an expression from the leaves up, applying `rule` to each node."""
        rebuilt: dict[NodeId, NodeId] = {}
        for index in self.under([root], enter):
            node = self.nodes[index]
            if enter(index):
                args = tuple(rebuilt[arg] for arg in node.args)
                node = Node(node.op, args, node.value)
            replacement = rule(index, node)
            if replacement is None:
                replacement = self.add(node.op, *node.args, value=node.value)
            rebuilt[index] = replacement
        return rebuilt[root]

    def _worked_out(self, node: Node) -> NodeId:
        """The number that an operation on numbers gives."""
        operands = [self.nodes[arg].value for arg in node.args]
        with np.errstate(all="ignore"):
            result = apply(np, node.op, operands, node.value)
        if math.isinf(result) and not all(map(math.isfinite, operands)):
            return self.leaf("number", float(result))  # as in -inf
        return self.number(float(result))

    def _is_scalar(self, index: NodeId) -> bool:
        """The leaves that stand in for past values have no known shape."""
        may_stand_in = self.uses[index] & {"read", "then"} and not self.lags[index]
        return not self.shapes[index] and not may_stand_in

    def _are_times(self, args: tuple[NodeId, ...]) -> bool:
        """Whether these nodes depend on t, and on nothing else but parameters."""
        uses = _union(self.uses, args)
        return uses - {"parameter"} == {"t"}

    def _append(self, node: Node) -> NodeId:
        index = len(self.nodes)
        if index >= MAX_NODES:
            raise JaxdelayError(
                f"the model is past the limit of {MAX_NODES:,} operations"
            )
        depth = 1 + max((self._depths[arg] for arg in node.args), default=0)
        if depth > MAX_DEPTH:
            raise JaxdelayError(
                "with its definitions, this is past the limit of "
                f"{MAX_DEPTH} chained operations"
            )
        self.nodes.append(node)
        self.uses.append(self._uses_of(node))
        self.lags.append(self._free_lags_of(node))
        self.shapes.append(self._shape_of(node))
        self._depths.append(depth)
        self._index_of[node] = index
        return index

    def _uses_of(self, node: Node) -> Kinds:
        """What a node depends on.

        X(t - s) at a lag s counts as "then" alone, which tells it from a kernel: that
        uses "lag". Seen from outside the integral, it is "past" like any other.
        """
        below = _union(self.uses, node.args)
        if node.op in ("number", "array"):
            return below
        if node.op == "series":
            return below | {"parameter"}
        if not node.args:
            return frozenset({"read" if node.op == "function" else node.op})
        if node.op == "past":
            (delay,) = node.args
            return frozenset({"then"}) if self.lags[delay] else below | {"past"}
        if node.op == "integral":
            outside = (below - {"lag", "then"}) | {"integral"}
            return outside | {"past"} if "then" in below else outside
        return below

    def _shape_of(self, node: Node) -> Shape:
        shapes = [self.shapes[arg] for arg in node.args]
        if node.op == "array":
            shape: Shape = node.value.result(*shapes)
            return shape
        if node.op == "past":
            shapes.append(self.shapes[node.value])
        shapes.append(self._declared_shapes.get((node.op, node.value), ()))
        return np.broadcast_shapes(*shapes) if any(shapes) else ()

    def _free_lags_of(self, node: Node) -> frozenset[str]:
        if node.op == "lag":
            return frozenset({node.value})
        below = _union(self.lags, node.args)
        return below - {node.value} if node.op == "integral" else below


def _union(by_node: list[frozenset[str]], indices: Iterable[NodeId]) -> frozenset[str]:
    nothing: frozenset[str] = frozenset()
    return nothing.union(*[by_node[index] for index in indices])
