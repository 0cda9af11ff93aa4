"""exp, log and their relatives as plain arithmetic, which runs on whole vectors.

Each is within a few roundings of the truth. Like XLA, they treat subnormal numbers as
zero.
"""

import functools
import inspect
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.engines.fused.program import Dtype, Program, program_of

# log(2) in two parts. The first has few bits, so its whole multiples are exact.
_LOG2_HIGH = {32: 0.693359375, 64: 0.6931471803691238}
_LOG2_LOW = {32: -2.1219444005469057e-4, 64: 1.9082149292705877e-10}
# The highest power in each series, by the bits of a float. The next is below rounding.
_EXP_POWER = {32: 7, 64: 13}
_LOG_POWER = {32: 9, 64: 21}
_TANH_IS_ONE = 20  # from here on, to rounding


def exp(x: Array) -> Array:
    """With x = k log(2) + r, it is 2^k (1 + r + r^2/2 + ...)."""
    k, rest = _reduced(x)
    return _times_power_of_two(1 + rest, k)


def expm1(x: Array) -> Array:
    k, rest = _reduced(x)
    is_small = lax.abs(k) < np.finfo(x.dtype).nmant
    scale = _power_of_two(lax.select(is_small, k, lax.full_like(k, 0)), x)
    large = _times_power_of_two(1 + rest, k) - 1
    return lax.select(is_small, scale * rest + (scale - 1), large)


def log(x: Array) -> Array:
    """With x = 2^e m and s = (m - 1)/(m + 1), it is e log(2) + 2 (s + s^3/3 + ...)."""
    finfo, integer = np.finfo(x.dtype), _integer_like(x)
    root_half = np.array(math.sqrt(0.5), x.dtype).view(integer)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - root_half) >> finfo.nmant
    m = lax.bitcast_convert_type(bits - (exponent << finfo.nmant), x.dtype)
    s = (m - 1) / (m + 1)
    powers = range(1, _LOG_POWER[finfo.bits] + 1, 2)
    series = s * _polynomial([2 / power for power in powers], s * s)
    ordinary = exponent.astype(np.int32).astype(x.dtype) * math.log(2) + series
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return lax.select((x > 0) & (x < np.inf), ordinary, special)


def log1p(x: Array) -> Array:
    """The factor x/(u - 1) undoes the rounding of u = 1 + x."""
    u = 1 + x
    return lax.select((u == 1) | (u == np.inf), x, log(u) * (x / (u - 1)))


def tanh(x: Array) -> Array:
    rise = expm1(2 * jnp.minimum(lax.abs(x), _TANH_IS_ONE))
    return lax.sign(x) * (rise / (rise + 2))


def logistic(x: Array) -> Array:
    return 1 / (1 + lax.exp(-x))


def rsqrt(x: Array) -> Array:
    return 1 / lax.sqrt(x)


def power(x: Array, y: Array) -> Array:
    """exp(y log|x|), in float64 so that a float32 result keeps every digit."""
    exponent = y.astype(np.float64) * log(lax.abs(x).astype(np.float64))
    size = exp(exponent).astype(x.dtype)
    size = jnp.where((y == 0) | (lax.abs(x) == 1), 1, size)
    is_whole = lax.floor(y) == y
    is_odd = is_whole & (lax.floor(y / 2) != y / 2)
    has_minus_sign = lax.bitcast_convert_type(x, _integer_like(x)) < 0
    is_undefined = (x < 0) & (x > -np.inf) & ~is_whole
    return jnp.where(
        is_undefined, np.nan, jnp.where(has_minus_sign & is_odd, -size, size)
    )


FUNCTIONS: dict[str, Callable[..., Array]] = {
    function.__name__: function
    for function in (exp, expm1, log, log1p, tanh, logistic, rsqrt)
}
_IN_FLOAT32 = {"pow": power}  # float64 has no wider type, and uses the C library


@functools.cache
def program(primitive: str, dtype: Dtype) -> Program | None:
    """The arithmetic that stands for a primitive, if there is any."""
    functions = FUNCTIONS | _IN_FLOAT32 if dtype == np.float32 else FUNCTIONS
    if primitive not in functions:
        return None
    function = functions[primitive]
    arity = len(inspect.signature(function).parameters)
    with jax.enable_x64(True):
        arguments = [jax.ShapeDtypeStruct((), dtype)] * arity
        return program_of(jax.make_jaxpr(function)(*arguments))


def _reduced(x: Array) -> tuple[Array, Array]:
    """k and exp(r) - 1, where x = k log(2) + r and |r| is at most log(2)/2."""
    finfo = np.finfo(x.dtype)
    beyond_the_range = (finfo.maxexp + 2) * math.log(2)
    x = jnp.clip(x, -beyond_the_range, beyond_the_range)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * _LOG2_HIGH[finfo.bits]) - k * _LOG2_LOW[finfo.bits]
    powers = range(1, _EXP_POWER[finfo.bits] + 1)
    return k, r * _polynomial([1 / math.factorial(power) for power in powers], r)


def _times_power_of_two(x: Array, k: Array) -> Array:
    """In two factors, since 2^k itself may be out of range."""
    half = lax.floor(k * 0.5)
    return x * _power_of_two(half, x) * _power_of_two(k - half, x)


def _power_of_two(k: Array, like: Array) -> Array:
    """Adding 2^(mantissa bits) moves a whole number into the last bits of a float."""
    finfo = np.finfo(like.dtype)
    biased = k + float(2**finfo.nmant + finfo.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, _integer_like(like)) << finfo.nmant
    return lax.bitcast_convert_type(bits, like.dtype)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """By Horner's rule. The constant term comes first."""
    total = lax.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _integer_like(x: Array) -> Dtype:
    return np.dtype(f"int{8 * x.dtype.itemsize}")
