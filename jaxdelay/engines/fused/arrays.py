"""One lane's arrays while they are translated: in registers, in memory, or as a rule.

Each gives the cell at a position. Positions are always within the array: those that
come from the program's own numbers are clamped first.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxdelay.engines.fused.program import Dtype, Shape
from jaxdelay.engines.fused.writer import BOOL, BYTE, POINTER, Cell, Index, Writer

Position = tuple[Index, ...]


@dataclass(eq=False)
class Registers:
    """A few cells, in row-major order."""

    shape: Shape
    dtype: Dtype
    cells: list[Cell]

    @property
    def varies(self) -> bool:
        return any(cell.varies for cell in self.cells)

    def at(self, writer: Writer, position: Position) -> Cell:
        place = flat_position(writer, position, self.shape)
        if isinstance(place, int):
            return self.cells[place]
        chosen = self.cells[0]
        for number, cell in enumerate(self.cells[1:], 1):
            is_this = writer.binary("icmp eq", place, writer.as_cell(number), BOOL)
            chosen = writer.select(is_this, cell, chosen)
        return chosen


@dataclass(eq=False)
class Stored:
    """Cells in memory, in row-major order. The lanes of each lie side by side."""

    shape: Shape
    dtype: Dtype
    varies: bool
    start: Cell  # a pointer
    pitch: int  # the numbers from one cell to the next
    is_read_only: bool = False

    def at(self, writer: Writer, position: Position) -> Cell:
        address, kept_as = self.address(writer, position), self._kept_as
        varies = self.varies or address.varies
        kind = writer.type_of(kept_as, varies)
        if address.varies:
            text = _masked(writer, "gather", kept_as, [writer.typed(address)])
        else:
            text = f"load {kind}, ptr {address.text}, align {kept_as.itemsize}"
        if self.is_read_only:
            cell = writer.pure(text, kept_as, varies, [address])
        else:
            cell = writer.here(text, kept_as, varies)
        return writer.cast("trunc", cell, BOOL) if self.dtype == BOOL else cell

    def put(self, writer: Writer, position: Position, cell: Cell) -> None:
        """A vector put into an array that does not vary fills consecutive cells."""
        address, kept_as = self.address(writer, position), self._kept_as
        cell = writer.spread(cell, self.varies)
        cell = writer.cast("zext", cell, BYTE) if self.dtype == BOOL else cell
        operands = [writer.typed(cell), writer.typed(address)]
        if address.varies:
            writer.effect(_masked(writer, "scatter", kept_as, operands))
        else:
            writer.effect(f"store {', '.join(operands)}, align {kept_as.itemsize}")

    def address(self, writer: Writer, position: Position) -> Cell:
        """A pointer, or a vector of them if the lanes have different positions."""
        place = flat_position(writer, position, self.shape)
        offset = writer.as_cell(writer.times(place, self.pitch))
        if offset.varies and self.varies:
            offset = writer.binary("add", offset, writer.lane_numbers())
        return moved(writer, self.start, offset, self._kept_as)

    @property
    def _kept_as(self) -> Dtype:
        return BYTE if self.dtype == BOOL else self.dtype


@dataclass(eq=False)
class ByRule:
    """A rule for each cell, so that a chain of operations needs no array between."""

    shape: Shape
    dtype: Dtype
    varies: bool
    rule: Callable[[Position], Cell]
    reads: frozenset[Stored]  # the memory that must not change before it is used
    depth: int  # of the chain of rules
    is_work: bool  # whether any of those does more than move cells
    stored: Stored | None = None  # its cells, once they have been worked out
    _known: dict[Position, Cell] = field(default_factory=dict)

    def at(self, writer: Writer, position: Position) -> Cell:
        if self.stored:
            return self.stored.at(writer, position)
        cell = self._known.get(position)
        if cell is None or not cell.scope.is_open:
            cell = self._known[position] = self.rule(position)
        return cell


Array = Registers | Stored | ByRule


def by_rule(
    shape: Shape,
    dtype: Dtype,
    rule: Callable[[Position], Cell],
    sources: Sequence[Array],
    is_work: bool = False,
) -> ByRule:
    varies = any(source.varies for source in sources)
    reads = frozenset[Stored]().union(*map(memory_of, sources))
    rules = [each for each in sources if isinstance(each, ByRule) and not each.stored]
    depth = 1 + max((each.depth for each in rules), default=0)
    is_work = is_work or any(each.is_work for each in rules)
    return ByRule(shape, dtype, varies, rule, reads, depth, is_work)


def memory_of(array: Array) -> frozenset[Stored]:
    """The memory that holds an array, or that its rule reads."""
    if isinstance(array, ByRule):
        return array.reads
    return frozenset([array] if isinstance(array, Stored) else [])


def in_registers(writer: Writer, array: Array) -> Registers:
    cells = [array.at(writer, position) for position in positions(array.shape)]
    return Registers(array.shape, array.dtype, cells)


def size_of(array: Array) -> int:
    return math.prod(array.shape)


def positions(shape: Shape) -> Iterable[Position]:
    return np.ndindex(shape) if math.prod(shape) != 1 else [(0,) * len(shape)]


def inserted(position: Position, axis: int, index: Index) -> Position:
    return (*position[:axis], index, *position[axis:])


def flat_position(writer: Writer, position: Position, shape: Shape) -> Index:
    place: Index = 0
    for index, length in zip(position, shape, strict=True):
        if length != 1:
            place = writer.plus(writer.times(place, length), index)
    return place


def moved(writer: Writer, pointer: Cell, offset: Cell, dtype: Dtype) -> Cell:
    """The pointer, so many numbers of this type further on."""
    kind = writer.type_of(dtype, False)
    text = f"getelementptr {kind}, ptr {pointer.text}, {writer.typed(offset)}"
    return writer.pure(text, POINTER, offset.varies, [pointer, offset])


def _masked(writer: Writer, name: str, dtype: Dtype, operands: list[str]) -> str:
    """A call that gathers or scatters every lane."""
    vector = writer.type_of(dtype, True)
    pointers, mask = writer.type_of(POINTER, True), writer.type_of(BOOL, True)
    function = f"@llvm.masked.{name}.{writer.suffix(dtype, True)}.v{writer.width}p0"
    arguments = [*operands, f"i32 {dtype.itemsize}", f"{mask} splat (i1 true)"]
    if name == "gather":
        writer.declare(
            f"declare {vector} {function}({pointers}, i32, {mask}, {vector})"
        )
        return f"call {vector} {function}({', '.join(arguments)}, {vector} poison)"
    writer.declare(f"declare void {function}({vector}, {pointers}, i32, {mask})")
    return f"call void {function}({', '.join(arguments)})"
