"""From the text of a flag to its value. `place` names the flag in messages."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

from jaxdelay.errors import JaxdelayError, finite, whole

if TYPE_CHECKING:
    from jaxdelay.arrays.types import Floats

Parsed = TypeVar("Parsed")

_MAX_VALUES = 10**8  # of one parameter: these alone take 800 MB


def pairs(
    flag: str, items: Iterable[str], parse: Callable[[str, str], Parsed]
) -> dict[str, Parsed]:
    """The items NAME=VALUE of a repeated flag, each read by `parse(place, text)`."""
    by_name = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals and text):
            raise JaxdelayError(f"{flag} takes NAME=VALUE, not '{item}'")
        if name in by_name:
            raise JaxdelayError(f"{flag} gives {name} twice")
        by_name[name] = parse(f"{flag} {name}", text)
    return by_name


def listed(items: Iterable[str]) -> list[str]:
    """The names of a repeated flag, whose items may hold several between commas."""
    names = [name.strip() for item in items for name in item.split(",")]
    return [name for name in names if name]


def verbatim(place: str, text: str) -> str:
    return text


def number(place: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise JaxdelayError(f"{place}: '{text}' is not a number") from None
    return finite(place, value)


def number_or_text(place: str, text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        return text
    return finite(place, value)


def span(place: str, text: str) -> tuple[float | None, float | None]:
    """LOW:HIGH, with None for an end that is left out."""
    if text.count(":") != 1:
        raise JaxdelayError(f"{place}: write a range as LOW:HIGH, not '{text}'")
    low, high = text.split(":")
    return (
        number(place, low) if low.strip() else None,
        number(place, high) if high.strip() else None,
    )


def values(place: str, text: str) -> "list[float] | Floats":
    """A list such as 1,2,5, or n evenly spaced values written as a:b:n."""
    import numpy as np

    if ":" not in text:
        return [number(place, part) for part in text.split(",")]
    if text.count(":") != 2:
        raise JaxdelayError(
            f"{place}: write n values from a to b as a:b:n, not '{text}'"
        )
    low, high, count = (number(place, part) for part in text.split(":"))
    fewest = 1 if low == high else 2
    count = whole(f"{place}: the count", count, fewest, _MAX_VALUES)
    return np.linspace(low, high, count)
