"""Pieces of mathematics that know their rough size, so that long lines can break."""

import re
from typing import NamedTuple

_SCRIPT = 0.7  # the size of a subscript or an exponent
# A command is about as wide as a letter, unless it only chooses a font or a space.
_NO_WIDTH = re.compile(r"\\(?:mathrm|mathbf|text|operatorname|[,;])|[{}_^ ]")


class Part(NamedTuple):
    tex: str
    width: float  # in letters
    depth: int | None = None  # if a line may break before it: the brackets around it


class Math(NamedTuple):
    parts: tuple[Part, ...]
    is_tall: bool = False

    @property
    def tex(self) -> str:
        return "".join(part.tex for part in self.parts)

    @property
    def width(self) -> float:
        return sum(part.width for part in self.parts)


def plain(tex: str) -> Math:
    letters = re.sub(r"\\[A-Za-z]+", "x", _NO_WIDTH.sub("", tex))
    return boxed(tex, len(letters))


def boxed(tex: str, width: float, is_tall: bool = False) -> Math:
    return Math((Part(tex, width),), is_tall)


def operator(tex: str) -> Math:
    """One such as +, before which a line may break."""
    return Math((Part(f" {tex} ", 2.5, depth=0),))


def joined(*items: Math | str) -> Math:
    boxes = [plain(item) if isinstance(item, str) else item for item in items]
    parts = tuple(part for box in boxes for part in box.parts)
    return Math(parts, any(box.is_tall for box in boxes))


def listed(items: list[Math]) -> Math:
    return joined(*[each for item in items for each in (item, ", ")][:-1])


def bracketed(inside: Math, left: str = "(", right: str = ")") -> Math:
    """Brackets of a fixed size, unlike \\left and \\right, may span lines."""
    if inside.is_tall:
        left, right = rf"\biggl{left}", rf"\biggr{right}"
    deeper = tuple(
        part if part.depth is None else part._replace(depth=part.depth + 1)
        for part in inside.parts
    )
    return joined(left, inside._replace(parts=deeper), right)


def fraction(above: Math, below: Math) -> Math:
    tex = rf"\frac{{{above.tex}}}{{{below.tex}}}"
    return boxed(tex, max(above.width, below.width) + 1, is_tall=True)


def script(mark: str, inside: Math) -> Math:
    """`mark` is ^ or _."""
    return boxed(f"{mark}{{{inside.tex}}}", _SCRIPT * inside.width)


def lines(math: Math, most: float) -> list[str]:
    """Each at most so wide if it can be, and broken within the fewest brackets."""
    found, rest = [], list(math.parts)
    while (place := _best_break(rest, most)) is not None:
        found.append(Math(tuple(rest[:place])).tex)
        rest = rest[place:]
    return [*found, Math(tuple(rest)).tex]


def _best_break(parts: list[Part], most: float) -> int | None:
    choices, width = [], 0.0
    for place, part in enumerate(parts):
        if place and part.depth is not None:
            is_too_short = width < most / 2
            choices.append((is_too_short, part.depth, -place))
        width += part.width
        if width > most and choices:
            return -min(choices)[-1]
    return None
