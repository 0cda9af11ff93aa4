"""Splitting an expression into numbers, names and operators."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxdelay.errors import JaxdelayError

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# An accent may follow its letter as a character of its own.
_NAME = r"[^\W\d²³¹](?:[^\W²³¹]|[\u0300-\u036f])*"
_OPERATOR = r"\*\*|[<>=!]=|[-+*/^%<>()\[\]{},]"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{_NAME})|(?P<op>{_OPERATOR})|(?P<other>\S))"
)
_LABEL = re.compile(r"""\s*(?P<label>'[^']*'|"[^"]*")""")
_SUBSCRIPT = re.compile(r"\s*(?P<subscript>\[[^\[\]]*\])")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_CLOSING = {"(": ")", "[": "]", "{": "}"}

# Signs as they arrive from a PDF or a word processor, one character for one.
_TYPESET = str.maketrans("−–×·⋅∗", "--****")

# Advice for the characters that are most often tried, and are not in the language.
_HINTS = {
    "=": " Write == to compare.",
    "²": " Write powers with ^.",
    "³": " Write powers with ^.",
    "&": " Write and.",
    "|": " Write or, or abs(...).",
    "!": " Write not.",
}


class Token(NamedTuple):
    kind: str  # number, name, subscript, label, op or end
    text: str  # every kind of bracket is a round one here
    column: int  # counted from 1

    @property
    def subscripts(self) -> list[str]:
        return [part.strip() for part in self.text[1:-1].split(",")]


def tokenize(
    text: str, may_be_array: Callable[[str], bool] = lambda name: True
) -> list[Token]:
    """The tokens of an expression, closed by one of the kind "end".

    Square brackets after a name that may be an array are one token, a subscript.
    """
    plain = text.translate(_TYPESET).rstrip()
    tokens: list[Token] = []
    position = 0
    while position < len(plain):
        match = None
        if tokens and tokens[-1].kind == "name" and may_be_array(tokens[-1].text):
            match = _SUBSCRIPT.match(text, position)  # a label keeps its own dashes
        elif tokens and tokens[-1].text in _COMPARISONS:
            match = _LABEL.match(text, position)
        match = match or _TOKEN.match(plain, position)
        assert match is not None
        tokens.append(_token(match))
        position = match.end()
    tokens = _without_left_limits(_with_round_brackets(tokens))
    return [*tokens, Token("end", "", len(text) + 1)]


def _token(match: re.Match[str]) -> Token:
    kind = match.lastgroup or "other"
    text = match[kind]
    column = match.start(kind) + 1
    if kind == "other":
        hint = _HINTS.get(text, "")
        raise JaxdelayError(f"unexpected {text!r} at column {column}.{hint}")
    return Token(kind, "^" if text == "**" else text, column)


def _with_round_brackets(tokens: list[Token]) -> list[Token]:
    opened: list[Token] = []
    result = []
    for token in tokens:
        if token.text in _CLOSING:
            opened.append(token)
            token = token._replace(text="(")
        elif token.text in _CLOSING.values():
            first = opened.pop() if opened else None
            if first and _CLOSING[first.text] != token.text:
                raise JaxdelayError(
                    f"the '{first.text}' at column {first.column} is closed by "
                    f"'{token.text}' at column {token.column}"
                )
            token = token._replace(text=")") if first else token
        result.append(token)
    return result


def _without_left_limits(tokens: list[Token]) -> list[Token]:
    """X(t-) and X(t^-) are X(t): an equation always reads the state before a step."""
    result: list[Token] = []
    for token in tokens:
        for ending in (["(", "t", "-"], ["(", "t", "^", "-"]):
            last = [each.text for each in result[-len(ending) :]]
            if token.text == ")" and last == ending:
                del result[2 - len(ending) :]
        result.append(token)
    return result


def bound_names(tokens: list[Token], function: str) -> list[str]:
    """The s of each integral(f, s, a, b), or the indices of each sum(f, a, b).

    They are sought before parsing, because f uses them before they are declared.
    """
    found = []
    # For each open bracket: how many more of its arguments may be such names.
    awaited: list[int] = []
    most = 1 if function == "integral" else len(tokens)
    previous = ""
    for position, token in enumerate(tokens):
        if token.text == "(":
            awaited.append(most if previous == function else 0)
        elif token.text == ")" and awaited:
            awaited.pop()
        elif token.text == "," and awaited and awaited[-1]:
            awaited[-1] -= 1
            following = tokens[position + 1]
            if following.kind == "name":
                found.append(following.text)
        previous = token.text
    return list(dict.fromkeys(found))
