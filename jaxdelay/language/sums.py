"""Taking a sum apart into its terms, and putting terms together again."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxdelay.language.array_operations import Linear
from jaxdelay.language.graph import Graph, NodeId

# The operations that make a sum, with the sign that each gives to its arguments.
_SIGNS = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}


class Term(NamedTuple):
    node: NodeId
    multiple: float  # how often it is added; negative if it is subtracted


class _Signed(NamedTuple):
    node: NodeId
    sign: int


def summands(graph: Graph, root: NodeId) -> list[Term]:
    """The terms of a sum, in the order of their nodes.

    Nothing cancels, because some schemes treat gains and losses differently:
    a + a - (a - b) gives -1 a, 2 a and 1 b.
    """

    def is_sum(index: NodeId) -> bool:
        return graph.nodes[index].op in _SIGNS

    sums = [index for index in graph.under([root], is_sum) if is_sum(index)]
    counts = {_Signed(root, 1): 1.0}
    for index in reversed(sums):  # from the top, so that each count is complete
        _hand_down(graph, counts, _Signed(index, 1))
        _hand_down(graph, counts, _Signed(index, -1))
    return [Term(key.node, key.sign * count) for key, count in sorted(counts.items())]


def _hand_down(graph: Graph, counts: dict[_Signed, float], inner_sum: _Signed) -> None:
    """Take a sum out of `counts`, and count its arguments in its place."""
    if inner_sum not in counts:
        return
    count = counts.pop(inner_sum)
    node = graph.nodes[inner_sum.node]
    for arg, sign in zip(node.args, _SIGNS[node.op], strict=True):
        key = _Signed(arg, inner_sum.sign * sign)
        counts[key] = counts.get(key, 0) + count


def scaled(graph: Graph, term: Term) -> NodeId:
    """The node of a term times its multiple."""
    if term.multiple == -1:
        return graph.add("neg", term.node)
    return graph.times(graph.number(term.multiple), term.node)


def total(graph: Graph, terms: Iterable[Term]) -> NodeId:
    """The sum of the terms, from left to right."""
    so_far = None
    for term in terms:
        node = scaled(graph, term)
        so_far = node if so_far is None else graph.add("+", so_far, node)
    return graph.number(0) if so_far is None else so_far


def summands_by_element(graph: Graph, root: NodeId) -> list[Term]:
    """The same as `summands`, but also of a sum that is shifted, picked or added up."""
    terms = []
    # Each with the linear maps that are yet to be applied to it, innermost first.
    waiting: list[tuple[Term, tuple[Linear, ...]]] = [(Term(root, 1), ())]
    while waiting:
        (node, multiple), maps = waiting.pop()
        how = graph.nodes[node].value
        if graph.nodes[node].op in _SIGNS:
            inner = reversed(summands(graph, node))
            waiting += [(Term(t.node, t.multiple * multiple), maps) for t in inner]
        elif graph.nodes[node].op == "array" and isinstance(how, Linear):
            waiting.append((Term(graph.nodes[node].args[0], multiple), (how, *maps)))
        else:
            for linear in maps:
                node = graph.array(linear, node)
            terms.append(Term(node, multiple))
    return terms
