"""The simplest of a model's functions, as values that can be hashed and compared."""

from dataclasses import dataclass

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.types import Tree, Value, Values


@dataclass(frozen=True)
class Constant(NumPyFunction):
    value: float

    def __call__(self, *ignored: Tree) -> float:
        return self.value


@dataclass(frozen=True)
class StateNamed(NumPyFunction):
    name: str

    def __call__(self, t: Value, x: Values, *ignored: Tree) -> Value:
        return x[self.name]


@dataclass(frozen=True)
class ParameterNamed(NumPyFunction):
    """The parameters are the last argument of every kind of function."""

    name: str

    def __call__(self, *args: Tree) -> Value:
        return args[-1][self.name]
