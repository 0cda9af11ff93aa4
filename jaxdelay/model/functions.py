"""Making what a user gives into functions that can be the keys of compiled kernels."""

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.functions import Constant
from jaxdelay.errors import finite


def as_function(place: str, value: float | Function) -> Function:
    """A number becomes a constant function. `place` names it in an error."""
    return hashable(value) if callable(value) else Constant(finite(place, value))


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
