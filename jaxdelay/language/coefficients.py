"""Splitting an equation, f dt + g1 dW1 + g2 dW2 + ..., into f, g1, g2, ..."""

from collections.abc import Mapping
from typing import TypeAlias

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.array_operations import Linear
from jaxdelay.language.graph import Graph, Node, NodeId

# The factor of each differential, by its name: dt or that of a noise. An array
# of noises stays in its factor, which is then the whole term: see `noise_terms`.
Coefficients: TypeAlias = dict[str, NodeId]


def coefficients(graph: Graph, equation: NodeId) -> Coefficients:
    """The factors in an equation, which must be linear in dt and the noises, or 0."""

    def has_differential(index: NodeId) -> bool:
        return "differential" in graph.uses[index]

    found: dict[NodeId, Coefficients] = {}
    for index in graph.under([equation], enter=has_differential):
        if has_differential(index):
            found[index] = _of_node(graph, graph.nodes[index], found)
    if equation in found:
        return found[equation]
    if equation != graph.number(0):
        raise JaxdelayError(
            "it has neither dt nor a noise. Write the drift as (...)*dt"
        )
    return {}


def _of_node(
    graph: Graph, node: Node, found: Mapping[NodeId, Coefficients]
) -> Coefficients:
    """`found` has the coefficients of those arguments that hold a differential."""
    if node.op == "differential":
        leaf = graph.leaf(node.op, node.value)
        return {node.value: leaf if graph.shapes[leaf] else graph.number(1)}
    if node.op == "array" and isinstance(node.value, Linear):
        (operand,) = node.args
        return {name: graph.array(node.value, g) for name, g in found[operand].items()}
    if node.op == "neg":
        (operand,) = node.args
        return _negated(graph, found[operand])
    if node.op in ("+", "-"):
        return _of_sum(graph, node, found)
    if node.op in ("*", "/"):
        return _of_product(graph, node, found)
    raise _not_linear()


def _of_sum(
    graph: Graph, node: Node, found: Mapping[NodeId, Coefficients]
) -> Coefficients:
    """a dW + b dW = (a + b) dW, and likewise for a difference."""
    if not all(arg in found for arg in node.args):
        raise JaxdelayError(
            "a term has neither dt nor a noise. "
            "Put the whole drift in brackets: (...)*dt"
        )
    left, right = (found[arg] for arg in node.args)
    result = _negated(graph, right) if node.op == "-" else dict(right)
    for name, factor in left.items():
        if name in right:
            result[name] = graph.add(node.op, factor, right[name])
        else:
            result[name] = factor
    return result


def _of_product(
    graph: Graph, node: Node, found: Mapping[NodeId, Coefficients]
) -> Coefficients:
    """c (g dW) = (c g) dW, (g dW) c = (g c) dW, and (g dW) / c = (g / c) dW."""
    left, right = node.args
    if right in found:
        if left in found or node.op == "/":
            raise _not_linear()
        return {name: graph.times(left, g) for name, g in found[right].items()}
    if node.op == "/":
        return {name: graph.add("/", g, right) for name, g in found[left].items()}
    return {name: graph.times(g, right) for name, g in found[left].items()}


def _negated(graph: Graph, factors: Coefficients) -> Coefficients:
    return {name: graph.add("neg", factor) for name, factor in factors.items()}


def _not_linear() -> JaxdelayError:
    return JaxdelayError("an equation must be linear in dt and the noises")
