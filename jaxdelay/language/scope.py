"""The names that expressions may use, and errors that quote the expression."""

import contextlib
import graphlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from jaxdelay.core.spelling import as_defined, plain_form
from jaxdelay.errors import JaxdelayError, shorten, unknown
from jaxdelay.language.graph import Graph
from jaxdelay.language.operations import FUNCTIONS
from jaxdelay.language.parser import Parser
from jaxdelay.language.tokens import Token, lag_names, tokenize

MAX_TEXT = 20_000
_NOISE_PREFIXES = ("dW", "dB")
_KEYWORDS = (*FUNCTIONS, "integral", "t", "dt")
_WORDS = {
    "t": "t",
    "state": "a state",
    "past": "a past value",
    "differential": "dt or a noise",
    "read": "a delay",
}


@contextlib.contextmanager
def quoting(key: str, text: str) -> Iterator[None]:
    try:
        yield
    except JaxdelayError as error:
        raise JaxdelayError(f'{key} = "{shorten(text, 300)}": {error}') from None


class Scope:
    """States, parameters and definitions.

    `noises` lists the noises. None takes every name that starts with dW or dB.
    """

    def __init__(
        self,
        states: Collection[str],
        parameters: Collection[str],
        definitions: Mapping[str, str],
        noises: Collection[str] | None = None,
        reads: Collection[str] = (),
    ) -> None:
        self.graph, self.noises, self.definitions = Graph(), noises, definitions
        self.leaves = dict.fromkeys(reads, "read") | dict.fromkeys(states, "state")
        self.leaves |= dict.fromkeys(parameters, "parameter")
        self.nodes: dict[str, int] = {}
        self.lags: set[str] = set()
        for name in (*self.leaves, *definitions):
            if name in _KEYWORDS:
                raise JaxdelayError(
                    f"'{name}' is a word of the model language; choose another name"
                )
        self._names = {*self.leaves, *definitions, *(noises or ()), *_KEYWORDS, "pi"}
        self._plain_names = set(map(plain_form, self._names))
        needs = {}
        for name, text in definitions.items():
            with quoting(name, text):
                tokens = self._tokenize(text)
            needs[name] = [
                k.text
                for k in tokens
                if k.text in definitions and k.text not in self.leaves
            ]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise JaxdelayError(
                f"definitions form a cycle: {shorten(' -> '.join(error.args[1]), 200)}"
            ) from None
        for name in order:
            with quoting(name, definitions[name]):
                self.nodes[name] = self._one(self._parse(definitions[name]))

    def _tokenize(self, text: str) -> list[Token]:
        if len(text) > MAX_TEXT:
            raise JaxdelayError(
                f"the expression is past the limit of {MAX_TEXT:,} characters"
            )
        tokens = tokenize(text)
        for name in lag_names(tokens):
            if name in self.leaves or name in self.definitions or name == "t":
                raise JaxdelayError(
                    f"the variable of integration '{name}' already names something else"
                )
            self.lags.add(name)
        return [self._as_defined(token) for token in tokens]

    def _as_defined(self, token: Token) -> Token:
        """A name spelled as the model spells it, where it is only typed differently."""
        name = token.text
        if token.kind != "name" or name in self._names or name in self.lags:
            return token
        if self.noises is None and name.startswith(_NOISE_PREFIXES):
            return token  # a noise's spelling chooses its random numbers
        known = self._names if plain_form(name) in self._plain_names else self.lags
        return token._replace(text=as_defined(name, known))

    def _parse(
        self, text: str, calls: dict[str, Callable[[int], int]] | None = None
    ) -> list[int]:
        return Parser(
            self.graph, self._tokenize(text), self._resolve, calls
        ).expressions()

    def _one(self, nodes: list[int]) -> int:
        if len(nodes) > 1:
            raise JaxdelayError("unexpected ','; decimals take a point")
        return nodes[0]

    def _resolve(self, name: str) -> int:
        noise = (
            name.startswith(_NOISE_PREFIXES)
            if self.noises is None
            else name in self.noises
        )
        if noise and (name in self.leaves or name in self.definitions):
            raise JaxdelayError(
                f"'{name}' is a noise, and also names an equation, parameter or "
                'definition. Rename one, or list the noises: noises = ["dZ"]'
            )
        if noise or name == "dt":
            return self.graph.leaf("differential", name)
        if name in self.leaves:
            return self.graph.leaf(self.leaves[name], name)
        if name in self.nodes:
            return self.nodes[name]
        if name in self.lags:
            return self.graph.leaf("lag", name)
        if name in ("t", "pi"):
            return self.graph.leaf("t") if name == "t" else self.graph.number(math.pi)
        raise unknown(
            "name", name, [*self.leaves, *self.definitions, *(self.noises or ()), "dt"]
        )

    def check(self, node: int, allowed: Collection[str]) -> int:
        """Refuse an expression with names other than parameters and `allowed` kinds."""
        for name in self.graph.lags[node]:
            raise JaxdelayError(
                f"unknown name '{name}': it exists only inside its integral"
            )
        for kind, words in _WORDS.items():
            if kind in self.graph.uses[node] and kind not in allowed:
                raise JaxdelayError(f"it cannot depend on {words}")
        return node

    def expressions(
        self,
        text: str,
        allowed: Collection[str],
        calls: dict[str, Callable[[int], int]] | None = None,
    ) -> Sequence[int]:
        return [self.check(node, allowed) for node in self._parse(text, calls)]

    def expression(self, text: str, allowed: Collection[str]) -> int:
        return self._one(list(self.expressions(text, allowed)))
