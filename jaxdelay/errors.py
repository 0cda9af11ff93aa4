"""The package's error and warning, and the checks that word them."""

import difflib
import heapq
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any, cast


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
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(
        os.path.dirname(__file__) + os.sep
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxdelayWarning, stacklevel=level)


def shorten(text: str, limit: int = 80) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(kind: str, name: Any, known: Iterable[str]) -> JaxdelayError:
    """The error for a name that is not among `known`, with the nearest match."""
    name, names = shorten(str(name)), list(known)
    # The search is cubic in the length of long, repetitive names.
    near = heapq.nlargest(
        20,
        names,
        lambda own: difflib.SequenceMatcher(None, own[:80], name).quick_ratio(),
    )
    close = [
        own for own in names if own.lower() == name.lower()
    ] or difflib.get_close_matches(name, near, 1)
    if close:
        return JaxdelayError(f"unknown {kind} '{name}'. Did you mean '{close[0]}'?")
    choices = (
        f"Choose from: {shorten(', '.join(names), 300)}."
        if names
        else "There are none."
    )
    return JaxdelayError(f"unknown {kind} '{name}'. {choices}")


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown(kind, name, known)


def finite(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf
) -> float:
    """`value` as a finite float in [low, high]."""
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        raise JaxdelayError(f"{name} must be a plain number, not a date or duration")
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise JaxdelayError(f"{name} must be a number, not {shorten(repr(value))}")
    if not abs(cast(float, value)) <= sys.float_info.max:
        raise JaxdelayError(
            f"{name} must be finite, not {value if isinstance(value, float) else 'so large'}"
        )
    if not low <= float(value) <= high:
        span = (
            f"at least {low:.12g}"
            if high == math.inf
            else f"between {low:.12g} and {high:.12g}"
        )
        raise JaxdelayError(f"{name} must be {span}, not {value}")
    return float(value)


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an integer in [low, high]."""
    if not finite(name, value, low, high).is_integer():
        raise JaxdelayError(f"{name} must be a whole number, not {value}")
    return int(value)
