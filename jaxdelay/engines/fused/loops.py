"""Scans and while loops. A scalar is carried in a register, and an array in memory.

An array that each turn makes anew, as a step does a state's, has two places. A turn
reads one and fills the other, and then they swap, so that nothing is copied.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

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
from jaxdelay.engines.fused.program import Loop, Program, Unsupported, Variable
from jaxdelay.engines.fused.storage import FEW, Copy, Storage
from jaxdelay.engines.fused.variation import varying_results
from jaxdelay.engines.fused.writer import Cell, Index, Writer

# Writes a program, given its inputs, those that it may change, and homes for results.
Translate = Callable[
    [Program, Sequence[Array], Sequence[Stored], Mapping[Variable, Stored]], list[Array]
]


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
        self._swapped: list[int] = []  # the carried arrays that have two places
        self._active: Cell | None = None  # the lanes that go on, if they differ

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
        carry = self._carry(end)
        for number in self._swapped:  # each ends where it began
            first_place = self._carried[number]
            assert isinstance(first_place, Stored)
            # It may be there already, so it goes cell by cell: a vector would spill.
            self._storage.copy([Copy(carry[number], first_place, lambda at: at)])
            carry[number] = first_place
        return [*carry, *self._stacks]

    def _enter(self, inputs: list[Array], spent: list[bool]) -> list[Cell]:
        """Give every array its memory, and return the cells that are carried.

        They are the scalars, and then both pointers of each array that swaps.
        """
        writer, storage, loop = self._writer, self._storage, self._loop
        varies = varying_results(loop, [array.varies for array in inputs])
        copies: list[Copy] = []

        def stored(array: Array, varies: bool) -> Stored:
            target = storage.allocate(array.shape, array.dtype, varies)
            copies.append(Copy(array, target))
            return target

        def worked_out(array: Array) -> Array:
            """A rule would be followed again at every turn."""
            if not isinstance(array, ByRule):
                return array
            return array.stored or stored(array, array.varies)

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
        return scalars + self._give_second_places()

    def _give_second_places(self) -> list[Cell]:
        body, pointers = self._loop.body, []
        in_place = ("set_row", "scan", "while")
        anew = {
            v
            for each in body.operations
            if each.name not in in_place
            for v in each.outputs
        }
        for number, array in enumerate(self._carried):
            if (
                isinstance(array, Stored)
                and size_of(array) > FEW
                and body.outputs[number] in anew
            ):
                second = self._storage.allocate(array.shape, array.dtype, array.varies)
                if second.pitch == array.pitch:
                    self._swapped.append(number)
                    pointers += [array.start, second.start]
        return pointers

    def _carry(self, cells: list[Cell], place: int = 0) -> list[Array]:
        """With each array that swaps in its present place, 0, or in the other, 1."""
        stream = iter(cells)
        carry = [
            Registers(array.shape, array.dtype, [next(stream)])
            if size_of(array) == 1
            else array
            for array in self._carried
        ]
        for number, pointer in zip(self._swapped, list(stream)[place::2], strict=True):
            array = carry[number]
            assert isinstance(array, Stored)
            carry[number] = replace(array, start=pointer)
        return carry

    def _goes_on(self, scalars: list[Cell]) -> Cell:
        assert self._loop.condition
        inputs = self._fixed + self._carry(scalars)
        (answer,) = self._translate(self._loop.condition, inputs, (), {})
        if answer.shape:
            raise Unsupported("a while loop that is mapped over an array")
        goes_on = answer.at(self._writer, ())
        self._active = goes_on if goes_on.varies else None
        return self._writer.on_any_lane(goes_on)

    def _turn(self, count: Index, scalars: list[Cell]) -> list[Cell]:
        writer, loop = self._writer, self._loop
        index = count
        if loop.reverse:
            index = writer.plus(writer.times(count, -1), loop.length - 1)
        carry = self._carry(scalars)
        rows = [self._row(array, index) for array in self._scanned]
        writable = [array for array in carry if isinstance(array, Stored)]
        targets = self._carry(scalars, place=1)
        homes = {
            loop.body.outputs[number]: home
            for number in self._swapped
            if isinstance(home := targets[number], Stored)
        }
        inputs = self._fixed + carry + rows
        if self._active:
            results = self._translate(loop.body, inputs, (), {})
            results = list(map(self._where_active, results, carry))
        else:
            results = self._translate(loop.body, inputs, writable, homes)

        pairs = zip(results[loop.carried :], self._stacks, strict=True)
        self._storage.copy(
            [
                Copy(row, stack, lambda at: inserted(at, 0, index))
                for row, stack in pairs
            ]
        )
        following = self._hand_on(results[: loop.carried], targets)
        pointers = scalars[len(following) :]
        return following + [pointers[at ^ 1] for at in range(len(pointers))]

    def _where_active(self, new: Array, old: Array) -> Array:
        """A lane that has stopped keeps its values while the others go on."""
        writer, active = self._writer, self._active
        assert active is not None

        def rule(at: Position) -> Cell:
            return writer.select(active, new.at(writer, at), old.at(writer, at))

        return by_rule(old.shape, old.dtype, rule, [new, old], is_work=True)

    def _row(self, array: Array, index: Index) -> Array:
        writer, shape = self._writer, array.shape[1:]
        row = by_rule(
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
            elif result is not old and getattr(result, "stored", None) is not old:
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
