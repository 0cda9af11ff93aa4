"""Writing LLVM instructions as text.

An instruction with no side effect is written once, and outside every loop that does not
change its operands. Those that nothing uses are left out. The code then needs none of
LLVM's optimisers, which would take longer than all the rest.
"""

import contextlib
import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxdelay.engines.fused.program import Dtype

BOOL, BYTE, POINTER = np.dtype(bool), np.dtype(np.uint8), np.dtype(object)
INDEX = np.dtype(np.int64)

_NAME = re.compile(r"%v\d+")


class _Line(NamedTuple):
    text: str
    defines: str | None = None  # the name of its result, if it may be left out


@dataclass(eq=False)
class Scope:
    """The function itself, or the inside of one loop."""

    depth: int
    lines: list[_Line] = field(default_factory=list)
    known: dict[str, "Cell"] = field(default_factory=dict)  # by instruction
    is_open: bool = True


class Cell(NamedTuple):
    """One number of a program: a vector if it varies between lanes, else a scalar."""

    text: str
    dtype: Dtype
    varies: bool
    scope: Scope
    constant: float | None = None
    factors: "tuple[Cell, Cell] | None" = None  # if it is a multiple of another cell


Index = int | Cell  # a position in an array, which is an int if it is known already


class Writer:
    """The body of one function, on vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.declarations: dict[str, None] = {}  # an ordered set
        self._scopes = [Scope(0)]
        self._numbers = itertools.count()
        self._carried_names: set[str] = set()

    # Types and constants

    def type_of(self, dtype: Dtype, varies: bool) -> str:
        special = {"b": "i1", "O": "ptr"}
        floats = {4: "float", 8: "double"}
        scalar = special.get(dtype.kind, f"i{8 * dtype.itemsize}")
        scalar = floats[dtype.itemsize] if dtype.kind == "f" else scalar
        return f"<{self.width} x {scalar}>" if varies else scalar

    def typed(self, cell: Cell) -> str:
        return f"{self.type_of(cell.dtype, cell.varies)} {cell.text}"

    def named(self, text: str, dtype: Dtype, varies: bool = False) -> Cell:
        """Something that is known throughout the function, such as its argument."""
        return Cell(text, dtype, varies, self._scopes[0])

    def address_of(self, name: str) -> Cell:
        """That of a table, in a register.

        If LLVM knew the address, it would spell it out again for every cell read.
        """
        self.declare(f"{name}.address = private global ptr {name}")
        text = f"load volatile ptr, ptr {name}.address"
        return self._define(text, POINTER, False, self._scopes[0])

    def constant(self, value: float, dtype: Dtype) -> Cell:
        value = dtype.type(value).item()
        if dtype.kind == "f":  # LLVM takes the bits of a double, for either precision
            text = "0x" + struct.pack(">d", value).hex()
        else:
            text = str(int(value))
        return self.named(text, dtype)._replace(constant=value)

    def lane_numbers(self) -> Cell:
        numbers = ", ".join(f"i64 {lane}" for lane in range(self.width))
        return self.named(f"<{numbers}>", INDEX, varies=True)

    def as_cell(self, index: Index) -> Cell:
        return self.constant(index, INDEX) if isinstance(index, int) else index

    def spread(self, cell: Cell, wanted: bool = True) -> Cell:
        """The cell as a vector, if that is `wanted`."""
        if cell.varies or not wanted:
            return cell
        if cell.constant is not None:
            return cell._replace(text=f"splat ({self.typed(cell)})", varies=True)
        vector = self.type_of(cell.dtype, True)
        insert = f"insertelement {vector} poison, {self.typed(cell)}, i32 0"
        first = self.pure(insert, cell.dtype, True, [cell])
        zeros = f"<{self.width} x i32> zeroinitializer"
        shuffle = f"shufflevector {self.typed(first)}, {vector} poison, {zeros}"
        return self.pure(shuffle, cell.dtype, True, [first])

    def alike(self, cells: Sequence[Cell]) -> list[Cell]:
        """All as vectors, if any is one."""
        varies = any(cell.varies for cell in cells)
        return [self.spread(cell, varies) for cell in cells]

    # Instructions

    def pure(
        self, text: str, dtype: Dtype, varies: bool, operands: Sequence[Cell]
    ) -> Cell:
        """An instruction that is safe to run early, or needlessly."""
        scope = self._scopes[max(cell.scope.depth for cell in operands)]
        if text not in scope.known:
            scope.known[text] = self._define(text, dtype, varies, scope)
        return scope.known[text]

    def here(self, text: str, dtype: Dtype, varies: bool) -> Cell:
        """An instruction that must stay in its place, as a load must."""
        return self._define(text, dtype, varies, self._scopes[-1])

    def effect(self, text: str) -> None:
        self._scopes[-1].lines.append(_Line(text))

    def binary(self, opcode: str, a: Cell, b: Cell, dtype: Dtype | None = None) -> Cell:
        a, b = self.alike([a, b])
        text = f"{opcode} {self.typed(a)}, {b.text}"
        return self.pure(text, a.dtype if dtype is None else dtype, a.varies, [a, b])

    def cast(self, opcode: str, cell: Cell, dtype: Dtype) -> Cell:
        text = f"{opcode} {self.typed(cell)} to {self.type_of(dtype, cell.varies)}"
        return self.pure(text, dtype, cell.varies, [cell])

    def select(self, test: Cell, if_true: Cell, if_false: Cell) -> Cell:
        if test.constant is not None:
            return if_true if test.constant else if_false
        cells = self.alike([test, if_true, if_false])
        text = "select " + ", ".join(map(self.typed, cells))
        return self.pure(text, if_true.dtype, cells[0].varies, cells)

    def on_any_lane(self, test: Cell) -> Cell:
        if not test.varies:
            return test
        bits = f"bitcast {self.typed(test)} to i{self.width}"
        mask = self.pure(bits, INDEX, False, [test])
        return self.pure(f"icmp ne i{self.width} {mask.text}, 0", BOOL, False, [mask])

    def intrinsic(self, name: str, *operands: Cell) -> Cell:
        """One of LLVM's functions, whose operands and result have one type."""
        cells = self.alike(operands)
        dtype, varies = cells[0].dtype, cells[0].varies
        result = self.type_of(dtype, varies)
        function = f"{result} @llvm.{name}.{self.suffix(dtype, varies)}"
        self.declare(f"declare {function}({', '.join([result] * len(cells))})")
        text = f"call {function}({', '.join(map(self.typed, cells))})"
        return self.pure(text, dtype, varies, cells)

    def suffix(self, dtype: Dtype, varies: bool) -> str:
        """A type, as the name of one of LLVM's functions spells it."""
        scalar = ("f" if dtype.kind == "f" else "i") + str(8 * dtype.itemsize)
        return f"v{self.width}{scalar}" if varies else scalar

    def declare(self, text: str) -> None:
        self.declarations[text] = None

    # Arithmetic on positions

    def plus(self, a: Index, b: Index) -> Index:
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        if a == 0 or b == 0:
            return b if a == 0 else a
        return self.binary("add", self.as_cell(a), self.as_cell(b))

    def times(self, a: Index, factor: int) -> Index:
        if isinstance(a, int):
            return a * factor
        return a if factor == 1 else self.binary("mul", a, self.as_cell(factor))

    def clamp(self, a: Index, last: int) -> Index:
        """The nearest position from 0 to `last`."""
        if isinstance(a, int):
            return min(max(a, 0), last)
        if last == 0:
            return 0
        at_least_zero = self.intrinsic("smax", a, self.as_cell(0))
        return self.intrinsic("smin", at_least_zero, self.as_cell(last))

    # Loops

    def loop(
        self,
        start: Sequence[Cell],
        goes_on: Callable[[list[Cell]], Cell],
        turn: Callable[[list[Cell]], list[Cell]],
    ) -> list[Cell]:
        """cells = start; while goes_on(cells): cells = turn(cells). Gives the last."""
        label = f"loop{next(self._numbers)}"
        with self._inner_scope() as scope:
            cells = [Cell(self._new_name(), c.dtype, c.varies, scope) for c in start]
            test = goes_on(cells)
            self.effect(f"br i1 {test.text}, label %{label}.turn, label %{label}.end")
            self.effect(f"{label}.turn:")
            pairs = zip(turn(cells), cells, strict=True)
            following = [self.spread(new, old.varies) for new, old in pairs]

            head = [f"br label %{label}.in", f"{label}.in:"]
            head += [f"br label %{label}", f"{label}:"]
            for cell, first, later in zip(cells, start, following, strict=True):
                kind = self.type_of(cell.dtype, cell.varies)
                ways = f"[{first.text}, %{label}.in], [{later.text}, %{label}.again]"
                head.append(f"{cell.text} = phi {kind} {ways}")
                self._carried_names.add(later.text)
            tail = [f"br label %{label}.again", f"{label}.again:"]
            tail += [f"br label %{label}", f"{label}.end:"]
            scope.lines = [*map(_Line, head), *scope.lines, *map(_Line, tail)]
        return [cell._replace(scope=self._scopes[-1]) for cell in cells]

    def count(
        self,
        length: int,
        start: Sequence[Cell],
        turn: Callable[[Cell, list[Cell]], list[Cell]],
        stride: int = 1,
    ) -> list[Cell]:
        """For i in range(0, length, stride): cells = turn(i, cells)."""

        def goes_on(cells: list[Cell]) -> Cell:
            return self.binary("icmp slt", cells[0], self.as_cell(length), BOOL)

        def counted_turn(cells: list[Cell]) -> list[Cell]:
            following = turn(cells[0], cells[1:])
            return [self.as_cell(self.plus(cells[0], stride)), *following]

        return self.loop([self.as_cell(0), *start], goes_on, counted_turn)[1:]

    def text(self) -> str:
        """Every instruction that is needed."""
        needed = set(self._carried_names)
        kept = []
        for line in reversed(self._scopes[0].lines):
            if line.defines is None or line.defines in needed:
                kept.append(line.text)
                needed.update(_NAME.findall(line.text))
        return "\n".join(reversed(kept))

    @contextlib.contextmanager
    def _inner_scope(self) -> Iterator[Scope]:
        scope = Scope(len(self._scopes))
        self._scopes.append(scope)
        yield scope
        self._scopes.pop().is_open = False
        self._scopes[-1].lines += scope.lines

    def _new_name(self) -> str:
        return f"%v{next(self._numbers)}"

    def _define(self, text: str, dtype: Dtype, varies: bool, scope: Scope) -> Cell:
        name = self._new_name()
        scope.lines.append(_Line(f"{name} = {text}", name))
        return Cell(name, dtype, varies, scope)
