"""Colours and line styles that can still be told apart in a grey print."""

from typing import TypedDict

from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType, LineStyleType

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#777777"
MAP = "viridis"  # its lightness rises steadily, as that of _LINES does

_LINES = "inferno"
_PALEST = 0.72  # of those, whose yellow end is hard to see on white
_DASHES: tuple[LineStyleType, ...] = (
    "-",
    (0, (5, 1.2)),
    (0, (5, 1, 1.2, 1)),
    (0, (1.5, 1)),
)


class Style(TypedDict):
    color: ColorType
    linestyle: LineStyleType


def style_of(index: int, count: int) -> Style:
    """Of one line among several. They run from dark to light."""
    colour = colormaps[_LINES](_PALEST * index / max(count - 1, 1))
    return Style(color=colour, linestyle=_DASHES[index % len(_DASHES)])


def tint(colour: ColorType, strength: float) -> ColorType:
    """As it would look on white with that opacity, which EPS does not have."""
    red, green, blue = (1 - strength * (1 - each) for each in to_rgb(colour))
    return red, green, blue
