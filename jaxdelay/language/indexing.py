"""Expressions with indices, such as C[a, b]*I[b].

The graph knows no index. Its nodes are arrays whose axes go by position, so that new[a]
and new[b] are one node. An `Expression` says which index runs along each axis, and an
operation first lines up the axes of its operands.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxdelay.core.dimensions import Axes, Dimension, shape_of, wrong_count
from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.language.array_operations import Diagonal, Pick, Positions, Shift, Spread
from jaxdelay.language.contraction import summed
from jaxdelay.language.graph import Graph, Node, NodeId
from jaxdelay.language.operations import OPERATIONS

MAX_INDICES = 6  # that are free at once, as in a sum between two arrays of three
MAX_TERMS = 2**24  # the elements of any array on the way

_INDEX = re.compile(r"(?P<name>[^\W\d]\w*)(?:\s*(?P<sign>[-+−])\s*(?P<by>[0-9]{1,9}))?")


class Quantity(NamedTuple):
    """What a name stands for. Its node has these axes, or broadcasts to them."""

    node: NodeId
    axes: Axes = ()


class Expression(NamedTuple):
    node: NodeId
    indices: tuple[str, ...] = ()  # along its axes


class Subscript(NamedTuple):
    """A label's position from 0, or else an index with an offset."""

    position: int | None = None
    name: str = ""  # of the index
    offset: int = 0

    @classmethod
    def of(cls, text: str, dimension: Dimension) -> "Subscript":
        """A label wins over an index."""
        match = _INDEX.fullmatch(text)
        if match is None or dimension.find(text) is not None:
            return cls(dimension.position(text))
        offset = int(match["by"] or 0)
        return cls(None, match["name"], offset if match["sign"] == "+" else -offset)


def index_in(text: str) -> str | None:
    """The index that a subscript would be, if it is no label."""
    match = _INDEX.fullmatch(text)
    return match["name"] if match else None


class Indexing:
    """The indices of one text, each with its dimension."""

    def __init__(
        self,
        graph: Graph,
        dimensions: Mapping[str, Dimension],
        positions: Mapping[str, int] | None = None,
    ) -> None:
        """An index that has one of the `positions` stands for that element alone."""
        self.graph = graph
        self.dimensions = dimensions
        self.positions = positions or {}
        self.dimension_of: dict[str, Dimension] = {}

    def bind(self, index: str, dimension: Dimension) -> None:
        known = self.dimension_of.get(index) or self.dimensions.get(index)
        if known is not None and known != dimension:
            raise JaxdelayError(
                f"the index {index} is used on two dimensions, {known.name} and "
                f"{dimension.name}. Give each an index of its own"
            )
        self.dimension_of[index] = dimension

    def dimension(self, index: str) -> Dimension:
        """An index that indexes nothing may still be a dimension, or the only one."""
        found = self.dimension_of.get(index) or self.dimensions.get(index)
        if found is None and len(self.dimensions) == 1:
            (found,) = self.dimensions.values()
        if found is None and not self.dimensions:
            raise JaxdelayError(f"{index} is an index, but there are no [dimensions]")
        if found is None:
            raise JaxdelayError(
                f"the index {index} indexes nothing, so its dimension is unknown. "
                f"Use a dimension's name for it: {', '.join(self.dimensions)}"
            )
        self.dimension_of[index] = found
        return found

    def axes(self, indices: Sequence[str]) -> Axes:
        return tuple(map(self.dimension, indices))

    def subscripts(
        self, name: str, axes: Axes, texts: Sequence[str]
    ) -> list[Subscript]:
        """The parts of name[...], whose indices take the dimensions of their axes."""
        if len(texts) != len(axes):
            raise JaxdelayError(wrong_count(name, axes, len(texts)))
        parts = list(map(Subscript.of, texts, axes))
        for part, dimension in zip(parts, axes, strict=True):
            if part.position is None:
                self.bind(part.name, dimension)
        return [
            part._replace(position=self.positions.get(part.name, part.position))
            for part in parts
        ]

    def position(self, index: str) -> Expression:
        """An index as a number."""
        if index in self.positions:
            return Expression(self.graph.number(self.positions[index] + 1))
        return Expression(
            self.graph.array(Positions(self.dimension(index).size)), (index,)
        )

    def subscripted(self, whole: Quantity, parts: Sequence[Subscript]) -> Expression:
        graph, node, shape = self.graph, whole.node, shape_of(whole.axes)
        for axis, part in reversed(list(enumerate(parts))):
            if part.offset:
                node = graph.array(Shift(shape, axis, part.offset), node)
            if part.position is not None:
                pick = Pick(shape, axis, part.position)
                node, shape = graph.array(pick, node), pick.result(shape)
        indices = [part.name for part in parts if part.position is None]
        for axis in reversed(range(len(indices))):
            if (first := indices.index(indices[axis])) < axis:
                diagonal = Diagonal(shape, first, axis)
                node, shape = graph.array(diagonal, node), diagonal.result(shape)
                del indices[axis]
        return Expression(node, tuple(indices))

    def aligned(
        self, operands: Sequence[Expression]
    ) -> tuple[list[NodeId], tuple[str, ...]]:
        """Their nodes with the same axes, and the indices along those."""
        widest_first = sorted(operands, key=lambda each: -len(each.indices))
        indices = tuple(dict.fromkeys(i for e in widest_first for i in e.indices))
        self._require_room(indices)
        return [self.along(each, indices) for each in operands], indices

    def apply(self, op: str, *operands: Expression, value: object = None) -> Expression:
        """An operation on each element."""
        nodes, indices = self.aligned(operands)
        return Expression(self.graph.add(op, *nodes, value=value), indices)

    def along(self, expression: Expression, indices: Sequence[str]) -> NodeId:
        """Its node with an axis for each of these indices, which include its own."""
        places = tuple(map(indices.index, expression.indices))
        if not places or places == tuple(range(len(indices))):
            return expression.node
        return spread(self.graph, expression.node, Spread(places, len(indices)))

    def sum(self, term: Expression, index: str) -> Expression:
        if index in self.positions:
            raise JaxdelayError(
                f"{index} is the index of the left side, so a sum needs another"
            )
        indices = term.indices if index in term.indices else (*term.indices, index)
        shape, axis = shape_of(self.axes(indices)), indices.index(index)
        node = summed(self.graph, self.along(term, indices), shape, axis)
        return Expression(node, indices[:axis] + indices[axis + 1 :])

    def closed(self, expression: Expression, indices: Sequence[str]) -> Quantity:
        """As an array along the indices of a left side, which must be all it has."""
        for index in expression.indices:
            if index not in indices:
                dimension = self.dimension(index)
                raise JaxdelayError(
                    f"{index} is neither a label of {dimension.name} "
                    f"({dimension.listing}) nor an index of the left side. "
                    f"To add over it, write sum(..., {index})"
                )
        return Quantity(self.along(expression, indices), self.axes(indices))

    def _require_room(self, indices: Sequence[str]) -> None:
        terms = 1
        for dimension in self.axes(indices):
            terms *= dimension.size
        if len(indices) > MAX_INDICES or terms > MAX_TERMS:
            raise JaxdelayError(
                f"a part with the indices {shorten(', '.join(indices))} has {terms:,} "
                f"elements; the limits are {MAX_INDICES} indices and {MAX_TERMS:,} "
                "elements. Take one sum at a time, under [define]"
            )


def spread(graph: Graph, root: NodeId, how: Spread) -> NodeId:
    """Within an integral, it is the leaves that are spread.

    The integrand then stays a product whose factors can be told apart, and the lag
    meets only arrays that are lined up with the integral's limits.
    """

    def is_entered(index: NodeId) -> bool:
        op = graph.nodes[index].op
        return bool(graph.lags[index]) and (op in OPERATIONS or op == "past")

    def spread_leaf(index: NodeId, node: Node) -> NodeId | None:
        if not is_entered(index):
            return graph.array(how, index)
        if node.op == "past":
            return graph.add("past", *node.args, value=graph.array(how, node.value))
        return None

    return graph.rewrite(root, spread_leaf, is_entered)
