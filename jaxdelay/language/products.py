"""Taking a product apart into its factors, and putting factors together again."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxdelay.language.graph import Enter, Graph, NodeId

# Shared nodes can make a product exponentially long. One that takes this many steps to
# take apart is left whole.
_MOST_STEPS = 200


class Factor(NamedTuple):
    node: NodeId
    divides: bool = False


def factors(graph: Graph, root: NodeId, enter: Enter) -> list[Factor] | None:
    """From left to right, or None if there are too many."""
    found: list[Factor] = []
    waiting = [Factor(root)]
    for _ in range(_MOST_STEPS):
        if not waiting:
            return found
        factor = waiting.pop()
        if parts := _parts(graph, factor) if enter(factor.node) else []:
            waiting.extend(parts)
        else:
            found.append(factor)
    return None


def _parts(graph: Graph, factor: Factor) -> list[Factor]:
    """The two factors of a product, quotient or negation, with the first one last."""
    node = graph.nodes[factor.node]
    if node.op == "neg":
        (operand,) = node.args
        return [Factor(graph.number(-1)), Factor(operand, factor.divides)]
    if node.op in ("*", "/"):
        left, right = node.args
        right_divides = not factor.divides if node.op == "/" else factor.divides
        return [Factor(right, right_divides), Factor(left, factor.divides)]
    return []


def product(graph: Graph, parts: Iterable[Factor]) -> NodeId:
    so_far = graph.number(1)
    for part in parts:
        so_far = joined(graph, so_far, part)
    return so_far


def joined(graph: Graph, so_far: NodeId, factor: Factor) -> NodeId:
    if factor.divides:
        return graph.add("/", so_far, factor.node)
    return graph.times(so_far, factor.node)
