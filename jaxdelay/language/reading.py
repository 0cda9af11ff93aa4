"""What each name means in one text, given the model's scope."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from jaxdelay.core.dimensions import Axes, Dimension, declared, distinct_names
from jaxdelay.core.draws import LAWS
from jaxdelay.errors import JaxdelayError, unknown
from jaxdelay.language.calls import BUILT_IN, built_in, check_count
from jaxdelay.language.graph import NodeId
from jaxdelay.language.indexing import (
    Expression,
    Indexing,
    Quantity,
    Subscript,
    index_in,
)
from jaxdelay.language.parser import Parser
from jaxdelay.language.past import delayed
from jaxdelay.language.tokens import Token, bound_names

if TYPE_CHECKING:
    from jaxdelay.language.scope import Scope

Parsed = TypeVar("Parsed", Expression, Quantity)

# Unlike keywords, these yield to a model's names.
CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}


class Additions(NamedTuple):
    """What a job adds to the language, as a fit adds `change` and the data."""

    functions: Mapping[str, Callable[[NodeId], NodeId]] = {}  # of one argument
    # The node of a name that the model lacks, given its subscripts; or None.
    lookup: Callable[[str, Sequence[str]], NodeId | None] = lambda name, parts: None
    positions: Mapping[str, int] = {}  # of the indices that stand for one label


class UserFunction(NamedTuple):
    """One that the model defines, as in "f(x, y)". A call parses it again."""

    arguments: tuple[str, ...]
    tokens: list[Token]


class Reading:
    """The `Meanings` of one text.

    Args:
        additions: Further functions and names.
        whole_arrays: Whether an array may stand without indices, for all its elements.
        arguments: The values of a function's arguments, if this is its body.
    """

    def __init__(
        self,
        scope: "Scope",
        tokens: list[Token],
        additions: Additions | None = None,
        whole_arrays: bool = False,
        arguments: Mapping[str, Expression] | None = None,
    ) -> None:
        self._extra, self._lookup, positions = additions or Additions()
        self.indexing = Indexing(scope.graph, scope.dimensions, positions)
        self.nesting = 0
        self._scope = scope
        self._graph = scope.graph
        self._tokens = tokens
        self._whole_arrays = whole_arrays
        self._arguments = arguments or {}
        self._indices = {*scope.dimensions, *bound_names(tokens, "sum"), *positions}
        # Those that stand for the present regime, and not for an index over them all.
        self._regimes = set(scope.regimes) - set(bound_names(tokens, "sum"))

    def expressions(self, left_side: Sequence[str] = ()) -> list[Expression]:
        """Parse the text, in which the indices of a left side may be used."""
        self._indices.update(left_side)
        self._regimes.difference_update(left_side)
        self.bind_indices()
        return Parser(self._tokens, self).expressions()

    def bind_indices(self) -> None:
        """Beforehand, since an index may be a number before it indexes anything."""
        for name, token in zip(self._tokens, self._tokens[1:], strict=False):
            axes = self._scope.axes_of(name.text)
            if token.kind == "subscript" and axes and name.text not in self._arguments:
                self.indexing.subscripts(name.text, axes, token.subscripts)

    def is_free_word(self, word: str) -> bool:
        return word not in self._arguments and not self._scope.declares(word)

    def counted_by(self, name: str) -> Dimension | None:
        is_index = name in self._indices or name in self.indexing.dimension_of
        if name in self._scope.regimes or (is_index and self.is_free_word(name)):
            return self.indexing.dimension(name)
        return None

    def value(self, name: str, subscripts: Sequence[str] | None) -> Expression:
        if name in self._arguments:
            self.indexing.subscripts(name, (), subscripts or ())
            return self._arguments[name]
        if name in self._scope.series:
            return self._series(name, subscripts, Expression(self._graph.leaf("t")))
        is_function = name in BUILT_IN and self.is_free_word(name)
        if name in self._scope.functions or (is_function and not self._is_local(name)):
            raise JaxdelayError(f"the function {name} needs brackets")
        if name in self._scope.regimes and name not in self._regimes:
            return self.indexing.position(name)
        if self._scope.is_noise(name):
            whole = self._scope.noise(name, self._noise_axes(name, subscripts or ()))
        elif found := self._scope.quantity(name):
            whole = found
        elif self._is_unclaimed(name) and (
            (node := self._lookup(name, subscripts or ())) is not None
        ):
            return Expression(node)
        else:
            result = self._undeclared(name)
            self.indexing.subscripts(name, (), subscripts or ())
            return result
        return self._subscripted(whole, self._parts(name, whole.axes, subscripts))

    def _subscripted(self, whole: Quantity, parts: list[Subscript]) -> Expression:
        """A regime among the subscripts picks the element of the present one."""
        regime = next((part.name for part in parts if part.name in self._regimes), None)
        if regime is None:
            return self.indexing.subscripted(whole, parts)
        if any(part.name == regime and part.offset for part in parts):
            raise JaxdelayError(f"the regime {regime} cannot be shifted")

        def in_regime(position: int) -> Expression:
            picked = [Subscript(position) if p.name == regime else p for p in parts]
            return self._subscripted(whole, picked)

        graph, chosen = self._graph, in_regime(0)
        for position in range(1, self._scope.dimensions[regime].size):
            beyond = graph.leaf("state", regime), graph.number(position + 0.5)
            is_reached = Expression(graph.add(">", *beyond))
            chosen = self.indexing.apply(
                "where", is_reached, in_regime(position), chosen
            )
        return chosen

    def call(
        self, name: str, subscripts: Sequence[str] | None, args: list[Expression]
    ) -> Expression:
        """After a quantity of the model, the argument is a time."""
        if name in self._extra:
            check_count(name, len(args), 1)
            return self._extra_function(name, args[0])
        if name in BUILT_IN and self.is_free_word(name):
            return built_in(self.indexing, name, args)
        if name in self._scope.functions and name not in self._arguments:
            self.indexing.subscripts(name, (), subscripts or ())
            return self._user_function(name, args)
        if name in self._scope.series and name not in self._arguments:
            check_count(name, len(args), 1)
            return self._series(name, subscripts, args[0])
        target = self._target(name, subscripts)
        check_count(name, len(args), 1)
        (when,) = args
        whole = self._scope.quantity(name)
        if whole and whole.axes and not when.indices and name not in self._arguments:
            parts = self._parts(name, whole.axes, subscripts)
            if all(p.position is None and p.name not in self._regimes for p in parts):
                # One ring then serves I[a], I[a - 1] and I[a + 1].
                past = delayed(self._graph, name, whole.node, when.node)
                return self.indexing.subscripted(whole._replace(node=past), parts)
        nodes, indices = self.indexing.aligned([target, when])
        return Expression(delayed(self._graph, name, *nodes), indices)

    def _is_local(self, name: str) -> bool:
        is_index = name in self._indices or name in self.indexing.dimension_of
        return is_index or name in self._scope.lags

    def _is_unclaimed(self, name: str) -> bool:
        dimensions = self._scope.dimensions.values()
        is_label = any(each.find(name) is not None for each in dimensions)
        return not (name in ("t", "dt", "pi") or self._is_local(name) or is_label)

    def _undeclared(self, name: str) -> Expression:
        graph = self._graph
        if name == "dt":
            return Expression(graph.leaf("differential", name))
        if name == "t":
            return Expression(graph.leaf("t"))
        if name in self._indices or name in self.indexing.dimension_of:
            return self.indexing.position(name)
        if name in self._scope.lags:
            return Expression(graph.leaf("lag", name))
        positions = {d.find(name) for d in self._scope.dimensions.values()} - {None}
        if len(positions) == 1:  # a label, as in a == adult
            return Expression(graph.number((positions.pop() or 0) + 1))
        if name in CONSTANTS:
            return Expression(graph.leaf("number", CONSTANTS[name]))
        raise unknown("name", name, [*self._arguments, *self._scope.suggestions])

    def _target(self, name: str, subscripts: Sequence[str] | None) -> Expression:
        """What is called. If the model has nothing like it, a function is suggested."""
        is_known = name in self._arguments or self._scope.declares(name)
        if name in LAWS and not is_known:
            raise JaxdelayError(
                f"a draw such as {name}(...) must be the whole of a parameter or a "
                "start. Give it a name under [parameters], and use that here"
            )
        try:
            return self.value(name, subscripts)
        except JaxdelayError as error:
            if "Did you mean" in str(error) or "unknown name" not in str(error):
                raise
            functions = [*BUILT_IN, *self._scope.functions, *self._extra]
            raise unknown("function or name", name, functions) from None

    def _parts(
        self, name: str, axes: Axes, subscripts: Sequence[str] | None
    ) -> list[Subscript]:
        if subscripts is None and axes and not self._whole_arrays:
            indices = ", ".join("abc"[: len(axes)])
            raise JaxdelayError(
                f"{name} is declared as {declared(name, axes)}, so it needs its index: "
                f"{name}[{indices}], or sum({name}[{indices}], {indices}) for the total"
            )
        texts = distinct_names(axes) if subscripts is None else subscripts
        return self.indexing.subscripts(name, axes, texts)

    def _noise_axes(self, name: str, subscripts: Sequence[str]) -> Axes:
        """A noise is declared by its use: by its indices, or the labels it picks."""
        axes = []
        for text in subscripts:
            owners = [
                d for d in self._scope.dimensions.values() if d.find(text) is not None
            ]
            index = index_in(text)
            if len(owners) != 1 and index is None:
                known = self._scope.axes_of(name)
                if known:
                    return known
                raise JaxdelayError(
                    f"the label in {name}[{text}] does not tell the noise's dimension"
                )
            is_label = len(owners) == 1
            axes.append(owners[0] if is_label else self.indexing.dimension(index or ""))
        return tuple(axes)

    def _series(
        self, name: str, subscripts: Sequence[str] | None, when: Expression
    ) -> Expression:
        axes, uses = self._scope.series[name], self._graph.uses[when.node]
        if uses & {"past", "then", "differential", "read"} or uses - {"parameter"} == {
            "state"
        }:
            raise JaxdelayError(
                f"{name}(...) takes a time, as in {name}(t - 4). "
                f"Write {name}*(...) for a product"
            )
        if axes and when.indices:
            raise JaxdelayError(
                f"{name} has a dimension, so its time can have no index"
            )
        node = self._graph.add("series", when.node, value=name)
        parts = self._parts(name, axes, subscripts)
        if when.indices:
            return Expression(node, when.indices)
        return self._subscripted(Quantity(node, axes), parts)

    def _extra_function(self, name: str, argument: Expression) -> Expression:
        if argument.indices:
            raise JaxdelayError(
                f"{name}(...) takes one number: pick a label for "
                f"{argument.indices[0]}, or put the sum inside"
            )
        return Expression(self._extra[name](argument.node))

    def _user_function(self, name: str, args: list[Expression]) -> Expression:
        """The caller's indices are marked, so that none of the body's can take them."""
        function = self._scope.functions[name]
        check_count(name, len(args), len(function.arguments))
        outer = {index: f"{index}'" for arg in args for index in arg.indices}
        marked = [Expression(a.node, tuple(outer[i] for i in a.indices)) for a in args]
        key = name, tuple(marked), self.indexing.axes(list(outer))
        if key not in self._scope.calls:
            arguments = dict(zip(function.arguments, marked, strict=True))
            body = Reading(self._scope, function.tokens, arguments=arguments)
            body.nesting = self.nesting
            for index, mark in outer.items():
                body.indexing.bind(mark, self.indexing.dimension(index))
            result = single(body.expressions())
            body.indexing.closed(result, list(outer.values()))  # it has no others
            self._scope.calls[key] = result
        result = self._scope.calls[key]
        return Expression(result.node, tuple(mark[:-1] for mark in result.indices))


def single(found: list[Parsed]) -> Parsed:
    if len(found) > 1:
        raise JaxdelayError("unexpected ','; decimals take a point")
    return found[0]
