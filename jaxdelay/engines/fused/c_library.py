"""Calling the C library's functions, one lane at a time.

They are called by address, so the code has no symbol that could fail to resolve.
"""

import ctypes
import functools
from collections.abc import Sequence

from jaxdelay.engines.fused.program import Unsupported
from jaxdelay.engines.fused.writer import Cell, Writer

# By the name of JAX's primitive.
NAMES = {"rem": "fmod"} | {
    name: name
    for name in (
        *("exp", "exp2", "expm1", "log", "log1p", "pow", "cbrt", "erf", "erfc"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "lgamma"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "nextafter"),
    )
}


def call(writer: Writer, primitive: str, operands: Sequence[Cell]) -> Cell:
    dtype = operands[0].dtype
    name = NAMES[primitive] + ("f" if dtype.itemsize == 4 else "")
    function = f"inttoptr (i64 {address(name)} to ptr)"

    def on_scalars(cells: Sequence[Cell]) -> Cell:
        arguments = ", ".join(map(writer.typed, cells))
        text = f"call {writer.type_of(dtype, False)} {function}({arguments})"
        return writer.pure(text, dtype, False, cells)

    if not any(cell.varies for cell in operands):
        return on_scalars(operands)
    vector = writer.named("poison", dtype, varies=True)
    for lane in range(writer.width):
        value = on_scalars([_in_lane(writer, cell, lane) for cell in operands])
        text = (
            f"insertelement {writer.typed(vector)}, {writer.typed(value)}, i32 {lane}"
        )
        vector = writer.pure(text, dtype, True, [vector, value])
    return vector


def _in_lane(writer: Writer, cell: Cell, lane: int) -> Cell:
    if not cell.varies:
        return cell
    text = f"extractelement {writer.typed(cell)}, i32 {lane}"
    return writer.pure(text, cell.dtype, False, [cell])


@functools.cache
def address(name: str) -> int | None:
    """Python itself is linked to the library, so it is in the process already."""
    try:
        function = getattr(ctypes.CDLL(None), name)
    except AttributeError:
        raise Unsupported(f"the function {name}, which the C library lacks") from None
    return ctypes.cast(function, ctypes.c_void_p).value
