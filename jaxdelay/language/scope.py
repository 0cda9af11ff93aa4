"""The names that expressions may use, and errors that quote the expression."""

import contextlib
import copy
import graphlib
import math
from collections.abc import Collection, Iterator, Mapping

from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.language.calls import BUILT_IN, ExtraFunctions
from jaxdelay.language.graph import Graph, NodeId
from jaxdelay.language.parser import Parser
from jaxdelay.language.tokens import Token, lag_names, tokenize
from jaxdelay.names import as_defined, plain_form

MAX_TEXT = 20_000  # characters in one expression, which bounds the time to parse it
# The most characters that a message gives to an expression, and to a cycle of names.
_LONGEST_QUOTE = 300
_LONGEST_CYCLE = 200

_NOISE_PREFIXES = ("dW", "dB")
_KEYWORDS = (*BUILT_IN, "t", "dt")
_CONSTANTS = {"pi": math.pi}  # unlike keywords, these yield to a model's names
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


class Scope:
    """A model's names, and the graph of all that has been parsed in them.

    Args:
        definitions: The text of each named expression. They may come in any order.
        noises: The noises. None takes every name that starts with dW or dB.
        reads: The names of a Python model's delays.
    """

    def __init__(
        self,
        states: Collection[str],
        parameters: Collection[str],
        definitions: Mapping[str, str],
        noises: Collection[str] | None = None,
        reads: Collection[str] = (),
    ) -> None:
        self.graph = Graph()
        self.nodes: dict[str, NodeId] = {}  # of the definitions
        self._definitions = definitions
        self._noises = noises
        self._leaf_ops = {
            **dict.fromkeys(reads, "read"),
            **dict.fromkeys(states, "state"),
            **dict.fromkeys(parameters, "parameter"),
        }
        self._lags: set[str] = set()  # the variables of integration met so far

        declared = [*self._leaf_ops, *definitions]
        _refuse_keywords(declared)
        self._names = {*declared, *(noises or ()), *_KEYWORDS, *_CONSTANTS}
        self._plain_names = set(map(plain_form, self._names))

        for name in self._order_of_definitions():
            with quoting(name, definitions[name]):
                self.nodes[name] = _single(self._parse(definitions[name]))

    def copy(self) -> "Scope":
        """The same scope, but that what is parsed in it leaves this one as it is."""
        other = copy.copy(self)
        vars(other).update({k: copy.copy(v) for k, v in vars(self).items()})
        other.graph = self.graph.copy()
        return other

    def expression(self, text: str, allowed: Collection[str]) -> NodeId:
        """Parse and check one expression."""
        return _single(self.expressions(text, allowed))

    def expressions(
        self, text: str, allowed: Collection[str], calls: ExtraFunctions | None = None
    ) -> list[NodeId]:
        """Parse and check a list of expressions, separated by commas."""
        return [self.check(node, allowed) for node in self._parse(text, calls)]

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

    def _order_of_definitions(self) -> list[str]:
        """Their names, each after those that it uses."""
        needs = {}
        for name, text in self._definitions.items():
            with quoting(name, text):
                needs[name] = self._definitions_in(text)
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            _, names = error.args
            cycle = shorten(" -> ".join(names), _LONGEST_CYCLE)
            raise JaxdelayError(f"definitions form a cycle: {cycle}") from None

    def _definitions_in(self, text: str) -> list[str]:
        return [
            token.text
            for token in self._tokenize(text)
            if token.text in self._definitions and token.text not in self._leaf_ops
        ]

    def _parse(self, text: str, calls: ExtraFunctions | None = None) -> list[NodeId]:
        parser = Parser(self.graph, self._tokenize(text), self._resolve, calls)
        return parser.expressions()

    def _tokenize(self, text: str) -> list[Token]:
        """The tokens in the model's spelling. Variables of integration are noted."""
        if len(text) > MAX_TEXT:
            raise JaxdelayError(
                f"the expression is past the limit of {MAX_TEXT:,} characters"
            )
        tokens = tokenize(text)
        for name in lag_names(tokens):
            self._declare_lag(name)
        return [self._as_defined(token) for token in tokens]

    def _declare_lag(self, name: str) -> None:
        if self._is_declared(name) or name == "t":
            raise JaxdelayError(
                f"the variable of integration '{name}' already names something else"
            )
        self._lags.add(name)

    def _as_defined(self, token: Token) -> Token:
        """A name spelled as the model spells it, where it is only typed differently."""
        name = token.text
        if token.kind != "name" or name in self._names or name in self._lags:
            return token
        if self._is_noise(name):
            return token  # a noise's spelling chooses its random numbers
        known = self._names if plain_form(name) in self._plain_names else self._lags
        return token._replace(text=as_defined(name, known))

    def _resolve(self, name: str) -> NodeId:
        """The node that a name stands for."""
        is_noise = self._is_noise(name)
        if is_noise and self._is_declared(name):
            raise JaxdelayError(
                f"'{name}' is a noise, and also names an equation, parameter or "
                'definition. Rename one, or list the noises: noises = ["dZ"]'
            )
        if is_noise or name == "dt":
            return self.graph.leaf("differential", name)
        if name in self._leaf_ops:
            return self.graph.leaf(self._leaf_ops[name], name)
        if name in self.nodes:
            return self.nodes[name]
        if name in self._lags:
            return self.graph.leaf("lag", name)
        if name == "t":
            return self.graph.leaf("t")
        if name in _CONSTANTS:
            return self.graph.number(_CONSTANTS[name])
        known = [*self._leaf_ops, *self._definitions, *(self._noises or ()), "dt"]
        raise unknown("name", name, known)

    def _is_declared(self, name: str) -> bool:
        return name in self._leaf_ops or name in self._definitions

    def _is_noise(self, name: str) -> bool:
        if self._noises is None:
            return name.startswith(_NOISE_PREFIXES)
        return name in self._noises


def _refuse_keywords(names: list[str]) -> None:
    for name in names:
        if name in _KEYWORDS:
            raise JaxdelayError(
                f"'{name}' is a word of the model language; choose another name"
            )


def _single(nodes: list[NodeId]) -> NodeId:
    if len(nodes) > 1:
        raise JaxdelayError("unexpected ','; decimals take a point")
    return nodes[0]
