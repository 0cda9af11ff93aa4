"""The primitives that move or map cells, each as a rule for its result's cells."""

import functools
import itertools
from collections.abc import Callable, Sequence

from jaxdelay.engines.fused import scalars
from jaxdelay.engines.fused.arrays import (
    Array,
    Position,
    Registers,
    flat_position,
    inserted,
)
from jaxdelay.engines.fused.program import Operation, Shape, Unsupported
from jaxdelay.engines.fused.writer import BOOL, INDEX, Cell, Index, Writer


class Rules:
    """For one result of an operation. Each method is named after its primitive."""

    def __init__(
        self, writer: Writer, operation: Operation, inputs: list[Array], result: int
    ) -> None:
        self._writer = writer
        self._name = operation.name
        self._params = operation.params
        self._inputs = inputs
        self._result = result
        self._shape = operation.outputs[result].shape
        self._dtype = operation.outputs[result].dtype

    def rule(self) -> Callable[[Position], Cell]:
        if self._name in _MOVES:
            return functools.partial(_MOVES[self._name], self)
        if self._name not in scalars.NAMES:
            raise Unsupported(f"the operation {self._name}")
        return self._elementwise

    def broadcast_in_dim(self, at: Position) -> Cell:
        axes = self._params["broadcast_dimensions"]
        return self._stretched(self._inputs[0], tuple(at[axis] for axis in axes))

    def reshape(self, at: Position) -> Cell:
        if self._params.get("dimensions") and self._name == "reshape":
            raise Unsupported("a reshape that also transposes")
        old = self._inputs[0].shape
        if _long_sides(old) != _long_sides(self._shape):
            place = flat_position(self._writer, at, self._shape)
            return self._first(self._unravel(place, old))
        pairs = zip(at, self._shape, strict=True)
        indices = (index for index, length in pairs if length != 1)
        return self._first([0 if length == 1 else next(indices) for length in old])

    def transpose(self, at: Position) -> Cell:
        by_axis = dict(zip(self._params["permutation"], at, strict=True))
        return self._first([by_axis[axis] for axis in range(len(at))])

    def rev(self, at: Position) -> Cell:
        position = list(at)
        for axis in self._params["dimensions"]:
            backwards = self._writer.times(at[axis], -1)
            position[axis] = self._writer.plus(backwards, self._shape[axis] - 1)
        return self._first(position)

    def slice(self, at: Position) -> Cell:
        strides = self._params["strides"] or [1] * len(at)
        offsets = map(self._writer.times, at, map(int, strides))
        starts = map(int, self._params["start_indices"])
        return self._first(list(map(self._writer.plus, offsets, starts)))

    def dynamic_slice(self, at: Position) -> Cell:
        return self._sliced(self._inputs[1:], at)

    def gather(self, at: Position) -> Cell:
        """Slices whose starts are in an array. Each is clamped into the operand."""
        writer, (array, starts) = self._writer, self._inputs
        numbers, sizes = self._params["dimension_numbers"], self._params["slice_sizes"]
        if self._params["mode"].name not in ("CLIP", "PROMISE_IN_BOUNDS"):
            raise Unsupported("the operation gather, with a value for what is outside")
        which = tuple(i for axis, i in enumerate(at) if axis not in numbers.offset_dims)
        offsets = (at[axis] for axis in numbers.offset_dims)
        batched = dict(
            zip(
                numbers.operand_batching_dims,
                numbers.start_indices_batching_dims,
                strict=True,
            )
        )
        position: list[Index] = []
        for axis, length in enumerate(array.shape):
            is_sliced = axis not in batched and axis not in numbers.collapsed_slice_dims
            index = (
                next(offsets)
                if is_sliced
                else which[batched[axis]]
                if axis in batched
                else 0
            )
            if axis in numbers.start_index_map:
                cell = starts.at(writer, (*which, numbers.start_index_map.index(axis)))
                start = Registers((), cell.dtype, [cell])
                index = writer.plus(
                    index, index_from(writer, start, length - sizes[axis])
                )
            position.append(index)
        return self._first(position)

    def get_row(self, at: Position) -> Cell:
        (array, row), axis = self._inputs, self._params["axis"]
        index = row_from(self._writer, row, array.shape[axis] - 1)
        return self._first(inserted(at, axis, index))

    def split(self, at: Position) -> Cell:
        axis, position = self._params["axis"], list(at)
        before = int(sum(self._params["sizes"][: self._result]))
        position[axis] = self._writer.plus(at[axis], before)
        return self._first(position)

    def unstack(self, at: Position) -> Cell:
        return self._first(inserted(at, self._params["axis"], self._result))

    def stack(self, at: Position) -> Cell:
        axis = self._params["axis"]
        rest = at[:axis] + at[axis + 1 :]

        def piece(number: int, index: Index) -> Cell:
            return self._inputs[number].at(self._writer, rest)

        return self._among_pieces(at[axis], [1] * len(self._inputs), piece)

    def concatenate(self, at: Position) -> Cell:
        axis = self._params["dimension"]
        rest = at[:axis] + at[axis + 1 :]

        def piece(number: int, index: Index) -> Cell:
            return self._inputs[number].at(self._writer, inserted(rest, axis, index))

        lengths = [array.shape[axis] for array in self._inputs]
        return self._among_pieces(at[axis], lengths, piece)

    def pad(self, at: Position) -> Cell:
        writer, (array, filler) = self._writer, self._inputs
        padding = self._params["padding_config"]
        if any(between for _, _, between in padding) or 0 in array.shape:
            raise Unsupported("padding between entries")
        wanted = list(map(writer.plus, at, [-int(low) for low, _, _ in padding]))
        nearest = [
            writer.clamp(index, length - 1)
            for index, length in zip(wanted, array.shape, strict=True)
        ]
        cell = self._first(nearest)
        for pair in zip(wanted, nearest, strict=True):
            if pair[0] != pair[1]:
                inside = writer.binary("icmp eq", *_cells(writer, pair), BOOL)
                cell = writer.select(inside, cell, filler.at(writer, ()))
        return cell

    def iota(self, at: Position) -> Cell:
        index = self._writer.as_cell(at[self._params["dimension"]])
        return scalars.convert(self._writer, index, self._dtype)

    def empty(self, at: Position) -> Cell:
        return self._writer.constant(0, self._dtype)

    def _elementwise(self, at: Position) -> Cell:
        cells = [self._stretched(array, at) for array in self._inputs]
        return scalars.apply(self._writer, self._name, cells, self._dtype, self._params)

    def _sliced(self, starts: Sequence[Array], at: Position) -> Cell:
        position = []
        for axis, start in enumerate(starts):
            last = self._inputs[0].shape[axis] - self._shape[axis]
            first = index_from(self._writer, start, last)
            position.append(self._writer.plus(first, at[axis]))
        return self._first(position)

    def _first(self, position: Sequence[Index]) -> Cell:
        return self._inputs[0].at(self._writer, tuple(position))

    def _stretched(self, array: Array, at: Position) -> Cell:
        """The cell of a scalar, or of an array whose sides of length 1 are repeated."""
        pairs = zip(at, array.shape, strict=False)
        position = tuple(0 if length == 1 else index for index, length in pairs)
        return array.at(self._writer, position)

    def _unravel(self, place: Index, shape: Shape) -> Position:
        position: list[Index] = []
        for length in reversed(shape):
            if isinstance(place, int):
                place, index = divmod(place, length)
                position.append(index)
            else:
                divisor = self._writer.as_cell(length)
                position.append(self._writer.binary("urem", place, divisor))
                place = self._writer.binary("udiv", place, divisor)
        return tuple(reversed(position))

    def _among_pieces(
        self, index: Index, lengths: list[int], piece: Callable[[int, Index], Cell]
    ) -> Cell:
        """The cell at an index along pieces that are laid end to end."""
        writer, chosen = self._writer, None
        starts = itertools.accumulate(lengths, initial=0)
        for number, (length, start) in enumerate(zip(lengths, starts, strict=False)):
            within = writer.plus(index, -start)
            if length == 0 or (isinstance(within, int) and not 0 <= within < length):
                continue
            cell = piece(number, writer.clamp(within, length - 1))
            if chosen is not None:
                reached = writer.binary("icmp sge", *_cells(writer, (within, 0)), BOOL)
                cell = writer.select(reached, cell, chosen)
            chosen = cell
        assert chosen is not None
        return chosen


_MOVES: dict[str, Callable[[Rules, Position], Cell]] = {
    name: getattr(Rules, name)
    for name in (
        *("broadcast_in_dim", "reshape", "transpose", "rev", "slice", "dynamic_slice"),
        *("get_row", "split", "unstack", "stack", "concatenate", "pad", "iota"),
        *("empty", "gather"),
    )
} | {"squeeze": Rules.reshape}


# Following their rule costs no more than reading a stored result would.
ONLY_MOVE = set(_MOVES) - {"stack", "concatenate", "pad", "gather"}


def index_from(writer: Writer, scalar: Array, last: int) -> Index:
    """A number of the program as a position. It is clamped, as XLA would clamp it."""
    cell = scalar.at(writer, ())
    if cell.constant is not None:
        return writer.clamp(int(cell.constant), last)
    return writer.clamp(scalars.convert(writer, cell, INDEX), last)


def row_from(writer: Writer, scalar: Array, last: int) -> Index:
    """The same for a row of a ring, in one instruction.

    The core never asks for a row out of range, so any row within it will do for one.
    """
    cell = scalar.at(writer, ())
    if cell.constant is not None or last == 0:
        return index_from(writer, scalar, last)
    row = writer.intrinsic("umin", cell, writer.constant(last, cell.dtype))
    return row if row.dtype == INDEX else writer.cast("zext", row, INDEX)


def _cells(writer: Writer, pair: tuple[Index, Index]) -> tuple[Cell, Cell]:
    return writer.as_cell(pair[0]), writer.as_cell(pair[1])


def _long_sides(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]
