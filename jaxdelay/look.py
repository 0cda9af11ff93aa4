"""The options of every picture. They are checked here, before any work is done."""

from collections.abc import Mapping
from typing import TypedDict

from jaxdelay.errors import JaxdelayError, finite, require_known

LOG_AXES = ("x", "y", "xy")
_SMALLEST, _LARGEST = 1, 50  # inches


class Look(TypedDict, total=False):
    """None stands for the default."""

    title: str | None
    size: tuple[float, float] | None  # the width and the height, in inches
    log: str | None
    labels: Mapping[str, str] | None


def check_look(look: Look) -> None:
    require_known("option of a picture", look, [*Look.__annotations__, "fig"])
    if not isinstance(look.get("title"), str | None):
        raise JaxdelayError('title must be text, or "" for none')
    if log := look.get("log"):
        require_known("value of log", [log], LOG_AXES)
    if (size := look.get("size")) is not None:
        _check_size(size)
    labels = look.get("labels") or {}
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for text in (*labels, *labels.values())
    ):
        raise JaxdelayError('labels must be a dict such as {"I": "Infected"}')


def _check_size(size: object) -> None:
    sides = size.tolist() if hasattr(size, "tolist") else size
    if not isinstance(sides, tuple | list) or len(sides) != 2:
        raise JaxdelayError(
            "size must be a width and a height in inches, as (3.5, 2.5)"
        )
    for side in sides:
        finite("each side of size, in inches,", side, _SMALLEST, _LARGEST)
