"""Finding the part of a formula that is undefined, and writing it out again."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.core.types import Tree, Value
from jaxdelay.language.formula import Formula
from jaxdelay.language.operations import COMPARISONS

_DEPTH = 5  # of operations, below which a part is shown as ...
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4, "whole_power": 4}
_BINDING |= dict.fromkeys(COMPARISONS, 0)


class Undefined(NamedTuple):
    """An operation that makes NaN or infinity out of finite operands."""

    op: str
    text: str
    operands: list[tuple[str, float]]


def first_undefined(formula: Formula, *args: Tree) -> Undefined | None:
    """Follow the first output that is not finite back to where that began."""
    with np.errstate(all="ignore"):
        values = formula.values(*args)
    outputs = jax.tree.leaves(formula.arranged(lambda place: place))
    place = next((place for place in outputs if not np.isfinite(values[place])), None)
    while place is not None:
        op, places, _ = formula.program[place]
        if op == "where":
            places = (places[1] if values[places[0]] else places[2],)
        earlier = [operand for operand in places if not np.isfinite(values[operand])]
        if not earlier and places:
            operands = [(spell(formula, each), float(values[each])) for each in places]
            return Undefined(op, spell(formula, place), operands)
        place = earlier[0] if earlier else None
    return None


def spell(formula: Formula, place: int, depth: int = _DEPTH, binding: int = 0) -> str:
    """The text of one node, in brackets if it binds less tightly than `binding`."""
    op, places, value = formula.program[place]
    if not places:
        return _leaf(op, value)
    if depth == 0:
        return "..."
    if op not in _BINDING:
        inside = ", ".join(spell(formula, each, depth - 1) for each in places)
        return f"{op}({inside})"
    level = _BINDING[op]
    left = spell(formula, places[0], depth - 1, level + (level == 4))
    if op in ("neg", "whole_power"):
        text = f"-{left}" if op == "neg" else f"{left}^{value}"
    else:
        sign = f" {op} " if level < 2 else op
        text = left + sign + spell(formula, places[1], depth - 1, level + 1)
    return f"({text})" if level < binding else text


def _leaf(op: str, value: Value) -> str:
    return f"{value:g}" if op == "number" else str(value or op)
