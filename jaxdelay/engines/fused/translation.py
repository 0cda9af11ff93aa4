"""From a program's operations to instructions.

An array in memory is changed in place when nothing else still needs it. That keeps the
cost of a step independent of the length of the rings.
"""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence

from jaxdelay.engines.fused import loops
from jaxdelay.engines.fused.arrays import (
    Array,
    ByRule,
    Position,
    Registers,
    Stored,
    by_rule,
    in_registers,
    inserted,
    memory_of,
    size_of,
)
from jaxdelay.engines.fused.program import Operation, Program, Variable
from jaxdelay.engines.fused.shapes import ONLY_MOVE, Rules, row_from
from jaxdelay.engines.fused.storage import FEW, Copy, Storage
from jaxdelay.engines.fused.sums import JOINS, Summing
from jaxdelay.engines.fused.writer import Cell, Writer

_DEEPEST_RULE = 120  # a longer chain is stored, as following it would exhaust the stack
_MOST_PIECES = 4
# A sum writes out the rule for its terms many times. So a longer rule than this is
# followed beforehand, unless its cells would not fit the cache.
_LONGEST_SUMMED_RULE, _MOST_STORED_TERMS = 12, 2**14
_READ_AGAIN = ("pad", "gather")  # such as a shift, beside the array itself


def translate(
    writer: Writer,
    storage: Storage,
    program: Program,
    inputs: Sequence[Array],
    writable: Sequence[Stored] = (),
    homes: Mapping[Variable, Stored] | None = None,
) -> list[Array]:
    """Write a program's instructions. Of its inputs it may change those `writable`.

    `homes` has memory for some of its results, in case they are stored on the way.
    """
    return _Translation(writer, storage, program, writable, homes or {}).run(inputs)


class _Translation:
    def __init__(
        self,
        writer: Writer,
        storage: Storage,
        program: Program,
        writable: Sequence[Stored],
        homes: Mapping[Variable, Stored],
    ) -> None:
        self._homes = homes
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
        if operation.name in JOINS:
            return [self._sum(operation, inputs)]
        if operation.name in ("stack", "concatenate") and len(inputs) > _MOST_PIECES:
            return [self._laid_end_to_end(operation, inputs)]
        if operation.name in _READ_AGAIN:
            self._work_out(inputs[:1])
        count = len(operation.outputs)
        return [self._by_rule(operation, inputs, number) for number in range(count)]

    def _sum(self, operation: Operation, inputs: list[Array]) -> Array:
        summing = Summing(self._writer, operation, inputs)
        is_product = operation.name == "dot_general"
        self._work_out(inputs if is_product else list(filter(_is_long_rule, inputs)))
        if summing.is_small:
            return self._with_rule(operation, inputs, 0, summing.cell)
        return summing.by_loops(self._storage)

    def _work_out(self, arrays: list[Array]) -> None:
        """Store arrays that are to be read more than once, and the results so far.

        The latter must be stored in any case, and what follows may be made of them.
        """
        room = {self._arrays.get(result): home for result, home in self._homes.items()}
        copies = []
        for array in dict.fromkeys([*room, *arrays]):
            is_rule = isinstance(array, ByRule) and array.is_work and not array.stored
            if array and is_rule and size_of(array) > FEW:
                target = room.get(array)
                target = target or self._storage.allocate(
                    array.shape, array.dtype, array.varies
                )
                if target.varies == array.varies:
                    copies.append(Copy(array, target))
        self._storage.copy(copies)
        for source, target, _ in copies:
            assert isinstance(source, ByRule)
            source.stored = target

    def _laid_end_to_end(self, operation: Operation, pieces: list[Array]) -> Array:
        """A rule would choose among all the pieces, for every cell."""
        (result,), is_stack = operation.outputs, operation.name == "stack"
        axis = operation.params["axis" if is_stack else "dimension"]
        varies = any(piece.varies for piece in pieces)
        target = self._storage.allocate(result.shape, result.dtype, varies)

        def place(start: int, at: Position) -> Position:
            if is_stack:
                return inserted(at, axis, start)
            return (*at[:axis], self._writer.plus(at[axis], start), *at[axis + 1 :])

        start = 0
        for piece in pieces:
            if size_of(piece):
                self._storage.copy(
                    [Copy(piece, target, functools.partial(place, start))]
                )
            start += 1 if is_stack else piece.shape[axis]
        return target

    def _by_rule(self, operation: Operation, inputs: list[Array], number: int) -> Array:
        rule = Rules(self._writer, operation, inputs, number).rule()
        return self._with_rule(operation, inputs, number, rule)

    def _with_rule(
        self,
        operation: Operation,
        inputs: list[Array],
        number: int,
        rule: Callable[[Position], Cell],
    ) -> Array:
        """A small array is worked out at once, unless it continues a chain of rules."""
        result = operation.outputs[number]
        if result.size == 1:
            return Registers(
                result.shape, result.dtype, [rule((0,) * len(result.shape))]
            )
        is_work = operation.name not in ONLY_MOVE
        array = by_rule(result.shape, result.dtype, rule, inputs, is_work)
        continues = not inputs or any(isinstance(each, ByRule) for each in inputs)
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


def _is_long_rule(array: Array) -> bool:
    is_long = isinstance(array, ByRule) and array.depth > _LONGEST_SUMMED_RULE
    return is_long and size_of(array) <= _MOST_STORED_TERMS
