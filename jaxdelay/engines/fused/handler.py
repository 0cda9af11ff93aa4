"""The function that XLA calls, through its foreign function interface (FFI).

It runs a program on each group of lanes in turn. Its arguments and results have their
lanes on the last axis, and one more result serves as scratch memory.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxdelay.engines.fused import threads
from jaxdelay.engines.fused.arrays import Array, Stored, in_registers, moved, size_of
from jaxdelay.engines.fused.program import Program, Unsupported, Variable
from jaxdelay.engines.fused.storage import CACHE_LINE, FEW, Copy, Storage
from jaxdelay.engines.fused.translation import translate
from jaxdelay.engines.fused.variation import split
from jaxdelay.engines.fused.writer import BYTE, INDEX, POINTER, Cell, Writer

NAME = "handler"

# Offsets in bytes, from the structures of xla/ffi/api/c_api.h.
_EXTENSION, _ARGUMENTS, _RESULTS = 8, 72, 112  # in XLA_FFI_CallFrame
_DATA = 24  # in XLA_FFI_Buffer
_METADATA = 24  # in XLA_FFI_Metadata_Extension
_MAJOR, _MINOR, _TRAITS = 24, 28, 32  # in XLA_FFI_Metadata

# Without the alignment, vectors that are kept on the stack straddle cache lines.
_ATTRIBUTES = 'nounwind alignstack(64) "frame-pointer"="all" "stackrealign"'

# XLA's first call only asks for the version of the interface, 0.1, and for traits.
_MODULE = f"""
define ptr @{NAME}(ptr %frame) {_ATTRIBUTES} {{{{
%extension.at = getelementptr i8, ptr %frame, i64 {_EXTENSION}
%extension = load ptr, ptr %extension.at
%is.question = icmp ne ptr %extension, null
br i1 %is.question, label %answer, label %run
answer:
%metadata.at = getelementptr i8, ptr %extension, i64 {_METADATA}
%metadata = load ptr, ptr %metadata.at
%major = getelementptr i8, ptr %metadata, i64 {_MAJOR}
store i32 0, ptr %major
%minor = getelementptr i8, ptr %metadata, i64 {_MINOR}
store i32 1, ptr %minor
%traits = getelementptr i8, ptr %metadata, i64 {_TRAITS}
store i32 0, ptr %traits
ret ptr null
run:
{{calls}}
ret ptr null
}}}}
define internal ptr @share(ptr %task) {_ATTRIBUTES} {{{{
%frame = load ptr, ptr %task
%first.at = getelementptr i64, ptr %task, i64 1
%first = load i64, ptr %first.at
%room.at = getelementptr i64, ptr %task, i64 2
%room = load i64, ptr %room.at
{{body}}
ret ptr null
}}}}
{{declarations}}
"""


class Grouping(NamedTuple):
    lanes: int  # in all: 1, or a multiple of the width
    width: int  # the lanes in a vector
    threads: int = 1


class Handler(NamedTuple):
    source: str  # a module of LLVM
    scratch_bytes: int


def write_handler(
    program: Program,
    inputs_vary: Sequence[bool],
    outputs_vary: Sequence[bool],
    grouping: Grouping,
) -> Handler:
    writer = Writer(grouping.width)
    arguments = _buffers(writer, _ARGUMENTS, len(program.inputs))
    *results, scratch = _buffers(writer, _RESULTS, len(program.outputs) + 1)
    first, room = (writer.named(name, INDEX) for name in ("%first", "%room"))
    storage = Storage(
        writer, _on_a_cache_line(writer, moved(writer, scratch, room, BYTE))
    )

    def view(variable: Variable, data: Cell, first_lane: Cell | None) -> Stored:
        """A buffer from some lane on, or all of one that has no lanes."""
        shape, dtype = variable.shape, variable.dtype
        if first_lane is None or grouping.lanes == 1:
            return Stored(shape, dtype, False, data, 1)
        offset = writer.as_cell(writer.times(first_lane, dtype.itemsize))
        start = moved(writer, data, offset, BYTE)
        return Stored(shape, dtype, True, start, grouping.lanes)

    def inputs(first_lane: Cell | None) -> list[Array]:
        """Those of a group of lanes, or with None those that all share."""
        return [
            _as_input(writer, view(variable, data, first_lane))
            for variable, data, varies in zip(
                program.inputs, arguments, inputs_vary, strict=True
            )
            if varies == (first_lane is not None)
        ]

    for_all, for_each = split(program, inputs_vary)
    shared = translate(writer, storage, for_all, inputs(None))

    def run_group(done: Cell, nothing: list[Cell]) -> list[Cell]:
        first_lane = writer.binary("add", first, done)
        outputs = translate(writer, storage, for_each, inputs(first_lane) + shared)
        firsts = [first_lane if varies else None for varies in outputs_vary]
        targets = map(view, program.outputs, results, firsts)
        copies = list(map(Copy, outputs, targets))
        if any(each.source.varies and not each.target.varies for each in copies):
            raise Unsupported("a result that should be the same on every path")
        storage.copy(copies)
        return nothing

    share, firsts = threads.shares(*grouping)
    writer.count(share, [], run_group, stride=grouping.width)
    scratch_bytes = storage.bytes + CACHE_LINE
    source = _MODULE.format(
        calls=threads.calls(firsts, scratch_bytes),
        body=writer.text(),
        declarations="\n".join(writer.declarations),
    )
    return Handler(source, scratch_bytes * len(firsts))


def _as_input(writer: Writer, array: Stored) -> Array:
    array.is_read_only = True
    return in_registers(writer, array) if size_of(array) <= FEW else array


def _buffers(writer: Writer, offset: int, count: int) -> list[Cell]:
    """Pointers to the data of the arguments, or of the results."""

    def follow(pointer: Cell, offset: int) -> Cell:
        address = moved(writer, pointer, writer.as_cell(offset), BYTE)
        return writer.here(f"load ptr, ptr {address.text}", POINTER, False)

    table = follow(writer.named("%frame", POINTER), offset)
    buffers = [follow(table, number * POINTER.itemsize) for number in range(count)]
    return [follow(buffer, _DATA) for buffer in buffers]


def _on_a_cache_line(writer: Writer, pointer: Cell) -> Cell:
    """The first address from this one on where a line of the cache begins."""
    address = writer.cast("ptrtoint", pointer, INDEX)
    negated = writer.binary("sub", writer.as_cell(0), address)
    gap = writer.binary("and", negated, writer.as_cell(CACHE_LINE - 1))
    return moved(writer, pointer, gap, BYTE)
