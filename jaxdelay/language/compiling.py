"""Copying the nodes that some results need out of a graph, into a Formula."""

from collections.abc import Mapping
from typing import TypeAlias

import jax

from jaxdelay.language.formula import (
    Formula,
    OutputDict,
    OutputList,
    Outputs,
    Place,
    Signature,
)
from jaxdelay.language.graph import Graph, Node, NodeId

# The nodes that a formula is to return, nested as it is to return them.
Results: TypeAlias = NodeId | list[NodeId] | Mapping[str, "Results"]

# The signatures with which the core calls each of a model's functions.
THRESHOLD: Signature = ("p",)
START: Signature = ("t", "p")  # a history or an initial value
PRESENT: Signature = ("t", "x", "p")  # a signal, a delay or a limit of an integral
FIELD: Signature = ("t", "x", "past", "p")  # a drift, a diffusion or a statistic
NOISE_TERM: Signature = ("dW", *FIELD)
KERNEL: Signature = ("s", "p")
INTEGRAND: Signature = ("s", "t", "x", "then", "past", "p")


def compile_formula(graph: Graph, results: Results, signature: Signature) -> Formula:
    needed = _needed(graph, jax.tree.leaves(results))
    place_of = {index: place for place, index in enumerate(needed)}
    program = []
    for index in needed:
        node = graph.nodes[index]
        if node.op == "integral":
            node = _with_compiled_integrand(graph, node, signature)
        places = tuple(place_of[arg] for arg in node.args)
        program.append(Node(node.op, places, node.value))
    return Formula(tuple(program), _outputs(results, place_of), signature)


def _needed(graph: Graph, roots: list[NodeId]) -> list[NodeId]:
    """The nodes of a program, in order. An integrand is left to a program apart."""

    def is_not_integral(index: NodeId) -> bool:
        return graph.nodes[index].op != "integral"

    limits: list[NodeId] = []
    for index in graph.under(roots):
        node = graph.nodes[index]
        if node.op == "integral":
            _, start, end = node.args
            limits += [start, end]
    return graph.under([*roots, *limits], enter=is_not_integral)


def _with_compiled_integrand(graph: Graph, node: Node, signature: Signature) -> Node:
    integrand, start, end = node.args
    compiled = compile_formula(graph, integrand, ("s", *signature))
    return Node("integral", (start, end), compiled)


def _outputs(results: Results, place_of: Mapping[NodeId, Place]) -> Outputs:
    if isinstance(results, NodeId):
        return place_of[results]
    if isinstance(results, list):
        return OutputList(tuple(place_of[index] for index in results))
    entries = tuple(_outputs(entry, place_of) for entry in results.values())
    return OutputDict(tuple(results), entries)
