"""Room for arrays, and the loops that fill them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.engines.fused.arrays import (
    Array,
    Position,
    Registers,
    Stored,
    moved,
    positions,
)
from jaxdelay.engines.fused.program import Dtype, Shape
from jaxdelay.engines.fused.writer import BYTE, Cell, Writer

FEW = 8  # an array of so many cells is kept in registers, and needs no loop
CACHE_LINE = 64  # bytes


class Copy(NamedTuple):
    """An array, and where each of its cells is to go."""

    source: Array
    target: Stored
    place: Callable[[Position], Position] | None = None  # None: the same position


class Storage:
    """The scratch memory of one call, which each group of lanes uses in turn."""

    def __init__(self, writer: Writer, scratch: Cell) -> None:
        self._writer = writer
        self._scratch = scratch
        self._with_spare_cells: set[Stored] = set()
        self._tables: dict[bytes, Cell] = {}  # the addresses of constants
        self.bytes = 0

    def allocate(self, shape: Shape, dtype: Dtype, varies: bool) -> Stored:
        """An array that does not vary has a vector of spare cells at its end."""
        writer, cells = self._writer, math.prod(shape)
        start = moved(writer, self._scratch, writer.as_cell(self.bytes), BYTE)
        numbers = cells * writer.width if varies else cells + writer.width
        self.bytes += math.ceil(numbers * dtype.itemsize / CACHE_LINE) * CACHE_LINE
        array = Stored(shape, dtype, varies, start, writer.width if varies else 1)
        if not varies:
            self._with_spare_cells.add(array)
        return array

    def constant(self, values: np.ndarray) -> Array:
        writer = self._writer
        if values.size <= FEW:
            cells = [writer.constant(value, values.dtype) for value in values.flat]
            return Registers(values.shape, values.dtype, cells)
        content = values.tobytes()
        if content not in self._tables:
            name = f"@table{len(self._tables)}"
            text, kind = "\\" + content.hex("\\"), f"[{values.nbytes} x i8]"
            writer.declare(f'{name} = private constant {kind} c"{text}", align 8')
            self._tables[content] = writer.address_of(name)
        start = self._tables[content]
        return Stored(values.shape, values.dtype, False, start, 1, is_read_only=True)

    def copy(self, copies: Sequence[Copy]) -> None:
        """Arrays of one shape share a loop, and so the work that their rules share.

        Those of few cells are all read before any is written. The others must not read
        any of the targets.
        """
        few = [each for each in copies if math.prod(each.source.shape) <= FEW]
        self._put([(each, at) for each in few for at in positions(each.source.shape)])

        groups: dict[tuple[Shape, bool], list[Copy]] = {}
        for each in copies:
            if math.prod(each.source.shape) > FEW:
                key = each.source.shape, self._can_use_the_lanes(each)
                groups.setdefault(key, []).append(each)
        for (shape, uses_the_lanes), group in groups.items():
            self._fill(group, shape, (), uses_the_lanes)

    def _can_use_the_lanes(self, copy: Copy) -> bool:
        """An array that all lanes share can be filled a vector of cells at a time."""
        is_whole = copy.place is None and copy.target in self._with_spare_cells
        last_length = [length for length in copy.source.shape if length > 1][-1]
        return is_whole and last_length >= self._writer.width

    def _fill(
        self, copies: list[Copy], shape: Shape, start: Position, uses_the_lanes: bool
    ) -> None:
        """Loop over every position that begins with `start`."""
        writer, rest = self._writer, shape[len(start) :]
        if not rest:
            self._put([(each, start) for each in copies])
            return
        if rest[0] == 1:
            self._fill(copies, shape, (*start, 0), uses_the_lanes)
            return
        by_vector = uses_the_lanes and math.prod(rest[1:]) == 1

        def turn(index: Cell, nothing: list[Cell]) -> list[Cell]:
            if by_vector:
                self._put_a_vector(copies, start, index, rest)
            else:
                self._fill(copies, shape, (*start, index), uses_the_lanes)
            return nothing

        writer.count(rest[0], [], turn, stride=writer.width if by_vector else 1)

    def _put(self, cells: list[tuple[Copy, Position]]) -> None:
        values = [each.source.at(self._writer, position) for each, position in cells]
        for (each, position), value in zip(cells, values, strict=True):
            place = each.place(position) if each.place else position
            each.target.put(self._writer, place, value)

    def _put_a_vector(
        self, copies: list[Copy], start: Position, first: Cell, rest: Shape
    ) -> None:
        """The last may spill into the next row, which comes later, or spare cells."""
        writer, zeros = self._writer, (0,) * (len(rest) - 1)
        indices = writer.clamp(writer.plus(first, writer.lane_numbers()), rest[0] - 1)
        for source, target, _ in copies:
            cell = source.at(writer, (*start, indices, *zeros))
            target.put(writer, (*start, first, *zeros), writer.spread(cell))
