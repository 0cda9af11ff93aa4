"""Making what a user gives into functions that can be the keys of compiled kernels."""

from dataclasses import replace

import numpy as np

from jaxdelay.arrays.types import Function, Shape, Tree
from jaxdelay.core.dimensions import Numbers, shape_of
from jaxdelay.core.equations import Variable
from jaxdelay.core.functions import Constant, ConstantArray, WithElements
from jaxdelay.core.supplies import bare
from jaxdelay.errors import finite


def as_function(place: str, value: float | Function) -> Function:
    """A number becomes a constant function. `place` names it in an error."""
    return hashable(value) if callable(value) else Constant(finite(place, value))


def with_start(
    variable: Variable, kind: str, function: Function, place: int | None = None
) -> Variable:
    """With a new "history" or "initial" value, for all of it or for one element."""
    history, initial = (
        bare(variable.history),
        variable.initial and bare(variable.initial),
    )
    shape = shape_of(variable.axes)
    if kind == "initial" and place is None:
        return variable._replace(initial=function)
    if kind == "initial":
        base = initial or WithElements(history, shape, (), follows_history=True)
        return variable._replace(initial=_with_element(base, shape, place, function))
    history = _with_element(history, shape, place, function)
    if isinstance(initial, WithElements) and initial.follows_history:
        initial = replace(initial, base=history)
    return variable._replace(history=history, initial=initial)


def _with_element(
    whole: Function, shape: Shape, place: int | None, element: Function
) -> Function:
    """With no place, the element is the whole."""
    if place is None:
        return element
    if isinstance(whole, Constant | ConstantArray) and isinstance(element, Constant):
        old = whole.value if isinstance(whole, Constant) else whole.numbers.values
        values = np.broadcast_to(old, shape).astype(float)
        values.flat[place] = element.value
        return ConstantArray(Numbers.of(values))
    if not isinstance(whole, WithElements):
        whole = WithElements(whole, shape, ())
    elements = dict(whole.elements) | {place: element}
    return replace(whole, elements=tuple((at, elements[at]) for at in sorted(elements)))


def hashable(function: Function) -> Function:
    """The function itself, unless it has no hash, as a plain dataclass has none."""
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


class _ByIdentity:
    """A callable that equals only itself, as a plain function does."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*args)
