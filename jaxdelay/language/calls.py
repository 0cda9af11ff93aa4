"""Calls of the built-in functions, and texts that are one call as a whole."""

import functools
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.indexing import Expression, Indexing
from jaxdelay.language.operations import FUNCTIONS, TWO_OR_MORE, Arity
from jaxdelay.language.past import integral

# The names that are followed by arguments, with the number of those.
BUILT_IN: dict[str, Arity] = {
    **FUNCTIONS,
    "integral": 4,
    "sum": TWO_OR_MORE,
    "heaviside": 1,
    "ln": 1,
}
# No model may take these names. It may take the others, and its meaning then wins.
RESERVED_FUNCTIONS = (
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "min", "max", "where"),
    "integral",
)


def built_in(indexing: Indexing, name: str, args: list[Expression]) -> Expression:
    check_count(name, len(args), BUILT_IN[name])
    graph = indexing.graph
    if name == "integral":
        nodes, indices = indexing.aligned(args)
        return Expression(integral(graph, *nodes), indices)
    if name == "heaviside":
        return indexing.apply(">=", args[0], Expression(graph.number(0)))
    if BUILT_IN[name] is TWO_OR_MORE:
        return functools.reduce(functools.partial(indexing.apply, name), args)
    return indexing.apply("log" if name == "ln" else name, *args)


def check_count(name: str, given: int, wanted: Arity) -> None:
    fits = given >= 2 if wanted is TWO_OR_MORE else given == wanted
    if not fits:
        words = "two or more" if wanted is TWO_OR_MORE else wanted
        raise JaxdelayError(f"{name}(...) takes {words} argument(s), not {given}")


class Call(NamedTuple):
    """A text of the form name(inside), as a statistic or a draw is."""

    name: str
    inside: str


def as_call(text: str) -> Call | None:
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)
    return Call(match[1], match[2]) if match and not _closes_early(match[2]) else None


def split_call(text: str, what: str, known: Collection[str]) -> Call:
    """`what` says what the text is, with its article, and `known` has its names."""
    call = as_call(text)
    if call is None:
        raise JaxdelayError(
            f"{what} must be one call, of {', '.join(known)}, "
            "with the whole expression inside"
        )
    require_known(what.removeprefix("a ").removeprefix("an "), [call.name], known)
    return call


def _closes_early(inside: str) -> bool:
    """Whether the outer bracket is closed within, as in mean(S) + mean(I)."""
    depths = itertools.accumulate((c == "(") - (c == ")") for c in inside)
    return any(depth < 0 for depth in depths)
