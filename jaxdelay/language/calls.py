"""What `name(...)` means: a function, an integral, or the past of a quantity."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

from jaxdelay.errors import JaxdelayError, unknown
from jaxdelay.language.graph import Graph, NodeId
from jaxdelay.language.operations import FUNCTIONS, TWO_OR_MORE, Arity
from jaxdelay.language.past import delayed, integral

# Gives the node that a name stands for, or raises a JaxdelayError.
Resolver: TypeAlias = Callable[[str], NodeId]
# Functions of one argument that a job adds to the language, as a fit adds `change`.
ExtraFunctions: TypeAlias = Mapping[str, Callable[[NodeId], NodeId]]

# The names that are always followed by arguments, with the number of those.
BUILT_IN: dict[str, Arity] = {**FUNCTIONS, "integral": 4}


def call(
    graph: Graph,
    name: str,
    args: list[NodeId],
    resolve: Resolver,
    extra: ExtraFunctions,
) -> NodeId:
    """The node for name(args). After a name of the model, the argument is a time."""
    if name not in BUILT_IN and name not in extra:
        target = _quantity(name, resolve, extra)
        _check_count(name, len(args), wanted=1)
        return delayed(graph, name, target, when=args[0])
    _check_count(name, len(args), wanted=BUILT_IN.get(name, 1))
    if name in extra:
        return extra[name](args[0])
    if name == "integral":
        return integral(graph, *args)
    if FUNCTIONS[name] is TWO_OR_MORE:
        of_a_pair = functools.partial(graph.add, name)
        return functools.reduce(of_a_pair, args)
    return graph.add(name, *args)


def _quantity(name: str, resolve: Resolver, extra: ExtraFunctions) -> NodeId:
    """The node of a name. If the model has none like it, a function is suggested."""
    try:
        return resolve(name)
    except JaxdelayError as error:
        if "Did you mean" in str(error):
            raise
        raise unknown("function or name", name, [*BUILT_IN, *extra]) from None


def _check_count(name: str, given: int, wanted: Arity) -> None:
    fits = given >= 2 if wanted is TWO_OR_MORE else given == wanted
    if not fits:
        words = "two or more" if wanted is TWO_OR_MORE else wanted
        raise JaxdelayError(f"{name}(...) takes {words} argument(s), not {given}")
