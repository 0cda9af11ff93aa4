"""Reductions and matrix products.

A small one is a rule for its cells. A large one is a loop, so that its code does not
grow with its size. That loop keeps several totals at once: they share their loads, and
none waits for another.
"""

import functools
import math
from collections.abc import Callable, Sequence

from jaxdelay.engines.fused import scalars
from jaxdelay.engines.fused.arrays import (
    Array,
    Position,
    Registers,
    Stored,
    inserted,
    positions,
)
from jaxdelay.engines.fused.program import Operation, Shape, Unsupported
from jaxdelay.engines.fused.storage import Storage
from jaxdelay.engines.fused.writer import Cell, Index, Writer

# The operation that joins two terms.
JOINS = {
    "dot_general": "add",
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
_MOST_WRITTEN_OUT = 64  # terms, of all the cells together
_TOTALS_AT_ONCE = 4
_TERMS_PER_TURN = 16  # of each total


class Summing:
    """The translation of one such operation."""

    def __init__(
        self, writer: Writer, operation: Operation, inputs: list[Array]
    ) -> None:
        self._writer = writer
        self._operation = operation
        self._inputs = inputs
        (self._result,) = operation.outputs
        self._is_product = operation.name == "dot_general"
        params = operation.params
        self._axes: Sequence[int] = (
            params["dimension_numbers"][0][0]
            if self._is_product
            else sorted(params["axes"])
        )
        self._lengths: Shape = tuple(inputs[0].shape[axis] for axis in self._axes)
        if 0 in self._lengths:
            raise Unsupported(f"{operation.name} over no terms")

    @property
    def is_small(self) -> bool:
        return self._result.size * math.prod(self._lengths) <= _MOST_WRITTEN_OUT

    def cell(self, at: Position) -> Cell:
        """Written out term by term."""
        terms = (self._term(at, inner) for inner in positions(self._lengths))
        return functools.reduce(self._join, terms)

    def by_loops(self, storage: Storage) -> Array:
        shape, dtype = self._result.shape, self._result.dtype
        if self._result.size == 1:
            return Registers(shape, dtype, [self._only_total()])
        varies = any(array.varies for array in self._inputs)
        target = storage.allocate(shape, dtype, varies)
        self._fill(target, ())
        return target

    def _fill(self, target: Stored, start: Position) -> None:
        """Every cell whose position begins with `start`."""
        writer, (length, *rest) = self._writer, target.shape[len(start) :]

        def put(first: Index, count: int) -> None:
            if math.prod(rest) > 1:
                self._fill(target, (*start, first))
                return
            zeros = (0,) * len(rest)
            cells = [(*start, writer.plus(first, k), *zeros) for k in range(count)]
            terms = [functools.partial(self._term, at) for at in cells]
            for at, total in zip(
                cells, self._totals(terms, self._lengths), strict=True
            ):
                target.put(writer, at, total)

        def turn(first: Cell, nothing: list[Cell]) -> list[Cell]:
            put(first, block)
            return nothing

        block = min(_TOTALS_AT_ONCE, length) if math.prod(rest) == 1 else 1
        left_over = length % block
        writer.count(length - left_over, [], turn, stride=block)
        if left_over:
            put(length - left_over, left_over)

    def _only_total(self) -> Cell:
        """The longest axis is dealt out among several totals."""
        writer, at = self._writer, (0,) * len(self._result.shape)
        axis = self._lengths.index(max(self._lengths))
        count = min(_TOTALS_AT_ONCE, self._lengths[axis])
        share, left_over = divmod(self._lengths[axis], count)

        def from_offset(offset: int, inner: Position) -> Cell:
            moved = writer.plus(inner[axis], offset)
            return self._term(at, (*inner[:axis], moved, *inner[axis + 1 :]))

        def totals(offsets: range, length: int) -> list[Cell]:
            terms = [functools.partial(from_offset, offset) for offset in offsets]
            lengths = (*self._lengths[:axis], length, *self._lengths[axis + 1 :])
            return self._totals(terms, lengths)

        parts = totals(range(0, count * share, share), share)
        parts += totals(range(count * share, count * share + left_over), 1)
        return functools.reduce(self._join, parts)

    def _totals(
        self,
        terms: Sequence[Callable[[Position], Cell]],
        lengths: Shape,
        start: Position = (),
    ) -> list[Cell]:
        """Of each of the terms, over the positions that begin with `start`."""
        if len(start) == len(lengths) or not terms:
            return [term(start) for term in terms]
        writer, length = self._writer, lengths[len(start)]
        is_innermost = math.prod(lengths[len(start) + 1 :]) == 1
        per_turn = _TERMS_PER_TURN if is_innermost else 1

        def add(so_far: list[Cell], first: Index, count: int) -> list[Cell]:
            for offset in range(count):
                more = self._totals(
                    terms, lengths, (*start, writer.plus(first, offset))
                )
                so_far = list(map(self._join, so_far, more)) if so_far else more
            return so_far

        # The terms before the first whole turn give the totals their first values.
        turns, before = divmod(length - 1, per_turn)
        first_totals = add([], 0, before + 1)
        if not turns:
            return first_totals
        varies = any(array.varies for array in self._inputs)
        return writer.count(
            turns * per_turn,
            [writer.spread(total, varies) for total in first_totals],
            lambda done, so_far: add(so_far, writer.plus(done, before + 1), per_turn),
            stride=per_turn,
        )

    def _join(self, a: Cell, b: Cell, name: str | None = None) -> Cell:
        name = name or JOINS[self._operation.name]
        return scalars.apply(self._writer, name, [a, b], self._result.dtype, {})

    def _term(self, at: Position, inner: Position) -> Cell:
        if self._is_product:
            return self._product(at, inner)
        for axis, index in zip(self._axes, inner, strict=True):
            at = inserted(at, axis, index)
        return self._inputs[0].at(self._writer, at)

    def _product(self, at: Position, inner: Position) -> Cell:
        """The result's axes are the batch's, then the left's own, then the right's."""
        summed, batched = self._operation.params["dimension_numbers"]
        batch, free = at[: len(batched[0])], iter(at[len(batched[0]) :])
        factors = []
        for side, array in enumerate(self._inputs):
            by_axis = dict(zip(batched[side], batch, strict=True))
            by_axis |= dict(zip(summed[side], inner, strict=True))
            axes = range(len(array.shape))
            position = tuple(by_axis[a] if a in by_axis else next(free) for a in axes)
            cell = array.at(self._writer, position)
            factors.append(scalars.convert(self._writer, cell, self._result.dtype))
        return self._join(factors[0], factors[1], "mul")
