"""The diffusion of a model file, whose noises may be arrays.

In sigma*I[a]*dW[a], each element of the state has its own element of the noise, and the
factor is what is left without dW. Any other term, such as sum(L[a, k]*dW[k], k) or one
with dW[a - 1], is a linear map of the noise. Its matrix is the dense factor of
`core/wiring.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.dimensions import Axes, Key, shape_of, size_of
from jaxdelay.core.wiring import places_in
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.array_operations import Only, Spread
from jaxdelay.language.compiling import FIELD, NOISE_TERM, compile_formula
from jaxdelay.language.formula import Formula
from jaxdelay.language.graph import Node, NodeId
from jaxdelay.language.indexing import MAX_TERMS
from jaxdelay.language.scope import Scope

Terms = Mapping[str, Mapping[str, NodeId]]  # by noise, then by state


class _Dense(NamedTuple):
    noise: str
    noise_axes: Axes
    state: str
    state_axes: Axes
    term: Formula  # of (dW, t, x, past, p)

    def factor(self, *args: Tree) -> Value:
        shape, count = shape_of(self.state_axes), size_of(self.noise_axes)

        def response(dW: Value) -> Value:
            return jnp.broadcast_to(self.term({self.noise: dW}, *args), shape)

        each_alone = jnp.eye(count).reshape(count, *shape_of(self.noise_axes))
        matrix = jax.vmap(response, out_axes=-1)(each_alone)
        return matrix.reshape(shape_of(self.state_axes + self.noise_axes))


@dataclass(frozen=True)
class _WithDense:
    plain: Formula
    dense: tuple[_Dense, ...]

    def __call__(self, *args: Tree) -> dict[str, Values]:
        columns: dict[str, Values] = self.plain(*args)
        for entry in self.dense:
            columns[entry.noise][entry.state] = entry.factor(*args)
        return columns


def compile_diffusion(scope: Scope, terms: Terms) -> Function:
    graph, dense = scope.graph, []
    plain: dict[str, dict[str, NodeId]] = {noise: {} for noise in terms}
    for noise, by_state in terms.items():
        axes = scope.noise_axes[Key.of(noise).name]
        for state, term in by_state.items():
            along = scope.axes_of(state)
            places = places_in(along, axes)
            if not axes:
                plain[noise][state] = term
            elif places and _places_of_noise(scope, term, len(axes)) == places:
                plain[noise][state] = _without_noise(scope, term)
            elif size_of(along + axes) > MAX_TERMS:
                raise JaxdelayError(
                    f"d{state} mixes the elements of {noise}, which takes a matrix of "
                    f"{size_of(along + axes):,} numbers; the limit is {MAX_TERMS:,}"
                )
            else:
                formula = compile_formula(graph, term, NOISE_TERM)
                dense.append(_Dense(noise, axes, state, along, formula))
    formula = compile_formula(graph, plain, FIELD)
    return _WithDense(formula, tuple(dense)) if dense else formula


def _places_of_noise(scope: Scope, term: NodeId, rank: int) -> list[int] | None:
    """The axes of the term along which the noise lies, if its elements do not mix."""
    graph = scope.graph

    def has_noise(index: NodeId) -> bool:
        return "differential" in graph.uses[index]

    places: dict[NodeId, tuple[int, ...]] = {}
    for index in filter(has_noise, graph.under([term], has_noise)):
        node = graph.nodes[index]
        below = {places[arg] for arg in node.args if has_noise(arg)}
        mixes = node.op == "array" and not isinstance(node.value, Spread | Only)
        if mixes or len(below) > 1:
            return None
        places[index] = below.pop() if below else tuple(range(rank))
        if isinstance(node.value, Spread):
            places[index] = tuple(node.value.places[at] for at in places[index])
    return list(places[term])


def _without_noise(scope: Scope, term: NodeId) -> NodeId:
    graph = scope.graph

    def one_for_the_noise(index: NodeId, node: Node) -> NodeId | None:
        if node.op == "*":
            return graph.times(*node.args)
        return graph.number(1) if node.op == "differential" else None

    def has_noise(index: NodeId) -> bool:
        return "differential" in graph.uses[index]

    return graph.rewrite(term, one_for_the_noise, has_noise)
