"""Splitting an expression into numbers, names and operators."""

import re
from typing import NamedTuple

from jaxdelay.errors import JaxdelayError

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# An accent may follow its letter as a character of its own.
_NAME = r"[^\W\d²³¹](?:[^\W²³¹]|[\u0300-\u036f])*"
_OPERATOR = r"\*\*|[<>=!]=|[-+*/^<>(),]"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{_NAME})|(?P<op>{_OPERATOR})|(?P<other>\S))"
)
# Signs as they arrive from a PDF or a word processor, one character for one.
_TYPESET = str.maketrans("−–×·⋅∗", "--****")
_HINTS = {
    "=": " Write == to compare.",
    "[": " Use round brackets.",
    "{": " Use round brackets.",
}
_HINTS |= dict.fromkeys("²³", " Write powers with ^.")


class Token(NamedTuple):
    kind: str  # number, name, op or end
    text: str
    column: int


def tokenize(text: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPESET).rstrip()):
        kind = match.lastgroup or "other"
        word, column = match[kind], match.start(kind) + 1
        if kind == "other":
            raise JaxdelayError(
                f"unexpected {word!r} at column {column}.{_HINTS.get(word, '')}"
            )
        tokens.append(Token(kind, "^" if word == "**" else word, column))
    return [*tokens, Token("end", "", len(text) + 1)]


def lag_names(tokens: list[Token]) -> set[str]:
    """The variables of integration: the second argument of each `integral`."""
    found = set()
    commas = []  # a count for each open bracket; only an integral's starts at 0
    for index, token in enumerate(tokens):
        if token.text == "(":
            commas.append(0 if index and tokens[index - 1].text == "integral" else 2)
        elif token.text == ")" and commas:
            commas.pop()
        elif token.text == "," and commas:
            commas[-1] += 1
            if commas[-1] == 1 and tokens[index + 1].kind == "name":
                found.add(tokens[index + 1].text)
    return found
