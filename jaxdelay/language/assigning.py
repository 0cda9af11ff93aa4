"""Giving values to a model's parameters and starts.

A model file, `jd.Model` and the run options all come here, so they take the same forms:
a number, arithmetic on constants, a draw, lists, or a file; and for a start also an
expression or a function. A key may name a whole array or one element.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Floats, Function
from jaxdelay.core.dimensions import (
    Axes,
    Key,
    Numbers,
    declared,
    element_name,
    shape_of,
)
from jaxdelay.core.draws import LAWS, Draw
from jaxdelay.core.equations import Variable
from jaxdelay.core.functions import ConstantArray, ParameterNamed
from jaxdelay.core.supplies import ArrayParameter, Supplies
from jaxdelay.errors import JaxdelayError, finite, unknown
from jaxdelay.language.array_operations import Stack
from jaxdelay.language.array_values import as_floats, cells_of
from jaxdelay.language.calls import as_call
from jaxdelay.language.compiling import START, THRESHOLD, compile_formula
from jaxdelay.language.declarations import at_entry
from jaxdelay.language.linked_files import LinkedFiles, names_a_file
from jaxdelay.language.scope import Scope
from jaxdelay.model.document import Entry
from jaxdelay.model.functions import as_function, with_start
from jaxdelay.names import as_defined


class Assigning:
    """Holds the values so far. The scope is made only if a text needs it."""

    def __init__(
        self,
        parameters: Mapping[str, float],
        supplies: Supplies,
        variables: tuple[Variable, ...],
        scope: Callable[[], Scope],
        files: LinkedFiles,
    ) -> None:
        self.parameters = dict(parameters)
        self.variables = {variable.name: variable for variable in variables}
        self._arrays = {array.name: array for array in supplies.arrays}
        self._draws = {draw.name: draw for draw in supplies.draws}
        self._supplies = supplies
        self._scope = functools.cache(scope)
        self._files = files

    @property
    def supplies(self) -> Supplies:
        arrays, draws = tuple(self._arrays.values()), tuple(self._draws.values())
        for draw in draws:
            others = (*self._draws, *(series.name for series in self._supplies.series))
            if any(map(draw.arguments.may_read, others)):  # type: ignore[attr-defined]
                raise JaxdelayError(
                    f'{draw.name} = "{draw.text}": a draw cannot use a draw or a series'
                )
        return replace(self._supplies, arrays=arrays, draws=draws)

    def set_parameters(
        self, entries: Mapping[str, Entry], table: str = "parameter"
    ) -> None:
        """Whole arrays first, so that elements are set in them."""
        axes = dict.fromkeys(self.parameters, ()) | self.supplies.axes
        axes = {
            k: v for k, v in axes.items() if k.isidentifier() or k in self.parameters
        }
        for series in self._supplies.series:
            del axes[series.name]
        for target, key, value in _targets("parameter", entries, axes):
            if target.is_plain and not isinstance(value, str | list | Mapping):
                self._set_number(target.name, finite(f"parameter {target.name}", value))
                continue
            with at_entry(table, key, value):
                self._set_parameter(target, value)

    def set_starts(self, kind: str, entries: Mapping[str, Entry]) -> None:
        """`kind` is "history" or "initial"."""
        axes = {name: variable.axes for name, variable in self.variables.items()}
        for target, key, value in _targets(f"state in {kind}", entries, axes):
            name = f"{kind} of {target.label}"
            for stale in [
                k for k in self._draws if k == name or k.startswith(f"{name}[")
            ]:
                del self._draws[stale]
            if target.is_plain and not isinstance(value, str | list | Mapping):
                function = as_function(name, value)
            else:
                with at_entry(kind, key, value):
                    function = self._start(name, key, target, value)
            variable = self.variables[target.name]
            self.variables[target.name] = with_start(
                variable, kind, function, target.place
            )

    # Parameters

    def _set_parameter(self, target: "_Target", value: Entry) -> None:
        name, axes = target.name, target.axes
        if target.place is not None:
            self._set_element(name, target.place, float(self._numbers(name, value, ())))
        elif draw := self._draw(name, axes, value):
            self._forget(name)
            self._draws[name] = draw
        elif not axes:
            self._set_number(name, float(self._numbers(name, value, ())))
        else:
            self._draws.pop(name, None)
            free = self._arrays[name].free if name in self._arrays else ()
            numbers = Numbers.of(self._numbers(name, value, axes))
            self._arrays[name] = array = ArrayParameter(name, axes, numbers, free)
            for place in free:
                self.parameters[array.element(place)] = float(
                    numbers.values.flat[place]
                )

    def _set_number(self, name: str, value: float) -> None:
        self._draws.pop(name, None)
        self.parameters[name] = value

    def _forget(self, name: str) -> None:
        self.parameters.pop(name, None)
        if array := self._arrays.pop(name, None):
            for place in array.free:
                del self.parameters[array.element(place)]

    def _set_element(self, name: str, place: int, value: float) -> None:
        if name not in self._arrays:
            raise JaxdelayError(f"{name} is drawn as a whole, so no element can be set")
        array = self._arrays[name]
        values = array.numbers.values.copy()
        values.flat[place] = value
        self._arrays[name] = array._replace(numbers=Numbers.of(values))
        if place in array.free:
            self.parameters[array.element(place)] = value

    def _numbers(self, name: str, value: Entry, axes: Axes) -> Floats:
        if names_a_file(value) and axes:
            return self._files.array(declared(name, axes), value, axes)
        if isinstance(value, str) and axes:
            return self._by_position(name, value, axes)
        cells = cells_of(name, value, axes)
        if cells.dtype == object:
            numbers = [
                self._scope().constant(c) if isinstance(c, str) else c
                for c in cells.flat
            ]
            cells = np.array(numbers, object).reshape(cells.shape)
        return as_floats(name, cells)

    def _by_position(self, name: str, text: str, axes: Axes) -> Floats:
        """Arithmetic on constants and on the positions along the array's dimensions."""
        scope = self._scope()
        node = scope.require_constant(scope.expression(text, (), axes))
        values = on_host(compile_formula(scope.graph, node, THRESHOLD), {})
        return as_floats(name, np.broadcast_to(values, shape_of(axes)))

    def _draw(self, name: str, axes: Axes, value: Entry, key: str = "x") -> Draw | None:
        call = as_call(value) if isinstance(value, str) else None
        if call is None or call.name not in LAWS:
            return None
        scope, wanted = self._scope(), LAWS[call.name].arguments
        nodes = scope.arguments(call.inside, (), axes, key)
        if len(nodes) != len(wanted):
            raise JaxdelayError(f"the form is {call.name}({', '.join(wanted)})")
        arguments = compile_formula(scope.graph, nodes, THRESHOLD)
        return Draw(name, axes, call.name, arguments, value)

    # Starts

    def _start(self, name: str, key: str, target: "_Target", value: Entry) -> Function:
        axes, key = (target.axes, key) if target.place is None else ((), "x")
        if callable(value):
            return as_function(name, value)
        if draw := self._draw(name, axes, value, key):
            self._draws[name] = draw
            return ParameterNamed(name)
        if isinstance(value, str):
            scope = self._scope()
            node = scope.expression(value, ("t",), axes, key)
            return compile_formula(scope.graph, node, START)
        if names_a_file(value) and axes:
            return ConstantArray(Numbers.of(self._files.array(name, value, axes)))
        cells = cells_of(target.name, value, axes)
        if cells.dtype == object and any(isinstance(cell, str) for cell in cells.flat):
            return self._listed_start(cells)
        values = as_floats(target.name, cells)
        is_one_number = not np.ndim(value) and not isinstance(value, Mapping)
        if is_one_number:
            return as_function(name, values.flat[0])
        return ConstantArray(Numbers.of(values))

    def _listed_start(self, cells: np.ndarray) -> Function:
        scope = self._scope()
        nodes = [
            scope.expression(cell, ("t",))
            if isinstance(cell, str)
            else scope.graph.number(finite("each value", cell))
            for cell in cells.flat
        ]
        stacked = scope.graph.array(Stack(cells.shape), *nodes)
        return compile_formula(scope.graph, stacked, START)


class _Target:
    """What a key names: a scalar, a whole array, or the element at a `place`."""

    def __init__(self, what: str, key: object, known: Mapping[str, Axes]) -> None:
        if not isinstance(key, str):
            raise unknown(what, key, known)
        name, subscripts = Key.of(key if key in known else key.removesuffix("(t)"))
        self.name = as_defined(name, known)
        if self.name not in known:
            raise unknown(what, name, known)
        self.axes = known[self.name]
        self.is_plain = not self.axes and not subscripts
        self.place: int | None = None
        self.label = self.name
        if subscripts and not self._are_indices(
            subscripts, may_be_free="state" in what
        ):
            self.place = Key(self.name, subscripts).place_in(self.axes)
            self.label = element_name(self.name, self.axes, self.place)

    def _are_indices(self, subscripts: tuple[str, ...], may_be_free: bool) -> bool:
        """Those of a start may be any single letters that are no labels."""
        return len(subscripts) == len(self.axes) and all(
            axis.find(text) is None
            and (
                text == axis.name or (may_be_free and len(text) == 1 and text.isalpha())
            )
            for text, axis in zip(subscripts, self.axes, strict=True)
        )


def _targets(
    what: str, entries: Mapping[str, Entry], known: Mapping[str, Axes]
) -> list[tuple[_Target, str, Entry]]:
    found = [(_Target(what, key, known), key, value) for key, value in entries.items()]
    labels = [target.label for target, _, _ in found]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise JaxdelayError(f"'{twice}' is given twice, in two spellings")
    return sorted(found, key=lambda entry: entry[0].place is not None)
