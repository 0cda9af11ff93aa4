"""Recognising a kernel as c s^k exp(b - a s), by following s through its jaxpr.

Only the operations are looked at, and never the parameters' values, so what is found
holds at every point of a sweep. A sum may occur only in an exponent: elsewhere its
terms could cancel. But the lag may be counted from the origin of a `ShiftedKernel`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import ShiftedKernel
from jaxdelay.core.uses import is_switch

# A step's work and its code grow as the square of the power.
HIGHEST_POWER = 8
# The model language's quotient and power, whose custom derivatives are the true ones.
_TRANSPARENT = {"ratio", "power"}


class Line(NamedTuple):
    """intercept + slope s."""

    intercept: Value
    slope: Value


class Erlang(NamedTuple):
    """scale s^power exp(exponent)."""

    scale: Value
    power: int
    exponent: Line | None = None


class KernelForm(NamedTuple):
    """kernel(s) = erlang(s - origin)."""

    erlang: Erlang
    origin: Value


class _Constant(NamedTuple):
    """Anything that does not depend on s."""

    value: Value


_Form: TypeAlias = _Constant | Line | Erlang


class _OtherKernelError(Exception):
    """An operation leads out of these forms."""


def power_of(kernel: Function, parameters: Sequence[str]) -> int | None:
    """The k of a kernel of (s, p), or None if it is not seen to have this form."""
    powers = []

    def dry_run(p: Values) -> None:
        powers.append(form_of(kernel, p, jnp.result_type(float)).erlang.power)

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    try:
        with np.errstate(over="ignore"), array_rules():
            jax.make_jaxpr(dry_run)(dict.fromkeys(parameters, scalar))
    except _OtherKernelError:
        return None
    return powers[0]


def form_of(kernel: Function, p: Values, dtype: np.dtype[np.floating]) -> KernelForm:
    """The numbers of a kernel that `power_of` accepts, for one lane."""
    try:
        return KernelForm(_erlang_of(kernel, p, dtype), 0.0)
    except _OtherKernelError:
        if not isinstance(kernel, ShiftedKernel):
            raise
        return KernelForm(_erlang_of(kernel.from_origin, p, dtype), kernel.origin(p))


def _erlang_of(kernel: Function, p: Values, dtype: np.dtype[np.floating]) -> Erlang:
    traced = jax.make_jaxpr(lambda s: kernel(s, p))(jax.ShapeDtypeStruct((), dtype))
    (result,) = _follow(traced, [Erlang(1.0, 1)])
    return _as_erlang(result)


def _follow(closed: ClosedJaxpr, inputs: Sequence[_Form]) -> list[_Form]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_Constant, closed.consts), strict=True))

    def form(variable: Var | Literal) -> _Form:
        if isinstance(variable, Literal):
            return _Constant(variable.val)
        return known[variable]

    for eqn in jaxpr.eqns:
        operands = [form(variable) for variable in eqn.invars]
        known.update(zip(eqn.outvars, _through(jaxpr, eqn, operands), strict=True))
    return [form(variable) for variable in jaxpr.outvars]


def _through(jaxpr: Jaxpr, eqn: JaxprEqn, operands: list[_Form]) -> Sequence[_Form]:
    """The forms of one operation's results."""
    name, params = eqn.primitive.name, eqn.params
    values = [form.value for form in operands if isinstance(form, _Constant)]
    if len(values) == len(operands):
        return [_Constant(value) for value in _evaluate(jaxpr, eqn, values)]
    if name == "jit":
        return _follow(params["jaxpr"], operands)
    if name == "custom_jvp_call":
        called = params["call_jaxpr"]
        if called.jaxpr.debug_info.func_name in _TRANSPARENT:
            return _follow(called, operands)
    if name == "convert_element_type" and not is_switch(eqn):
        return operands
    if name == "integer_pow":
        return [_whole_power(operands[0], params["y"])]
    if name not in _RULES:
        raise _OtherKernelError
    return [_RULES[name](*operands)]


def _evaluate(jaxpr: Jaxpr, eqn: JaxprEqn, values: list[Value]) -> list[Value]:
    """An operation on constants. A plain number stays one when its type changes."""
    if eqn.primitive.name == "convert_element_type" and _is_number(values[0]):
        return [np.asarray(values[0]).astype(eqn.params["new_dtype"])]
    pairs = zip(eqn.invars, values, strict=True)
    given = {name: value for name, value in pairs if isinstance(name, Var)}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=eqn.outvars, eqns=[eqn]
    )
    results: list[Value] = jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values())
    return results


def _is_number(value: Value) -> bool:
    return not isinstance(value, Tracer) and np.ndim(value) == 0


def _as_erlang(form: _Form) -> Erlang:
    if isinstance(form, _Constant):
        return Erlang(form.value, 0)
    if isinstance(form, Line) or not 0 <= form.power <= HIGHEST_POWER:
        raise _OtherKernelError
    return form


def _as_line(form: _Form) -> Line:
    if isinstance(form, _Constant):
        return Line(form.value, 0.0)
    if isinstance(form, Line):
        return form
    if form.power != 1 or form.exponent is not None:
        raise _OtherKernelError
    return Line(0.0, form.scale)


def _add_lines(first: Line, second: Line) -> Line:
    return Line(
        jnp.add(first.intercept, second.intercept), jnp.add(first.slope, second.slope)
    )


def _scaled(form: _Form, change: Callable[[Value], Value]) -> _Form:
    """A form times a constant, by which `change` multiplies."""
    if isinstance(form, _Constant):
        return _Constant(change(form.value))
    if isinstance(form, Line):
        return Line(change(form.intercept), change(form.slope))
    return form._replace(scale=change(form.scale))


def _negative(form: _Form) -> _Form:
    return _scaled(form, jnp.negative)


def _sum(first: _Form, second: _Form) -> _Form:
    line = _add_lines(_as_line(first), _as_line(second))
    if isinstance(first, Erlang) and isinstance(second, Erlang):  # a s + b s
        return Erlang(line.slope, 1)
    return line


def _product(first: _Form, second: _Form) -> _Form:
    if isinstance(first, _Constant):
        return _scaled(second, lambda value: jnp.multiply(first.value, value))
    if isinstance(second, _Constant):
        return _product(second, first)
    left, right = _as_erlang(first), _as_erlang(second)
    exponent = left.exponent or right.exponent
    if left.exponent and right.exponent:
        exponent = _add_lines(left.exponent, right.exponent)
    return Erlang(
        jnp.multiply(left.scale, right.scale), left.power + right.power, exponent
    )


def _quotient(first: _Form, second: _Form) -> _Form:
    if isinstance(second, _Constant):
        return _scaled(first, lambda value: jnp.divide(value, second.value))
    return _product(first, _whole_power(second, -1))


def _whole_power(form: _Form, times: int) -> _Form:
    scale, power, exponent = _as_erlang(form)
    if exponent:
        exponent = Line(exponent.intercept * times, exponent.slope * times)
    return Erlang(jnp.asarray(scale) ** times, power * times, exponent)


def _power(base: _Form, exponent: _Form) -> _Form:
    """A whole number as the exponent, or a positive one as the base."""
    if isinstance(exponent, _Constant) and _is_number(exponent.value):
        times = float(exponent.value)
        if times.is_integer():
            return _whole_power(base, int(times))
    if isinstance(base, _Constant) and _is_number(base.value):
        number = float(base.value)
        if 0 < number < np.inf:
            return _exponential(_product(_Constant(float(np.log(number))), exponent))
    raise _OtherKernelError


def _exponential(form: _Form) -> _Form:
    return Erlang(1.0, 0, _as_line(form))


_RULES: dict[str, Callable[..., _Form]] = {
    "add": _sum,
    "sub": lambda first, second: _sum(first, _negative(second)),
    "neg": _negative,
    "mul": _product,
    "div": _quotient,
    "square": lambda form: _whole_power(form, 2),
    "pow": _power,
    "exp": _exponential,
    "exp2": lambda form: _power(_Constant(2.0), form),
}
