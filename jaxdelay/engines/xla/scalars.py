"""Working out the scalars of a loop's body together, before its arrays.

A block of steps needs a hundred numbers that all lanes share: products of parameters,
rows of the rings, masks and counters of the noise. On a GPU, XLA launches a kernel for
each, rather than repeat it on every lane. They then use up the 96 operands that it
allows a kernel, which cuts the steps into pieces that meet in memory.

So each body is rewritten. Its scalars come first, each only once, and are stacked into
one vector for each type. The rest of the body reads them from there.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxdelay.arrays.types import Function, Tree

# By primitive, the parameter that holds its jaxpr.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
_LOOPS = {"scan": "jaxpr", "while": "body_jaxpr"}
# a == b is the same test as a - b == 0.
_SIGN_OF_SECOND_TERM = {"add": 1, "sub": -1, "eq": -1}

# An integer, as the multiple of each of its terms. The term None is the number 1.
Terms: TypeAlias = "dict[_Node | None, int]"


@dataclass(frozen=True)
class WithPackedScalars:
    """The same kernel, with its loops rewritten. Nothing may transform it further."""

    kernel: Function

    def __call__(self, *args: Tree) -> Tree:
        closed, shapes = jax.make_jaxpr(self.kernel, return_shape=True)(*args)
        results = _evaluate(closed, jax.tree.leaves(args), pack=False)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclass(eq=False)
class _Node:
    """One value in a body."""

    is_scalar: bool  # one number, which depends on no array of the body
    is_constant: bool = False
    value: Tree = None  # once it is worked out
    terms: "Terms | None" = None  # if it is a constant integer, or a sum of integers


class _Operation(NamedTuple):
    within: Jaxpr
    eqn: JaxprEqn
    inputs: list[_Node]
    outputs: list[_Node]

    def run(self) -> None:
        eqn = self.eqn
        if body := _LOOPS.get(eqn.primitive.name):
            eqn = eqn.replace(params=eqn.params | {body: _packed(eqn.params[body])})
        pairs = zip(eqn.invars, self.inputs, strict=True)
        values = {atom: node.value for atom, node in pairs if isinstance(atom, Var)}
        alone = self.within.replace(
            constvars=[], invars=list(values), outvars=eqn.outvars, eqns=[eqn]
        )
        results = jax.core.eval_jaxpr(alone, [], *values.values())
        for node, result in zip(self.outputs, results, strict=True):
            node.value = result


class _Body:
    """The operations of a jaxpr and of its calls, with no scalar worked out twice."""

    def __init__(self) -> None:
        self.on_scalars: list[_Operation] = []
        self.others: list[_Operation] = []
        self._known: dict[Hashable, list[_Node]] = {}

    def add(self, called: ClosedJaxpr | Jaxpr, arguments: list[_Node]) -> list[_Node]:
        """Take in a jaxpr, and give its results."""
        closed = called if isinstance(called, ClosedJaxpr) else ClosedJaxpr(called, [])
        jaxpr = closed.jaxpr
        nodes = dict(zip(jaxpr.invars, arguments, strict=True))
        nodes.update(zip(jaxpr.constvars, map(_given, closed.consts), strict=True))

        def node_of(atom: Var | Literal) -> _Node:
            return self._literal(atom) if isinstance(atom, Literal) else nodes[atom]

        for eqn in jaxpr.eqns:
            inputs = list(map(node_of, eqn.invars))
            if inner := _CALLS.get(eqn.primitive.name):
                outputs = self.add(eqn.params[inner], inputs)
            else:
                outputs = self._apply(jaxpr, eqn, inputs)
            nodes.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(node_of, jaxpr.outvars))

    def _literal(self, literal: Literal) -> _Node:
        number = np.asarray(literal.val)
        node = _Node(number.size == 1, is_constant=True, value=literal.val)
        if number.dtype.kind == "i" and not number.ndim:
            node.terms = {None: int(number)}
        return self._known.setdefault((literal.aval, number.tobytes()), [node])[0]

    def _apply(self, within: Jaxpr, eqn: JaxprEqn, inputs: list[_Node]) -> list[_Node]:
        is_scalar = (
            all(node.is_scalar for node in inputs)
            and all(_is_one_number(result.aval) for result in eqn.outvars)
            and not eqn.effects
        )
        is_constant = all(node.is_constant for node in inputs)
        outputs = [_Node(is_scalar, is_constant) for _ in eqn.outvars]
        operation = _Operation(within, eqn, inputs, outputs)
        if not is_scalar:
            self.others.append(operation)
            return outputs

        meaning: Hashable = (eqn.primitive, *eqn.params.items(), *inputs)
        if (terms := _as_sum(eqn, inputs)) is not None:
            meaning = (eqn.outvars[0].aval, frozenset(terms.items()))
            outputs[0].terms = None if eqn.primitive.name == "eq" else terms
        if meaning not in self._known:
            self._known[meaning] = outputs
            self.on_scalars.append(operation)
        return self._known[meaning]


def _as_sum(eqn: JaxprEqn, inputs: list[_Node]) -> "Terms | None":
    """The terms of a sum of steps, which show that (n + 1) - (lag + 1) is n - lag.

    Neighbouring steps then share the row that they both read.
    """
    sign = _SIGN_OF_SECOND_TERM.get(eqn.primitive.name)
    if sign is None or any(not _is_int32(atom.aval) for atom in eqn.invars):
        return None
    terms: Terms = defaultdict(int)
    for factor, node in zip((1, sign), inputs, strict=True):
        for term, multiple in ({node: 1} if node.terms is None else node.terms).items():
            terms[term] += factor * multiple
    return {term: multiple for term, multiple in terms.items() if multiple}


def _is_int32(aval: Tree) -> bool:
    return bool(aval.dtype == np.int32)


def _is_one_number(aval: Tree) -> bool:
    """A token has no type, and a random key is no number."""
    has_numbers = isinstance(getattr(aval, "dtype", None), np.dtype)
    return has_numbers and math.prod(aval.shape) == 1


def _given(value: Tree) -> _Node:
    return _Node(_is_one_number(jax.typeof(value)), value=value)


def _packed(body: ClosedJaxpr) -> ClosedJaxpr:
    rewritten = jax.make_jaxpr(lambda *values: _evaluate(body, values, pack=True))
    result: ClosedJaxpr = rewritten(*body.in_avals)
    return result


def _evaluate(closed: ClosedJaxpr, values: Sequence[Tree], pack: bool) -> list[Tree]:
    body = _Body()
    results = body.add(closed, list(map(_given, values)))
    others = _needed(body.others, results)
    read = dict.fromkeys(node for operation in others for node in operation.inputs)
    for operation in _needed(body.on_scalars, [*read, *results]):
        operation.run()
    scalar_results = {node: node.value for node in results if node.is_scalar}
    # An inner loop would need a kernel to take each of its scalars out again.
    if pack and not any(each.eqn.primitive.name in _LOOPS for each in others):
        _pack([node for node in read if node.is_scalar and not node.is_constant])
    for operation in others:
        operation.run()
    return [scalar_results.get(node, node.value) for node in results]


def _needed(operations: list[_Operation], results: list[_Node]) -> list[_Operation]:
    """Those operations on which the results depend, or which have effects."""
    wanted, kept = set(results), []
    for operation in reversed(operations):
        if operation.eqn.effects or not wanted.isdisjoint(operation.outputs):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _pack(scalars: list[_Node]) -> None:
    """Make each value an entry of its type's vector, which XLA cannot see through."""
    by_type = defaultdict(list)
    for node in scalars:
        by_type[node.value.dtype].append(node)
    for nodes in by_type.values():
        entries = [node.value.reshape(1) for node in nodes]
        vector = lax.optimization_barrier(lax.concatenate(entries, 0))
        for place, node in enumerate(nodes):
            entry = lax.slice(vector, (place,), (place + 1,))
            node.value = entry.reshape(node.value.shape)
