"""The simplest of a model's functions, as values that can be hashed and compared."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.types import Function, Shape, Tree, Value, Values
from jaxdelay.core.dimensions import Numbers, with_elements


@dataclass(frozen=True)
class Constant(NumPyFunction):
    value: float

    def __call__(self, *ignored: Tree) -> float:
        return self.value

    def may_read(self, parameter: str) -> bool:
        return False


@dataclass(frozen=True)
class ConstantArray:
    numbers: Numbers

    def __call__(self, *ignored: Tree) -> Value:
        return self.numbers.for_jax()


@dataclass(frozen=True)
class WithElements:
    """An array's start, with other functions for some elements."""

    base: Function
    shape: Shape
    elements: tuple[tuple[int, Function], ...]  # by increasing place, once flattened
    follows_history: bool = False  # whether `base` is the history, whatever that is

    def __call__(self, t: Value, p: Values) -> Value:
        array = jnp.broadcast_to(jnp.asarray(self.base(t, p), float), self.shape)
        places = [place for place, _ in self.elements]
        return with_elements(array, places, [f(t, p) for _, f in self.elements])


@dataclass(frozen=True)
class StateNamed(NumPyFunction):
    name: str

    def __call__(self, t: Value, x: Values, *ignored: Tree) -> Value:
        return x[self.name]

    def may_read(self, parameter: str) -> bool:
        return False


@dataclass(frozen=True)
class ParameterNamed(NumPyFunction):
    """The parameters are the last argument of every kind of function."""

    name: str

    def __call__(self, *args: Tree) -> Value:
        return args[-1][self.name]

    def may_read(self, parameter: str) -> bool:
        return parameter == self.name
