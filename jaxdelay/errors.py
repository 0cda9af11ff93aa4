"""The package's error and warning, and the checks that word them."""

import difflib
import heapq
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias, cast

Unchecked: TypeAlias = Any  # whatever a user gave where a number is wanted

_MAX_QUOTED = 80  # characters of a user's text in a message
_MAX_LISTED = 300  # characters of a list of choices
# The search for a close match is cubic in the length of long, repetitive names, so a
# quick estimate first picks this many candidates.
_MAX_CANDIDATES = 20
_NUMPY_TIME_KINDS = ("m", "M")  # timedelta64 and datetime64


class JaxdelayError(ValueError):
    """Bad input. The message names the cause and the place.

    >>> try:
    ...     jd.load_model("svri")
    ... except jd.JaxdelayError as error:
    ...     print("svir" in str(error))
    True
    """


class JaxdelayWarning(UserWarning):
    """A result that needs a second look, such as one with diverged paths.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", jd.JaxdelayWarning)
    ...     run = jd.simulate("svir", dt=0.5, paths=4)
    """


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, JaxdelayWarning, stacklevel=level)


def shorten(text: str, limit: int = _MAX_QUOTED) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> JaxdelayError:
    """The error for a name that is not among `known`, with the nearest match."""
    given = shorten(str(name))
    choices = list(known)
    nearest = _nearest(given, choices)
    if nearest is not None:
        advice = f"Did you mean '{nearest}'?"
    elif choices:
        advice = f"Choose from: {shorten(', '.join(choices), _MAX_LISTED)}."
    else:
        advice = "There are none."
    return JaxdelayError(f"unknown {kind} '{given}'. {advice}")


def _nearest(given: str, choices: list[str]) -> str | None:
    """The choice that differs only in case, or else one that is spelled much alike."""
    for choice in choices:
        if choice.lower() == given.lower():
            return choice

    def likeness(choice: str) -> float:
        return difflib.SequenceMatcher(None, choice[:_MAX_QUOTED], given).quick_ratio()

    candidates = heapq.nlargest(_MAX_CANDIDATES, choices, key=likeness)
    matches = difflib.get_close_matches(given, candidates, n=1)
    return matches[0] if matches else None


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown(kind, name, known)


def finite(
    name: str, value: Unchecked, low: float = -math.inf, high: float = math.inf
) -> float:
    """`value` as a finite float in [low, high]."""
    number = _real(name, value)
    # An integer can be too large for a float, so `math.isfinite` would raise.
    if not abs(number) <= sys.float_info.max:
        shown = number if isinstance(number, float) else "so large"
        raise JaxdelayError(f"{name} must be finite, not {shown}")
    if not low <= float(number) <= high:
        allowed = _range_in_words(low, high)
        raise JaxdelayError(f"{name} must be {allowed}, not {number}")
    return float(number)


def _real(name: str, value: Unchecked) -> float:
    """A real number as it was given, or as an array without dimensions holds it."""
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "kind", None) in _NUMPY_TIME_KINDS:
        raise JaxdelayError(f"{name} must be a plain number, not a date or duration")
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise JaxdelayError(f"{name} must be a number, not {shorten(repr(value))}")
    return cast(float, value)


def _range_in_words(low: float, high: float) -> str:
    if high == math.inf:
        return f"at least {low:.12g}"
    return f"between {low:.12g} and {high:.12g}"


def whole(name: str, value: Unchecked, low: int, high: float = math.inf) -> int:
    """`value` as an integer in [low, high]."""
    if not finite(name, value, low, high).is_integer():
        raise JaxdelayError(f"{name} must be a whole number, not {value}")
    return int(value)
