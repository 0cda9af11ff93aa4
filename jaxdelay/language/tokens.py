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
# Advice for the characters that are most often tried, and are not in the language.
_HINTS = {
    "=": " Write == to compare.",
    "[": " Use round brackets.",
    "{": " Use round brackets.",
    "²": " Write powers with ^.",
    "³": " Write powers with ^.",
}


class Token(NamedTuple):
    kind: str  # number, name, op or end
    text: str
    column: int  # counted from 1


def tokenize(text: str) -> list[Token]:
    """The tokens of an expression, closed by one of the kind "end"."""
    plain = text.translate(_TYPESET).rstrip()
    tokens = [_token(match) for match in _TOKEN.finditer(plain)]
    return [*tokens, Token("end", "", len(text) + 1)]


def _token(match: re.Match[str]) -> Token:
    kind = match.lastgroup or "other"
    text = match[kind]
    column = match.start(kind) + 1
    if kind == "other":
        hint = _HINTS.get(text, "")
        raise JaxdelayError(f"unexpected {text!r} at column {column}.{hint}")
    return Token(kind, "^" if text == "**" else text, column)


def lag_names(tokens: list[Token]) -> set[str]:
    """The variables of integration: the s of each integral(f, s, a, b).

    They are sought before parsing, because f uses s before it is declared.
    """
    found = set()
    # For each open bracket: whether it is an integral's, and has had no comma yet.
    awaits_lag: list[bool] = []
    previous = ""
    for position, token in enumerate(tokens):
        if token.text == "(":
            awaits_lag.append(previous == "integral")
        elif token.text == ")" and awaits_lag:
            awaits_lag.pop()
        elif token.text == "," and awaits_lag and awaits_lag[-1]:
            awaits_lag[-1] = False
            following = tokens[position + 1]
            if following.kind == "name":
                found.add(following.text)
        previous = token.text
    return found
