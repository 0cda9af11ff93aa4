"""Expressions as one graph of shared nodes.

A node is an index, and its arguments have smaller indices. Every pass is therefore a loop, never a
recursion, and definitions that reuse each other cost their size and not their expansion.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.operations import COMPARISONS, OPERATIONS, apply

MAX_NODES = 20_000
MAX_DEPTH = 500
_MAX_VISITS = 1_000_000


class Node(NamedTuple):
    """`op` is in OPERATIONS, or one of these.

    number, t, state, parameter, read, differential (dt or a noise), lag (a variable of integration):
    leaves that hold their value or name. past: the node `value` at t - args[0]. integral: of args[0]
    over the lag `value`, from args[1] to args[2]. then: the signal numbered `value`, at t - lag.
    """

    op: str
    args: tuple[int, ...]
    value: Any


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        # The kinds of leaf under each node. A past value at a lag counts as "then" and not as "lag".
        self.uses: list[frozenset[str]] = []
        self.lags: list[
            frozenset[str]
        ] = []  # the variables of integration that are still free
        self._depth: list[int] = []
        self._known: dict[Node, int] = {}
        self._visits = 0

    def leaf(self, op: str, value: Any = None) -> int:
        return self.add(op, value=value)

    def number(self, value: float) -> int:
        if not math.isfinite(value):
            raise JaxdelayError(f"a constant part works out as {value}")
        return self.leaf("number", float(value))

    def add(self, op: str, *args: int, value: Any = None) -> int:
        if op in OPERATIONS and all(self.nodes[arg].op == "number" for arg in args):
            with np.errstate(all="ignore"):
                return self.number(
                    float(apply(np, op, [self.nodes[arg].value for arg in args], value))
                )
        if op in COMPARISONS and len(args) == 2 and self._is_timed(args):
            args = (*args, self.leaf("t"))
        node = Node(op, args, value)
        if node in self._known:
            return self._known[node]
        depth = 1 + max((self._depth[arg] for arg in args), default=0)
        if len(self.nodes) >= MAX_NODES:
            raise JaxdelayError(
                f"the model is past the limit of {MAX_NODES:,} operations"
            )
        if depth > MAX_DEPTH:
            raise JaxdelayError(
                f"with its definitions, this is past the limit of {MAX_DEPTH} chained operations"
            )
        uses = frozenset[str]().union(*(self.uses[arg] for arg in args))
        lags = frozenset[str]().union(*(self.lags[arg] for arg in args))
        if op == "past":
            uses = frozenset({"then"}) if lags else uses | {"past"}
        elif op == "integral":
            remembers = {"past"} if "then" in uses else set()
            uses, lags = (
                uses - {"lag", "then"} | {"integral"} | remembers,
                lags - {value},
            )
        elif not args and op != "number":
            uses, lags = frozenset({op}), frozenset({value} if op == "lag" else ())
        self._known[node] = len(self.nodes)
        self.nodes.append(node)
        self.uses.append(uses)
        self.lags.append(lags)
        self._depth.append(depth)
        return self._known[node]

    def _is_timed(self, args: tuple[int, ...]) -> bool:
        """Whether these nodes depend on t, and on nothing else but parameters."""
        uses = frozenset[str]().union(*(self.uses[arg] for arg in args))
        return uses - {"parameter"} == {"t"}

    def times(self, a: int, b: int) -> int:
        one = self.number(1)
        return b if a == one else a if b == one else self.add("*", a, b)

    def under(
        self, roots: Iterable[int], enter: Callable[[int], bool] = lambda _: True
    ) -> list[int]:
        """The nodes reached from `roots` through those that `enter` accepts, arguments first."""
        seen, stack = set(), list(roots)
        while stack:
            index = stack.pop()
            if index not in seen:
                seen.add(index)
                stack.extend(self.nodes[index].args if enter(index) else ())
        self._visits += len(seen)
        if self._visits > _MAX_VISITS:
            raise JaxdelayError(
                "the model is past the limit of complexity: its definitions are reused too often"
            )
        return sorted(seen)

    def rewrite(
        self,
        root: int,
        rule: Callable[[int, Node], int | None],
        enter: Callable[[int], bool] = lambda _: True,
    ) -> int:
        """Rebuild from the leaves up. `rule` sees a node with its new arguments; None keeps it."""
        new: dict[int, int] = {}
        for index in self.under([root], enter):
            node = self.nodes[index]
            node = (
                node._replace(args=tuple(new[arg] for arg in node.args))
                if enter(index)
                else node
            )
            result = rule(index, node)
            new[index] = (
                self.add(node.op, *node.args, value=node.value)
                if result is None
                else result
            )
        return new[root]

    def summands(self, root: int) -> list[tuple[int, float]]:
        """The terms of a sum, each with a signed count. A term added and subtracted appears twice."""
        counts = {(root, 1): 1.0}

        def is_sum(index: int) -> bool:
            return self.nodes[index].op in ("+", "-", "neg")

        for index in filter(is_sum, reversed(self.under([root], is_sum))):
            op, args, _ = self.nodes[index]
            for sign in (1, -1):
                count = counts.pop((index, sign), 0)
                for arg, own in zip(
                    args, {"+": (1, 1), "-": (1, -1), "neg": (-1,)}[op], strict=True
                ):
                    if count:
                        counts[arg, sign * own] = (
                            counts.get((arg, sign * own), 0) + count
                        )
        return [
            (index, sign * count) for (index, sign), count in sorted(counts.items())
        ]

    def scaled(self, index: int, count: float) -> int:
        return (
            self.add("neg", index)
            if count == -1
            else self.times(self.number(count), index)
        )

    def total(self, terms: Iterable[tuple[int, float]]) -> int:
        result = None
        for index, count in terms:
            term = self.scaled(index, count)
            result = term if result is None else self.add("+", result, term)
        return self.number(0) if result is None else result
