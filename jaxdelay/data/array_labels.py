"""The labels above and beside an array in a file, and the order that they give."""

import re
from collections.abc import Sequence

from jaxdelay.core.dimensions import Dimension
from jaxdelay.data import cells
from jaxdelay.errors import JaxdelayError, shorten

# The names that R, pandas and spreadsheets give to rows and columns that have none.
_NUMBERED = re.compile(r"\[?,?\s*(?:[a-z]+[ ._]?)?([0-9]+)\s*,?\]?", re.IGNORECASE)
_TOTALS = ("total", "totals", "sum")


def are_labels(texts: list[str], dimension: Dimension | None) -> bool:
    if dimension and by_label(dimension, texts) is not None:
        return True
    return count_up(texts) or not all(map(cells.readings, texts))


def count_up(texts: list[str]) -> bool:
    """Whether they are such as 0, 1, 2 or V1, V2, V3."""
    matches = [_NUMBERED.fullmatch(text) for text in texts]
    numbers = [int(match[1]) for match in matches if match]
    return any(numbers == list(range(n, n + len(texts))) for n in (0, 1))


def is_total(text: str) -> bool:
    return text.casefold() in _TOTALS


def by_label(dimension: Dimension, texts: list[str]) -> list[int] | None:
    """Where each label is among the texts, if they are the labels in some order."""
    place_of = {text.casefold(): place for place, text in enumerate(texts)}
    labels = _spelled(dimension)
    if len(texts) != len(labels) or set(place_of) != set(labels):
        return None
    return [place_of[label] for label in labels]


def order_of(
    dimension: Dimension, texts: list[str], what: str, others: Sequence[Dimension] = ()
) -> list[int]:
    """`others` are the dimensions that the file should have the other way."""
    if (order := by_label(dimension, texts)) is not None:
        return order
    if not count_up(texts) and any(by_label(other, texts) for other in others):
        raise JaxdelayError(
            f"its {what} are labelled {shorten(', '.join(texts))}, and should run "
            f"along {dimension.name}. Transpose it, or declare its dimensions "
            "in its order"
        )
    has_some = not set(_spelled(dimension)).isdisjoint(map(str.casefold, texts))
    only_counts = count_up(texts) and not has_some
    if not only_counts and not isinstance(dimension.labels, range):
        raise JaxdelayError(
            f"its {what} are labelled {shorten(', '.join(texts))}, but the labels of "
            f"{dimension.name} are {dimension.listing}. Make them agree, or leave the "
            "file's out"
        )
    return list(range(len(texts)))


def _spelled(dimension: Dimension) -> list[str]:
    return [cells.clean(str(label)).casefold() for label in dimension.labels]
