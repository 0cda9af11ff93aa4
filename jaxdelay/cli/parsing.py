"""From the text of a flag to its value. `place` names the flag in messages."""

import contextlib
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

from jaxdelay.errors import JaxdelayError, finite, whole
from jaxdelay.look import check_look

if TYPE_CHECKING:
    from jaxdelay.arrays.types import Floats
    from jaxdelay.fitting.space import Limits

Parsed = TypeVar("Parsed")

_COMMA = re.compile(r",(?![^\[\]]*\])")  # one that is not inside square brackets
_EQUALS = re.compile(r"=(?![^\[\]]*\]\s*=)")  # a label may hold one, as in >=65
_MAX_VALUES = 10**8  # of one parameter: these alone take 800 MB


def pairs(
    flag: str, items: Iterable[str], parse: Callable[[str, str], Parsed]
) -> dict[str, Parsed]:
    """The items NAME=VALUE of a repeated flag, each read by `parse(place, text)`."""
    by_name = {}
    for item in items:
        name, text, *_ = (part.strip() for part in (*_EQUALS.split(item, 1), ""))
        if not (name and text):
            raise JaxdelayError(f"{flag} takes NAME=VALUE, not '{item}'")
        if name in by_name:
            raise JaxdelayError(f"{flag} gives {name} twice")
        by_name[name] = parse(f"{flag} {name}", text)
    return by_name


def listed(items: Iterable[str]) -> list[str]:
    """The names of a repeated flag, whose items may hold several between commas."""
    names = [name.strip() for item in items for name in _COMMA.split(item)]
    return [name for name in names if name]


def verbatim(place: str, text: str) -> str:
    return text


def number(place: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        raise JaxdelayError(f"{place}: '{text}' is not a number") from None
    return finite(place, value)


def inches(place: str, text: str | None) -> tuple[float, float] | None:
    """A width and a height, with x or a comma between them."""
    if text is None:
        return None
    sides = re.split(r"\s*[x×,]\s*|\s+", text.strip().lower())
    if len(sides) != 2:
        raise JaxdelayError(f"{place} takes inches, as in 3.5x2.5, not '{text}'")
    size = number(place, sides[0]), number(place, sides[1])
    check_look({"size": size})
    return size


def number_or_text(place: str, text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        return text
    return finite(place, value)


def entry(place: str, text: str) -> object:
    """A number, a text, or a list or a table as a model file writes it."""
    import tomllib

    if text.startswith(("[", "{")):
        with contextlib.suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {text}")["value"]
    if re.fullmatch(r"[-+0-9.eE\s]+(,[-+0-9.eE\s]+)+", text):
        return [number(place, part) for part in text.split(",")]
    return number_or_text(place, text)


def _without_log(text: str) -> tuple[list[str], bool]:
    """The parts between colons, and whether one after the second was the word log."""
    parts = [part.strip() for part in text.split(":")]
    kept = parts[:2] + [part for part in parts[2:] if part != "log"]
    return kept, len(kept) < len(parts)


def span(place: str, text: str) -> "Limits":
    """LOW:HIGH, with None for an end that is left out; or LOW:HIGH:log."""
    parts, is_logarithmic = _without_log(text)
    if len(parts) != 2:
        raise JaxdelayError(
            f"{place}: write a range as LOW:HIGH or LOW:HIGH:log, not '{text}'"
        )
    low, high = parts
    if is_logarithmic:
        return number(place, low), number(place, high), "log"
    return number(place, low) if low else None, number(place, high) if high else None


def values(place: str, text: str) -> "list[float] | Floats":
    """A list such as 1,2,5; or n values as a:b:n, or with equal ratios as a:b:n:log."""
    import numpy as np

    if ":" not in text:
        return [number(place, part) for part in text.split(",")]
    parts, is_logarithmic = _without_log(text)
    if len(parts) != 3:
        raise JaxdelayError(
            f"{place}: write n values from a to b as a:b:n or a:b:n:log, not '{text}'. "
            "A range with no count goes with --sample"
        )
    low, high, count = (number(place, part) for part in parts)
    fewest = 1 if low == high else 2
    count = whole(f"{place}: the count", count, fewest, _MAX_VALUES)
    if is_logarithmic and min(low, high) <= 0:
        raise JaxdelayError(f"{place}: the ends of a logarithmic grid must be above 0")
    return (np.geomspace if is_logarithmic else np.linspace)(low, high, count)
