"""The names that expressions may use, and errors that quote the expression."""

import contextlib
import copy
import graphlib
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes, declared, shape_of
from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.language.calls import BUILT_IN, RESERVED_FUNCTIONS
from jaxdelay.language.compiling import THRESHOLD, compile_formula
from jaxdelay.language.graph import Graph, NodeId
from jaxdelay.language.indexing import Expression, Quantity
from jaxdelay.language.left_sides import LeftSide, Piece, in_one
from jaxdelay.language.reading import (
    CONSTANTS,
    Additions,
    Reading,
    UserFunction,
    single,
)
from jaxdelay.language.tokens import Token, bound_names, tokenize
from jaxdelay.names import as_defined, plain_form

MAX_TEXT = 20_000  # characters in one expression, which bounds the time to parse it

# The most characters that a message gives to an expression, and to a cycle of names.
_LONGEST_QUOTE = 300
_LONGEST_CYCLE = 200

_NOISE_PREFIXES = ("dW", "dB")
_KEYWORDS = (*RESERVED_FUNCTIONS, "t", "dt")
_BEFORE_BRACKETS = (*BUILT_IN, "and", "or", "not")

# The kinds of dependence that an expression may be denied, as messages word them.
_RESTRICTED = {
    "t": "t",
    "state": "a state",
    "past": "a past value",
    "differential": "dt or a noise",
    "read": "a delay",
}


@contextlib.contextmanager
def quoting(key: str, text: str) -> Iterator[None]:
    """Put `key = "text"` before the message of any JaxdelayError."""
    try:
        yield
    except JaxdelayError as error:
        quote = shorten(text, _LONGEST_QUOTE)
        raise JaxdelayError(f'{key} = "{quote}": {error}') from None


class Leaf(NamedTuple):
    """A name whose value is given, and is no expression."""

    name: str
    op: str  # "state", "parameter", "series", "read" or "function"
    axes: Axes = ()
    function: Function | None = None  # of (t, x, past, p), if that is its op


class Names(NamedTuple):
    """All that decides a scope."""

    leaves: tuple[Leaf, ...] = ()
    dimensions: Axes = ()
    definitions: tuple[tuple[str, str], ...] = ()  # keys and texts, in any order
    noises: tuple[str, ...] | None = None  # None: all that start with dW or dB
    is_text: bool = True  # a Python model may take any name, until a text uses it
    jumps: tuple[str, ...] = ()  # they are written as noises are
    regimes: tuple[str, ...] = ()  # each is among the states and the dimensions


class Scope:
    """A model's names, and the graph of all that has been parsed in them."""

    def __init__(self, names: Names) -> None:
        self.graph = Graph()
        self.dimensions = {dimension.name: dimension for dimension in names.dimensions}
        self.series = {e.name: e.axes for e in names.leaves if e.op == "series"}
        self.functions: dict[str, UserFunction] = {}
        self.definitions: dict[str, Quantity] = {}
        self.noise_axes: dict[str, Axes] = {}  # of those met so far
        self.lags: set[str] = set()  # the variables of integration met so far
        self.calls: dict[Hashable, Expression] = {}  # of the model's functions
        self._leaves = {leaf.name: leaf for leaf in names.leaves}
        self.regimes = names.regimes
        self._noises = names.noises
        self._jumps = names.jumps
        self._texts: dict[str, dict[str, str]] = {}  # by name, and then by key
        for key, text in names.definitions:
            self._texts.setdefault(LeftSide.of(key).name, {})[key] = text
        for leaf in names.leaves:
            self.graph.declare(leaf.op, leaf.function or leaf.name, shape_of(leaf.axes))
        if names.is_text:
            _refuse_keywords([*self._leaves, *self._texts, *self.dimensions])
        self._names = {*self.suggestions, *_KEYWORDS, *CONSTANTS}
        self._plain_names = set(map(plain_form, self._names))
        for name in self._order_of_definitions():
            self._define(name)

    def copy(self) -> "Scope":
        """The same scope, but that what is parsed in it leaves this one as it is."""
        other = copy.copy(self)
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items()})
        other.graph = self.graph.copy()
        return other

    # Parsing

    def expression(
        self, text: str, allowed: Collection[str], axes: Axes = (), key: str = "x"
    ) -> NodeId:
        """Parse and check one expression, for a left side `key` with these axes."""
        piece = self._piece(LeftSide.of(key).along(axes), text, axes)
        return self.check(piece.quantity.node, allowed)

    def arguments(
        self, text: str, allowed: Collection[str], axes: Axes = (), key: str = "x"
    ) -> list[NodeId]:
        """The same for a list separated by commas."""
        left_side = LeftSide.of(key).along(axes)
        reading = Reading(self, self._tokenize(text))
        reading.indexing.subscripts(left_side.name, axes, left_side.subscripts)
        return [
            self.check(
                reading.indexing.closed(each, left_side.subscripts).node, allowed
            )
            for each in reading.expressions(left_side.subscripts)
        ]

    def replacement(
        self, state: str, texts: Mapping[str, str], allowed: Collection[str]
    ) -> NodeId:
        """A state with new values, by left side. Other elements keep theirs."""
        axes, pieces = self.axes_of(state), []
        for key, text in texts.items():
            with quoting(key, text):
                pieces.append(self._piece(LeftSide.of(key).along(axes), text, axes))
                self.check(pieces[-1].quantity.node, allowed)
        everywhere = (None,) * len(axes)
        if all(piece.pattern != everywhere for piece in pieces):
            old = Quantity(self.graph.leaf("state", state), axes)
            pieces.append(Piece(everywhere, old))
        return in_one(self.graph, state, pieces).node

    def constant(self, text: str) -> float:
        """The value of arithmetic on constants, such as 1/70."""
        node = self.require_constant(self.expression(text, _RESTRICTED))
        if self.graph.nodes[node].op != "number":
            return float(on_host(compile_formula(self.graph, node, THRESHOLD), {}))
        return float(self.graph.nodes[node].value)

    def require_constant(self, node: NodeId) -> NodeId:
        if self.graph.uses[node] - {"integral"}:
            raise JaxdelayError(
                "it must be a number, or arithmetic on numbers such as 1/70; "
                "put expressions under [define]"
            )
        return node

    def expressions(
        self, text: str, allowed: Collection[str], additions: Additions | None = None
    ) -> list[Quantity]:
        """A list separated by commas. Each has an axis for each of its free indices."""
        tokens = self._tokenize(text)
        reading = Reading(self, tokens, additions, whole_arrays=True)
        found = reading.expressions()
        met = list(reading.indexing.dimension_of)
        results = []
        for each in found:
            quantity = reading.indexing.closed(
                each, sorted(each.indices, key=met.index)
            )
            self.check(quantity.node, allowed)
            results.append(quantity)
        return results

    def dimensions_of(self, indices: Sequence[str], text: str) -> Axes:
        """Those that the indices of a left side have in its text."""
        reading = Reading(self, self._tokenize(text))
        reading.bind_indices()
        return reading.indexing.axes(indices)

    def check(self, node: NodeId, allowed: Collection[str]) -> NodeId:
        """The node, if it depends only on parameters and on the `allowed` kinds."""
        free_lags = self.graph.lags[node]
        if free_lags:
            raise JaxdelayError(
                f"unknown name '{min(free_lags)}': it exists only inside its integral"
            )
        for kind, words in _RESTRICTED.items():
            if kind in self.graph.uses[node] and kind not in allowed:
                raise JaxdelayError(f"it cannot depend on {words}")
        return node

    def texts_of(self, name: str) -> dict[str, str]:
        """A definition by key. That of an array may come in several pieces."""
        return self._texts[name]

    # What names stand for

    @property
    def suggestions(self) -> list[str]:
        return [*self._leaves, *self._texts, *(self._noises or ()), *self._jumps, "dt"]

    def declares(self, name: str) -> bool:
        return name in self._leaves or name in self._texts

    def quantity(self, name: str) -> Quantity | None:
        if leaf := self._leaves.get(name):
            return Quantity(self.graph.leaf(leaf.op, leaf.function or name), leaf.axes)
        return self.definitions.get(name)

    def axes_of(self, name: str) -> Axes:
        known = self._leaves.get(name) or self.definitions.get(name)
        return known.axes if known else self.noise_axes.get(name, ())

    def is_noise(self, name: str) -> bool:
        if name in self._jumps:
            return True
        if self._noises is None:
            return name.startswith(_NOISE_PREFIXES)
        return name in self._noises

    def noise(self, name: str, axes: Axes) -> Quantity:
        if self.declares(name):
            raise JaxdelayError(
                f"'{name}' is a noise, and also names an equation, parameter or "
                'definition. Rename one, or list the noises: noises = ["dZ"]'
            )
        known = self.noise_axes.setdefault(name, axes)
        if known != axes:
            raise JaxdelayError(
                f"the noise {name} is used both as {declared(name, known)} and as "
                f"{declared(name, axes)}. Give one of them another name"
            )
        self.graph.declare("differential", declared(name, axes), shape_of(axes))
        return Quantity(self.graph.leaf("differential", declared(name, axes)), axes)

    # Definitions

    def _order_of_definitions(self) -> list[str]:
        """Their names, each after those that it uses."""
        needs: dict[str, list[str]] = {name: [] for name in self._texts}
        for name, texts in self._texts.items():
            for key, text in texts.items():
                with quoting(key, text):
                    arguments = LeftSide.of(key).arguments
                    needs[name] += self._definitions_in(text, arguments)
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            _, names = error.args
            cycle = shorten(" -> ".join(names), _LONGEST_CYCLE)
            raise JaxdelayError(
                f"definitions form a cycle: {cycle}. If one reads its own past, give "
                "that past before 0 under [history]"
            ) from None

    def _definitions_in(self, text: str, arguments: Collection[str]) -> list[str]:
        names = (token.text for token in self._tokenize(text, arguments))
        return [
            name
            for name in names
            if name in self._texts
            and name not in self._leaves
            and name not in arguments
        ]

    def _define(self, name: str) -> None:
        pieces = []
        # A piece for single labels takes its dimensions from the more general ones.
        axes = self._declared_axes(name)
        for key, text in sorted(self._texts[name].items(), key=self._labels_in):
            left_side = LeftSide.of(key)
            with quoting(key, text):
                if left_side.arguments:
                    self._define_function(left_side, text)
                    return
                pieces.append(self._piece(left_side, text, axes))
                axes = pieces[-1].quantity.axes
        self.definitions[name] = in_one(self.graph, name, pieces)

    def _labels_in(self, entry: tuple[str, str]) -> int:
        dimensions = self.dimensions.values()
        subscripts = LeftSide.of(entry[0]).subscripts
        return sum(
            any(d.find(text) is not None for d in dimensions) for text in subscripts
        )

    def _declared_axes(self, name: str) -> Axes | None:
        """Those of the state, for its equation or for its renewal."""
        for state in (name, name.removeprefix("d")):
            leaf = self._leaves.get(state)
            if leaf and leaf.op == "state" and (leaf.axes or state == name):
                return leaf.axes
        return None

    def _piece(self, left_side: LeftSide, text: str, axes: Axes | None) -> Piece:
        reading = Reading(self, self._tokenize(text))
        return left_side.piece(reading, axes)

    def _define_function(self, left_side: LeftSide, text: str) -> None:
        """It is tried once, with t for each argument, to find faults where they are."""
        name, arguments = left_side.name, left_side.arguments
        if len(self._texts[name]) > 1:
            raise JaxdelayError(f"{name} is defined twice")
        tokens = self._tokenize(text, arguments)
        self.functions[name] = UserFunction(arguments, tokens)
        trial = self.copy()
        values = dict.fromkeys(arguments, Expression(trial.graph.leaf("t")))
        reading = Reading(trial, tokens, arguments=values)
        reading.indexing.closed(single(reading.expressions()), ())

    # Tokens

    def _tokenize(self, text: str, local: Collection[str] = ()) -> list[Token]:
        """The tokens in the model's spelling. Variables of integration are noted."""
        if len(text) > MAX_TEXT:
            raise JaxdelayError(
                f"the expression is past the limit of {MAX_TEXT:,} characters"
            )
        tokens = tokenize(text, lambda n: self.declares(n) or n not in _BEFORE_BRACKETS)
        for name in bound_names(tokens, "integral"):
            self._declare_lag(name, local)
        return [t if t.text in local else self._as_defined(t) for t in tokens]

    def _declare_lag(self, name: str, local: Collection[str]) -> None:
        if (
            self.declares(name)
            or name in local
            or name in self.dimensions
            or name == "t"
        ):
            raise JaxdelayError(
                f"the variable of integration '{name}' already names something else"
            )
        self.lags.add(name)

    def _as_defined(self, token: Token) -> Token:
        """A name spelled as the model spells it, where it is only typed differently."""
        name = token.text
        if token.kind != "name" or name in self._names or name in self.lags:
            return token
        if self.is_noise(name):
            return token  # a noise's spelling chooses its random numbers
        known = self._names if plain_form(name) in self._plain_names else self.lags
        return token._replace(text=as_defined(name, known))


def _refuse_keywords(names: list[str]) -> None:
    for name in names:
        if name in _KEYWORDS:
            raise JaxdelayError(
                f"'{name}' is a word of the model language; choose another name"
            )
