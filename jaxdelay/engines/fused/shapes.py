"""The primitives that move or combine cells, each as a rule for its result's cells."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from jaxdelay.engines.fused import scalars
from jaxdelay.engines.fused.arrays import (
    Array,
    Position,
    Registers,
    flat_position,
    positions,
)
from jaxdelay.engines.fused.program import Operation, Shape, Unsupported
from jaxdelay.engines.fused.writer import BOOL, INDEX, Cell, Index, Writer

_MOST_TERMS = 512  # of a sum or a product, which is written out term by term

_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}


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
        if self._name in _REDUCTIONS:
            return self._reduction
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
        """Only the form that is one dynamic slice, which `vmap` may make of one."""
        (array, starts), numbers = self._inputs, self._params["dimension_numbers"]
        axes = tuple(range(len(array.shape)))
        is_a_slice = numbers.offset_dims == numbers.start_index_map == axes
        if (
            not is_a_slice
            or len(starts.shape) != 1
            or self._params["mode"].name != "CLIP"
        ):
            raise Unsupported("the operation gather")
        cells = [starts.at(self._writer, (axis,)) for axis in axes]
        return self._sliced([Registers((), cell.dtype, [cell]) for cell in cells], at)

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

    def dot_general(self, at: Position) -> Cell:
        """The result's axes are the batch's, then the left's own, then the right's."""
        summed, batched = self._params["dimension_numbers"]
        batch, free = at[: len(batched[0])], iter(at[len(batched[0]) :])
        outside = []
        for side, array in enumerate(self._inputs):
            by_axis = dict(zip(batched[side], batch, strict=True))
            for axis in range(len(array.shape)):
                if axis not in by_axis and axis not in summed[side]:
                    by_axis[axis] = next(free)
            outside.append(by_axis)

        def factor(side: int, inner: Position) -> Cell:
            by_axis = outside[side] | dict(zip(summed[side], inner, strict=True))
            position = tuple(by_axis[axis] for axis in sorted(by_axis))
            cell = self._inputs[side].at(self._writer, position)
            return scalars.convert(self._writer, cell, self._dtype)

        def product(inner: Position) -> Cell:
            return self._combine("mul", factor(0, inner), factor(1, inner))

        lengths = tuple(self._inputs[0].shape[axis] for axis in summed[0])
        return self._over(lengths, product, "add")

    def _reduction(self, at: Position) -> Cell:
        axes, shape = sorted(self._params["axes"]), self._inputs[0].shape

        def term(inner: Position) -> Cell:
            position = at
            for axis, index in zip(axes, inner, strict=True):
                position = inserted(position, axis, index)
            return self._first(position)

        lengths = tuple(shape[axis] for axis in axes)
        return self._over(lengths, term, _REDUCTIONS[self._name])

    def _elementwise(self, at: Position) -> Cell:
        cells = [self._stretched(array, at) for array in self._inputs]
        return scalars.apply(self._writer, self._name, cells, self._dtype, self._params)

    def _over(self, shape: Shape, term: Callable[[Position], Cell], name: str) -> Cell:
        if not 0 < math.prod(shape) <= _MOST_TERMS:
            raise Unsupported(f"{self._name} over {math.prod(shape)} terms")
        combine = functools.partial(self._combine, name)
        return functools.reduce(combine, map(term, positions(shape)))

    def _combine(self, name: str, a: Cell, b: Cell) -> Cell:
        return scalars.apply(self._writer, name, [a, b], self._dtype, {})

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
        *("empty", "dot_general", "gather"),
    )
} | {"squeeze": Rules.reshape}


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


def inserted(position: Position, axis: int, index: Index) -> Position:
    return (*position[:axis], index, *position[axis:])


def _cells(writer: Writer, pair: tuple[Index, Index]) -> tuple[Cell, Cell]:
    return writer.as_cell(pair[0]), writer.as_cell(pair[1])


def _long_sides(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]
