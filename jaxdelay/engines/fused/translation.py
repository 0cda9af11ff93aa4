"""From a program's operations to instructions.

An array in memory is changed in place when nothing else still needs it. That keeps the
cost of a step independent of the length of the rings.
"""

import collections
import functools
from collections.abc import Sequence

from jaxdelay.engines.fused import loops
from jaxdelay.engines.fused.arrays import (
    Array,
    Deferred,
    Registers,
    Stored,
    deferred,
    in_registers,
    memory_of,
    size_of,
)
from jaxdelay.engines.fused.program import Operation, Program, Variable
from jaxdelay.engines.fused.shapes import Rules, inserted, row_from
from jaxdelay.engines.fused.storage import FEW, Copy, Storage
from jaxdelay.engines.fused.writer import Writer

_DEEPEST_RULE = 120  # a longer chain is stored, as following it would exhaust the stack


def translate(
    writer: Writer,
    storage: Storage,
    program: Program,
    inputs: Sequence[Array],
    writable: Sequence[Stored] = (),
) -> list[Array]:
    """Write a program's instructions. Of its inputs it may change those `writable`."""
    return _Translation(writer, storage, program, writable).run(inputs)


class _Translation:
    def __init__(
        self,
        writer: Writer,
        storage: Storage,
        program: Program,
        writable: Sequence[Stored],
    ) -> None:
        self._writer = writer
        self._storage = storage
        self._program = program
        self._writable = set(writable)
        self._arrays: dict[Variable, Array] = {}
        self._readers: collections.Counter[Stored] = collections.Counter()
        self._uses_left = collections.Counter(program.outputs)
        for operation in program.operations:
            self._uses_left.update(operation.inputs)

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        self._define(self._program.inputs, inputs)
        for operation in self._program.operations:
            self._define(operation.outputs, self._results(operation))
            self._release(operation.inputs)
        return list(map(self._array, self._program.outputs))

    def _results(self, operation: Operation) -> list[Array]:
        inputs = list(map(self._array, operation.inputs))
        if operation.loop:
            spent = [self._is_spent(variable) for variable in operation.inputs]
            inner = functools.partial(translate, self._writer, self._storage)
            looping = loops.Looping(self._writer, self._storage, operation.loop, inner)
            results = looping.run(inputs, spent)
            self._writable.update(*map(memory_of, results))
            return results
        if operation.name == "set_row":
            return [self._set_row(operation, *inputs)]
        count = len(operation.outputs)
        return [self._by_rule(operation, inputs, number) for number in range(count)]

    def _by_rule(self, operation: Operation, inputs: list[Array], number: int) -> Array:
        """A small array is worked out at once, unless it continues a chain of rules."""
        result = operation.outputs[number]
        rule = Rules(self._writer, operation, inputs, number).rule()
        if result.size == 1:
            return Registers(
                result.shape, result.dtype, [rule((0,) * len(result.shape))]
            )
        array = deferred(result.shape, result.dtype, rule, inputs)
        continues = not inputs or any(isinstance(each, Deferred) for each in inputs)
        if result.size <= FEW and not continues:
            return in_registers(self._writer, array)
        # A stored product would be rounded before its sum, which changes the noise.
        if array.depth > _DEEPEST_RULE and operation.name != "mul":
            return self._copy_of(array, array.varies)
        return array

    def _set_row(
        self, operation: Operation, array: Array, row: Array, number: Array
    ) -> Stored:
        varies = array.varies or row.varies or number.varies
        in_place = self._is_spent(operation.inputs[0]) and array.varies == varies
        if not (in_place and isinstance(array, Stored)):
            array = self._copy_of(array, varies)
        axis = operation.params["axis"]
        index = row_from(self._writer, number, array.shape[axis] - 1)
        self._storage.copy([Copy(row, array, lambda at: inserted(at, axis, index))])
        return array

    def _copy_of(self, array: Array, varies: bool) -> Stored:
        copy = self._storage.allocate(array.shape, array.dtype, varies)
        self._storage.copy([Copy(array, copy)])
        self._writable.add(copy)
        return copy

    # Who still needs what

    def _array(self, variable: Variable) -> Array:
        if variable.constant is not None and variable not in self._arrays:
            self._arrays[variable] = self._storage.constant(variable.constant)
        return self._arrays[variable]

    def _define(self, variables: list[Variable], arrays: Sequence[Array]) -> None:
        for variable, array in zip(variables, arrays, strict=True):
            if not self._uses_left[variable]:
                continue
            if size_of(array) == 1 and not isinstance(array, Registers):
                array = in_registers(self._writer, array)
            self._arrays[variable] = array
            self._readers.update(memory_of(array))

    def _release(self, variables: list[Variable]) -> None:
        for variable in variables:
            self._uses_left[variable] -= 1
            if not self._uses_left[variable]:
                self._readers.subtract(memory_of(self._arrays.pop(variable)))

    def _is_spent(self, variable: Variable) -> bool:
        """Whether the present operation may overwrite this variable's memory."""
        array = self._arrays[variable]
        if not isinstance(array, Stored) or array not in self._writable:
            return False
        return self._uses_left[variable] == 1 and self._readers[array] == 1
