"""What a model's functions find in `p` besides the plain parameters.

Those are arrays, series and draws. Jobs know only of scalar parameters. To vary,
differentiate or fit an element of an array, they *free* it: it becomes a scalar
parameter with a name such as N[adult], from which the array takes its value.
"""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
from jax import Array

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.types import Function, Named, Shape, Tree, Values
from jaxdelay.core.delays import ShiftedKernel
from jaxdelay.core.dimensions import (
    Axes,
    Numbers,
    element_name,
    shape_of,
    with_elements,
)
from jaxdelay.core.draws import Draw
from jaxdelay.core.functions import ConstantArray
from jaxdelay.core.series import Series


class ArrayParameter(NamedTuple):
    name: str
    axes: Axes
    numbers: Numbers
    free: tuple[int, ...] = ()  # increasing places in the flattened array

    def element(self, place: int) -> str:
        return element_name(self.name, self.axes, place)

    def value(self, p: Values) -> Array:
        array = self.numbers.for_jax()
        if not self.free:
            return array
        values = [p[self.element(place)] for place in self.free]
        return with_elements(array, list(self.free), values)


@dataclass(frozen=True)
class Supplies:
    arrays: tuple[ArrayParameter, ...] = ()
    series: tuple[Series, ...] = ()
    draws: tuple[Draw, ...] = ()

    @property
    def axes(self) -> dict[str, Axes]:
        """Of each, by name."""
        return {each.name: each.axes for each in self._every}

    @property
    def random_numbers(self) -> dict[str, Shape]:
        """The standard numbers that a run adds to the parameters of each path."""
        return {draw.number: shape_of(draw.axes) for draw in self.draws}

    @property
    def _every(self) -> tuple[ArrayParameter | Series | Draw, ...]:
        return (*self.arrays, *self.series, *self.draws)

    def assembled(self, p: Values) -> Named:
        """The arrays that have free elements. A loop works them out beforehand."""
        return {array.name: array.value(p) for array in self.arrays if array.free}

    def complete(self, p: Values) -> Values:
        """`p` with all that it does not have yet. A series is a function of time."""
        p = copy.copy(p)
        for array in self.arrays:
            if array.name not in p:
                p[array.name] = array.value(p)
        for draw in self.draws:
            p[draw.name] = draw.value(p)
        for series in self.series:
            if series.name not in p:
                p[series.name] = jax.tree_util.Partial(series.at, series.table(p))
        return p

    def supply(self, function: Function) -> Function:
        """The function with these supplies in the place of any others."""
        function = bare(function)
        if isinstance(function, ShiftedKernel):
            return _of_each_part(self.supply, function)
        if isinstance(function, ConstantArray):
            return function
        return Supplied(function, self) if _reads_any(function, self.axes) else function


@dataclass(frozen=True)
class Supplied:
    """A function whose last argument, the parameters, is completed first."""

    function: Function
    supplies: Supplies

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*args[:-1], self.supplies.complete(args[-1]))


def bare(function: Function) -> Function:
    """The function as it was before it was supplied."""
    if isinstance(function, ShiftedKernel):
        return _of_each_part(bare, function)
    return function.function if isinstance(function, Supplied) else function


def _of_each_part(change: Function, kernel: ShiftedKernel) -> ShiftedKernel:
    parts = {name: change(part) for name, part in vars(kernel).items()}
    return replace(kernel, **parts)


def _reads_any(function: Function, names: Collection[str]) -> bool:
    if isinstance(function, NumPyFunction):
        return any(map(function.may_read, names))
    return bool(names)
