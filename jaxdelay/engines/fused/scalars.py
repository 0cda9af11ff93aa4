"""The elementwise primitives as instructions, with XLA's meaning in every corner.

LLVM leaves some cases undefined, such as a division by zero or a long shift. Those are
guarded, so no number can make the code trap.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdelay.engines.fused import c_library, elementary
from jaxdelay.engines.fused.program import Dtype, Program, Unsupported
from jaxdelay.engines.fused.writer import BOOL, Cell, Writer

# `contract` lets a product and a sum be one instruction, as XLA does.
_ON_FLOATS = {
    "add": "fadd contract",
    "add_any": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
}
_ON_INTEGERS = {name: name for name in ("add", "sub", "mul", "and", "or", "xor")}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "abs": "fabs"}
_SHIFTS = {
    "shift_left": "shl",
    "shift_right_logical": "lshr",
    "shift_right_arithmetic": "ashr",
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_TO_NEAREST_EVEN = 1  # of lax.RoundingMethod


def apply(
    writer: Writer,
    name: str,
    cells: Sequence[Cell],
    dtype: Dtype,
    params: Mapping[str, Any],
) -> Cell:
    """A primitive whose result has the type `dtype`."""
    if name in _COMPARISONS:
        return _compare(writer, name, *cells)
    if name in _OF_ANY_TYPE:
        return _OF_ANY_TYPE[name](writer, *cells)
    if name == "convert_element_type":
        return convert(writer, cells[0], dtype)
    if name == "bitcast_convert_type" and dtype.itemsize == cells[0].dtype.itemsize:
        return writer.cast("bitcast", cells[0], dtype)
    if name == "integer_pow":
        return _integer_power(writer, cells[0], params["y"])
    if cells and cells[0].dtype.kind == "f":
        return _on_floats(writer, name, cells, params)
    return _on_integers(writer, name, cells)


def convert(writer: Writer, cell: Cell, dtype: Dtype) -> Cell:
    old = cell.dtype
    if old == dtype:
        return cell
    if dtype == BOOL:
        return _compare(writer, "ne", cell, _like(writer, cell, 0))
    is_wider = dtype.itemsize > old.itemsize
    if old.kind == "f" and dtype.kind == "f":
        return writer.cast("fpext" if is_wider else "fptrunc", cell, dtype)
    if old.kind == "f":
        return _to_integer(writer, cell, dtype)
    if dtype.kind == "f":
        return writer.cast("sitofp" if old.kind == "i" else "uitofp", cell, dtype)
    if is_wider:
        return writer.cast("sext" if old.kind == "i" else "zext", cell, dtype)
    is_narrower = dtype.itemsize < old.itemsize
    return writer.cast("trunc" if is_narrower else "bitcast", cell, dtype)


def _on_floats(
    writer: Writer, name: str, cells: Sequence[Cell], params: Mapping[str, Any]
) -> Cell:
    x = cells[0]
    if name == "add" and (total := _with_a_multiple(writer, *cells)):
        return total
    if name == "mul" and any(cell.constant is not None for cell in cells):
        return writer.binary(_ON_FLOATS[name], x, cells[1])._replace(
            factors=(x, cells[1])
        )
    if name in _ON_FLOATS:
        return writer.binary(_ON_FLOATS[name], x, cells[1])
    if name in _INTRINSICS:
        return writer.intrinsic(_INTRINSICS[name], x)
    if name == "neg":
        return writer.pure(f"fneg {writer.typed(x)}", x.dtype, x.varies, [x])
    if name == "round":
        to_even = params["rounding_method"] == _TO_NEAREST_EVEN
        return writer.intrinsic("roundeven" if to_even else "round", x)
    if name == "is_finite":
        size = writer.intrinsic("fabs", x)
        return _compare(writer, "lt", size, _like(writer, x, np.inf))

    cells = [convert(writer, cell, x.dtype) for cell in cells]  # a power may be whole
    is_one_call = name in c_library.NAMES and not any(cell.varies for cell in cells)
    if not is_one_call and (program := elementary.program(name, x.dtype)):
        return _run(writer, program, cells)
    if name in c_library.NAMES:
        return c_library.call(writer, name, cells)
    raise Unsupported(f"the operation {name}")


def _with_a_multiple(writer: Writer, a: Cell, b: Cell) -> Cell | None:
    """a + b in one instruction, if either is a constant times a vector.

    LLVM would keep apart a product that is used twice, as many are in a contact matrix.
    """
    for term, other in ((b, a), (a, b)):
        if term.factors and term.varies:
            return writer.intrinsic("fma", *term.factors, other)
    return None


def _on_integers(writer: Writer, name: str, cells: Sequence[Cell]) -> Cell:
    if name in _ON_INTEGERS:
        return writer.binary(_ON_INTEGERS[name], cells[0], cells[1])
    if name in _SHIFTS:
        return _shift(writer, _SHIFTS[name], *cells)
    if name in ("div", "rem"):
        return _divide(writer, name, *cells)
    if name == "not":
        (x,) = cells
        return writer.binary("xor", x, writer.constant(~x.dtype.type(0), x.dtype))
    if name in ("neg", "abs"):
        (x,) = cells
        negated = writer.binary("sub", _like(writer, x, 0), x)
        return negated if name == "neg" else _extreme("gt", writer, x, negated)
    raise Unsupported(f"the operation {name}")


def _run(writer: Writer, program: Program, cells: Sequence[Cell]) -> Cell:
    """A program of scalars with one result."""
    known = dict(zip(program.inputs, cells, strict=True))
    for operation in program.operations:
        operands = [
            known[each]
            if each.constant is None
            else writer.constant(each.constant.item(), each.dtype)
            for each in operation.inputs
        ]
        (result,), params = operation.outputs, operation.params
        known[result] = apply(writer, operation.name, operands, result.dtype, params)
    return known[program.outputs[0]]


def _like(writer: Writer, cell: Cell, value: float) -> Cell:
    return writer.constant(value, cell.dtype)


def _compare(writer: Writer, relation: str, a: Cell, b: Cell) -> Cell:
    """NaN is unequal to everything, and in no other relation."""
    if a.dtype.kind == "f":
        opcode = "fcmp une" if relation == "ne" else f"fcmp o{relation}"
    elif relation in ("eq", "ne"):
        opcode = f"icmp {relation}"
    else:
        opcode = f"icmp {'s' if a.dtype.kind == 'i' else 'u'}{relation}"
    return writer.binary(opcode, a, b, BOOL)


def _extreme(relation: str, writer: Writer, a: Cell, b: Cell) -> Cell:
    """The maximum or the minimum, which is NaN if either is."""
    if a.constant is None and b.constant is not None:
        a, b = b, a
    chosen = writer.select(_compare(writer, relation, a, b), a, b)
    if a.dtype.kind != "f" or (a.constant is not None and not np.isnan(a.constant)):
        return chosen
    return writer.select(_compare(writer, "ne", a, a), a, chosen)


def _clamp(writer: Writer, low: Cell, x: Cell, high: Cell) -> Cell:
    return _extreme("lt", writer, _extreme("gt", writer, x, low), high)


def _select(writer: Writer, which: Cell, first: Cell, *others: Cell) -> Cell:
    chosen = first
    for number, case in enumerate(others, 1):
        is_this = which
        if which.dtype != BOOL:
            is_this = _compare(writer, "ge", which, _like(writer, which, number))
        chosen = writer.select(is_this, case, chosen)
    return chosen


def _sign(writer: Writer, x: Cell) -> Cell:
    zero = _like(writer, x, 0)
    sign = writer.select(_compare(writer, "gt", x, zero), _like(writer, x, 1), x)
    if x.dtype.kind == "u":
        return sign
    return writer.select(_compare(writer, "lt", x, zero), _like(writer, x, -1), sign)


def _integer_power(writer: Writer, x: Cell, power: int) -> Cell:
    """By repeated squaring."""

    def arithmetic(name: str, a: Cell, b: Cell) -> Cell:
        return apply(writer, name, [a, b], x.dtype, {})

    if power in (0, 1):
        return x if power else _like(writer, x, 1)
    if power < 0:
        return arithmetic("div", _like(writer, x, 1), _integer_power(writer, x, -power))
    even_part = _integer_power(writer, arithmetic("mul", x, x), power // 2)
    return arithmetic("mul", x, even_part) if power % 2 else even_part


def _shift(writer: Writer, opcode: str, x: Cell, places: Cell) -> Cell:
    """A shift by the whole width or more leaves zeros, or copies of the sign."""
    bits = 8 * x.dtype.itemsize
    shifted = writer.binary(opcode, x, places)
    if places.constant is not None and 0 <= places.constant < bits:
        return shifted
    beyond = _like(writer, x, 0)
    if opcode == "ashr":
        beyond = writer.binary(opcode, x, _like(writer, x, bits - 1))
    is_short = writer.binary("icmp ult", places, _like(writer, x, bits), BOOL)
    return writer.select(is_short, shifted, beyond)


def _divide(writer: Writer, name: str, a: Cell, b: Cell) -> Cell:
    """a/0 has every bit set, with the remainder a. a/-1 is -a, which may wrap."""
    is_signed = a.dtype.kind == "i"
    opcode = ("s" if is_signed else "u") + name
    if b.constant is not None and b.constant > 0:
        return writer.binary(opcode, a, b)
    zero, ones = _like(writer, a, 0), _like(writer, a, ~a.dtype.type(0))
    special = {zero: ones if name == "div" else a}
    if is_signed:
        special[ones] = writer.binary("sub", zero, a) if name == "div" else zero
    safe = b
    for divisor in special:
        is_special = _compare(writer, "eq", b, divisor)
        safe = writer.select(is_special, _like(writer, b, 1), safe)
    result = writer.binary(opcode, a, safe)
    for divisor, value in special.items():
        result = writer.select(_compare(writer, "eq", b, divisor), value, result)
    return result


def _to_integer(writer: Writer, x: Cell, dtype: Dtype) -> Cell:
    """Numbers out of range become the nearest that are in it, and NaN becomes 0."""
    limits = np.iinfo(dtype)
    whole = writer.cast("fptosi" if dtype.kind == "i" else "fptoui", x, dtype)
    for relation, limit in (("le", limits.min), ("ge", limits.max)):
        is_beyond = _compare(writer, relation, x, _like(writer, x, limit))
        whole = writer.select(is_beyond, writer.constant(limit, dtype), whole)
    return writer.select(_compare(writer, "ne", x, x), writer.constant(0, dtype), whole)


_OF_ANY_TYPE: dict[str, Callable[..., Cell]] = {
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "clamp": _clamp,
    "select_n": _select,
    "sign": _sign,
    "square": functools.partial(_integer_power, power=2),
}

NAMES = {
    *_ON_FLOATS,
    *_ON_INTEGERS,
    *_INTRINSICS,
    *_SHIFTS,
    *_COMPARISONS,
    *_OF_ANY_TYPE,
    *c_library.NAMES,
    *elementary.FUNCTIONS,
    *("convert_element_type", "bitcast_convert_type", "integer_pow"),
    *("neg", "not", "round", "is_finite"),
}
