"""Finding the part of a formula that is undefined, and writing it out again."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.types import Tree, Value
from jaxdelay.language.formula import Formula, Place
from jaxdelay.language.graph import Node
from jaxdelay.language.operations import COMPARISONS

_DEPTH = 5  # of operations, below which a part is shown as ...


class _Binding(IntEnum):
    """How tightly an operator holds its operands."""

    COMPARISON = 0
    SUM = 1
    PRODUCT = 2
    SIGN = 3
    POWER = 4


_BINDINGS = {
    **dict.fromkeys(COMPARISONS, _Binding.COMPARISON),
    "+": _Binding.SUM,
    "-": _Binding.SUM,
    "*": _Binding.PRODUCT,
    "/": _Binding.PRODUCT,
    "neg": _Binding.SIGN,
    "^": _Binding.POWER,
    "whole_power": _Binding.POWER,
}


class Operand(NamedTuple):
    text: str
    value: float


class Undefined(NamedTuple):
    """An operation that makes NaN or infinity out of finite operands."""

    op: str
    text: str
    operands: list[Operand]


def first_undefined(formula: Formula, *args: Tree) -> Undefined | None:
    """Follow the first output that is not finite back to where that began.

    There is none if all outputs are finite, or if the trail ends at an argument.
    """
    with np.errstate(all="ignore"):
        values = formula.values(*args)
    outputs = jax.tree.leaves(formula.arranged(lambda place: place))
    place = _first_not_finite(outputs, values)
    while place is not None:
        node = formula.program[place]
        used = _operands_used(node, values)
        earlier = _first_not_finite(used, values)
        if used and earlier is None:
            operands = [Operand(spell(formula, at), float(values[at])) for at in used]
            return Undefined(node.op, spell(formula, place), operands)
        place = earlier
    return None


def _first_not_finite(places: Iterable[Place], values: list[Value]) -> Place | None:
    return next((place for place in places if not np.isfinite(values[place])), None)


def _operands_used(node: Node, values: list[Value]) -> tuple[Place, ...]:
    """All operands of a node, but of a `where` only the branch that is taken."""
    if node.op != "where":
        return node.args
    condition, if_true, if_false = node.args
    return (if_true if values[condition] else if_false,)


def spell(
    formula: Formula,
    place: Place,
    depth: int = _DEPTH,
    binding: int = _Binding.COMPARISON,
) -> str:
    """The text of one node, in brackets if it binds less tightly than `binding`."""
    node = formula.program[place]
    if not node.args:
        return spell_leaf(node)
    if depth == 0:
        return "..."
    if node.op not in _BINDINGS:
        inside = ", ".join(spell(formula, arg, depth - 1) for arg in node.args)
        return f"{node.op}({inside})"
    text = _spell_operator(formula, node, depth - 1)
    return f"({text})" if _BINDINGS[node.op] < binding else text


def _spell_operator(formula: Formula, node: Node, depth: int) -> str:
    """An operator with its operands, which are spelled to `depth`."""
    binding = _BINDINGS[node.op]
    tighter = binding + 1
    # a - b - c needs no brackets on the left, but (a^b)^c does.
    on_the_left = tighter if binding == _Binding.POWER else binding
    left = spell(formula, node.args[0], depth, on_the_left)
    if node.op == "neg":
        return f"-{left}"
    if node.op == "whole_power":
        return f"{left}^{node.value}"
    right = spell(formula, node.args[1], depth, tighter)
    space = " " if binding < _Binding.PRODUCT else ""
    return f"{left}{space}{node.op}{space}{right}"


def spell_leaf(leaf: Node) -> str:
    """A number or a name. A leaf without a value, such as t, goes by its op."""
    if leaf.op == "number":
        return f"{leaf.value:g}"
    return str(leaf.value or leaf.op)
