"""From the texts of statistics to their names and functions."""

import itertools
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxdelay.ensemble.recorder import CURVE, INVASION, Statistic
from jaxdelay.ensemble.reductions import KINDS
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.scope import quoting
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import RESERVED, Definition


class Call(NamedTuple):
    """A text of the form name(inside)."""

    name: str
    inside: str


def named(stats: object, model: Definition) -> dict[str, str]:
    """The texts by name. The default is each state's mean."""
    if stats is None:
        stats = [f"mean({state})" for state in model.states]
    elif isinstance(stats, str):
        stats = [stats]
    if not isinstance(stats, Mapping | list | tuple) or not stats:
        raise JaxdelayError(
            'stats must be a dict such as {"level": "mean(I)"}, with at least one entry'
        )
    texts = list(stats.values() if isinstance(stats, Mapping) else stats)
    names = stats if isinstance(stats, Mapping) else map(name_for, texts)
    pairs = list(zip(names, texts, strict=True))
    taken = {*RESERVED, *model.thresholds}
    for name, text in pairs:
        _claim(name, text, taken)
    return dict(pairs)


def name_for(text: object) -> str:
    """The name of a statistic that was given none: mean(I) is called mean_I."""
    return re.sub(r"\W+", "_", str(text)).strip("_")


def _claim(name: object, text: object, taken: set[str]) -> None:
    """Add a statistic's variables to those that are `taken`."""
    if not (isinstance(name, str) and name.isidentifier() and isinstance(text, str)):
        raise JaxdelayError(
            f"{name!r}: a statistic needs a name (letters, digits and _) and a text"
        )
    for variable in (name, f"{name}_sd", f"{name}_se"):
        if variable in taken:
            raise JaxdelayError(
                f"the statistic '{name}' clashes with '{variable}' in the result; "
                "rename it"
            )
        taken.add(variable)


def split_call(text: str, what: str, known: Collection[str]) -> Call:
    """`what` says what the text is, with its article, and `known` has its names."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)
    if not match or _closes_early(match[2]):
        raise JaxdelayError(
            f"{what} must be one call, of {', '.join(known)}, "
            "with the whole expression inside"
        )
    require_known(what.removeprefix("a ").removeprefix("an "), [match[1]], known)
    return Call(match[1], match[2])


def _closes_early(inside: str) -> bool:
    """Whether the outer bracket is closed within, as in mean(S) + mean(I)."""
    depths = itertools.accumulate((c == "(") - (c == ")") for c in inside)
    return any(depth < 0 for depth in depths)


def compile_statistics(
    model: Definition, texts: Mapping[str, str]
) -> tuple[Definition, tuple[Statistic, ...]]:
    """The model, with any past values that the statistics read; and the statistics."""
    vocabulary = Vocabulary(model)
    statistics = []
    for name, text in texts.items():
        with quoting(name, text):
            statistics.append(_compile(name, text, vocabulary))
    return vocabulary.model, tuple(statistics)


def _compile(name: str, text: str, vocabulary: Vocabulary) -> Statistic:
    kind, inside = split_call(text, "a statistic", [*KINDS, CURVE, INVASION])
    formulas = vocabulary.along_paths(inside) if inside.strip() else []
    if kind == INVASION:
        if formulas:
            raise JaxdelayError(f"{kind} takes no expression")
        return Statistic(name, kind, None)
    if len(formulas) != 1:
        raise JaxdelayError(f"{kind} takes one expression")
    return Statistic(name, kind, formulas[0])
