"""A sum over an index, written so that it becomes a matrix product.

sum(beta*C[a, b]*I[b]/N[b], b) is taken as beta times the product of the matrix C with
the vector I/N. No array over both a and b is then made at a step.
"""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Shape
from jaxdelay.language.array_operations import Dot, Pick, Sum
from jaxdelay.language.graph import Graph, NodeId
from jaxdelay.language.products import Factor, factors, product
from jaxdelay.language.sums import Term, summands, total


class _Axis(NamedTuple):
    """The one that is summed over."""

    shape: Shape
    number: int


def summed(graph: Graph, node: NodeId, shape: Shape, axis: int) -> NodeId:
    """The sum along one axis of a node that broadcasts to `shape`."""
    if shape[axis] == 1 or "differential" in graph.uses[node]:
        return graph.array(Sum(shape, axis), node)
    terms = summands(graph, node) if _is_opened(graph, node) else [Term(node, 1)]
    sums = [
        Term(_of_product(graph, term.node, _Axis(shape, axis)), term.multiple)
        for term in terms
    ]
    return total(graph, sums)


def _is_opened(graph: Graph, node: NodeId) -> bool:
    """A vector is left whole, as it may be needed elsewhere, unless it holds a lag."""
    return _long_axes(graph, node) > 1 or bool(graph.lags[node])


def _long_axes(graph: Graph, node: NodeId) -> int:
    return sum(length > 1 for length in graph.shapes[node])


def _of_product(graph: Graph, node: NodeId, axis: _Axis) -> NodeId:
    parts = factors(graph, node, lambda index: _is_opened(graph, index))
    inside, outside = [], []
    for part in parts or [Factor(node)]:
        shape = graph.shapes[part.node]
        if shape and shape[axis.number] > 1:
            inside.append(part)
        elif shape:
            without_the_axis = graph.array(Pick(shape, axis.number, 0), part.node)
            outside.append(part._replace(node=without_the_axis))
        else:
            outside.append(part)
    return product(graph, [*outside, Factor(_contracted(graph, inside, axis))])


def _contracted(graph: Graph, parts: list[Factor], axis: _Axis) -> NodeId:
    if not parts:
        return graph.number(axis.shape[axis.number])
    narrowest = min(parts, key=lambda part: _long_axes(graph, part.node))
    vector = graph.shapes[narrowest.node]
    right = product(graph, [p for p in parts if graph.shapes[p.node] == vector])
    others = [part for part in parts if graph.shapes[part.node] != vector]
    if not others:
        return graph.array(Sum(vector, axis.number), right)
    left = product(graph, others)
    matrix = np.broadcast_shapes(*(graph.shapes[part.node] for part in others))
    return graph.array(Dot(matrix, vector, axis.number), left, right)
