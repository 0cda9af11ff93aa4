"""Scans and while loops. A scalar is carried in a register, and an array in memory."""

import functools
from collections.abc import Callable, Sequence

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
from jaxdelay.engines.fused.program import Loop, Program, Unsupported
from jaxdelay.engines.fused.shapes import inserted
from jaxdelay.engines.fused.storage import FEW, Copy, Storage
from jaxdelay.engines.fused.variation import varying_results
from jaxdelay.engines.fused.writer import Cell, Index, Writer

# Writes a program, given its inputs and those of them that it may change.
Translate = Callable[[Program, Sequence[Array], Sequence[Stored]], list[Array]]


class Looping:
    """The translation of one loop."""

    def __init__(
        self, writer: Writer, storage: Storage, loop: Loop, translate: Translate
    ) -> None:
        self._writer = writer
        self._storage = storage
        self._loop = loop
        self._translate = translate
        self._fixed: list[Array] = []
        self._carried: list[Array] = []
        self._scanned: list[Array] = []
        self._stacks: list[Stored] = []

    def run(self, inputs: list[Array], spent: list[bool]) -> list[Array]:
        """The loop's results. It may overwrite the inputs that are `spent`."""
        start = self._enter(inputs, spent)
        if self._loop.condition:
            end = self._writer.loop(
                start, self._goes_on, functools.partial(self._turn, 0)
            )
        elif self._loop.length:
            end = self._writer.count(self._loop.length, start, self._turn)
        else:
            end = start
        return [*self._carry(end), *self._stacks]

    def _enter(self, inputs: list[Array], spent: list[bool]) -> list[Cell]:
        """Give every array its memory, and return the scalars that are carried."""
        writer, storage, loop = self._writer, self._storage, self._loop
        varies = varying_results(loop, [array.varies for array in inputs])
        copies: list[Copy] = []

        def stored(array: Array, varies: bool) -> Stored:
            target = storage.allocate(array.shape, array.dtype, varies)
            copies.append(Copy(array, target))
            return target

        def worked_out(array: Array) -> Array:
            """A rule would be followed again at every turn."""
            return stored(array, array.varies) if isinstance(array, Deferred) else array

        self._fixed = list(map(worked_out, inputs[: loop.fixed]))
        self._scanned = list(map(worked_out, inputs[loop.fixed + loop.carried :]))
        scalars = []
        for number in range(loop.carried):
            array, is_spent = inputs[loop.fixed + number], spent[loop.fixed + number]
            if size_of(array) == 1:
                (cell,) = in_registers(writer, array).cells
                scalars.append(writer.spread(cell, varies[number]))
            elif not is_spent or array.varies != varies[number]:
                array = stored(array, varies[number])
            self._carried.append(array)
        storage.copy(copies)

        rows = zip(loop.body.outputs, varies, strict=True)
        self._stacks = [
            storage.allocate((loop.length, *row.shape), row.dtype, row_varies)
            for row, row_varies in list(rows)[loop.carried :]
        ]
        return scalars

    def _carry(self, scalars: list[Cell]) -> list[Array]:
        cells = iter(scalars)
        return [
            Registers(array.shape, array.dtype, [next(cells)])
            if size_of(array) == 1
            else array
            for array in self._carried
        ]

    def _goes_on(self, scalars: list[Cell]) -> Cell:
        assert self._loop.condition
        inputs = self._fixed + self._carry(scalars)
        (answer,) = self._translate(self._loop.condition, inputs, ())
        if answer.varies or answer.shape:
            raise Unsupported("a while loop whose length differs from path to path")
        return answer.at(self._writer, ())

    def _turn(self, count: Index, scalars: list[Cell]) -> list[Cell]:
        writer, loop = self._writer, self._loop
        index = count
        if loop.reverse:
            index = writer.plus(writer.times(count, -1), loop.length - 1)
        carry = self._carry(scalars)
        rows = [self._row(array, index) for array in self._scanned]
        writable = [array for array in carry if isinstance(array, Stored)]
        results = self._translate(loop.body, self._fixed + carry + rows, writable)

        pairs = zip(results[loop.carried :], self._stacks, strict=True)
        self._storage.copy(
            [
                Copy(row, stack, lambda at: inserted(at, 0, index))
                for row, stack in pairs
            ]
        )
        return self._hand_on(results[: loop.carried], carry)

    def _row(self, array: Array, index: Index) -> Array:
        writer, shape = self._writer, array.shape[1:]
        row = deferred(
            shape, array.dtype, lambda at: array.at(writer, (index, *at)), [array]
        )
        return in_registers(writer, row) if size_of(row) <= FEW else row

    def _hand_on(self, results: list[Array], carry: list[Array]) -> list[Cell]:
        """Put the results in the carry's memory, and return those that are scalars."""
        scalars = []
        copies = []
        for result, old in zip(results, carry, strict=True):
            if not isinstance(old, Stored):
                scalars += in_registers(self._writer, result).cells
            elif result is not old:
                copies.append(Copy(result, old))

        # A large result that reads one of the targets goes by way of other memory.
        targets = {each.target for each in copies}
        detours = []
        for number, (source, target, _) in enumerate(copies):
            if size_of(source) > FEW and targets & memory_of(source):
                room = self._storage.allocate(target.shape, target.dtype, target.varies)
                detours.append(Copy(source, room))
                copies[number] = Copy(room, target)
        self._storage.copy(detours)
        self._storage.copy(copies)
        return scalars
