"""The functions of the language that NumPy and JAX do not both have by one name.

Each takes the module to compute with, numpy or jax.numpy, and then its arguments.
"""

import importlib
import math
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Value
from jaxdelay.language.powers import power


def _special(xp: ModuleType, in_jax: str, in_scipy: str, x: Value) -> Value:
    if xp is jnp:
        return getattr(lax, in_jax)(jnp.asarray(x, float))
    return getattr(importlib.import_module("scipy.special"), in_scipy)(x)


def erf(xp: ModuleType, x: Value) -> Value:
    return _special(xp, "erf", "erf", x)


def lgamma(xp: ModuleType, x: Value) -> Value:
    return _special(xp, "lgamma", "gammaln", x)


def logistic(xp: ModuleType, x: Value) -> Value:
    return _special(xp, "logistic", "expit", x)


def gamma(xp: ModuleType, x: Value) -> Value:
    if xp is jnp:
        return _gamma(jnp.asarray(x, float))
    return importlib.import_module("scipy.special").gamma(x)


@jax.custom_jvp
def _gamma(x: Array) -> Array:
    """Its sign changes only at the poles, so it has a derivative and is no switch."""
    is_negative = (x < 0) & (jnp.floor(x / 2) != jnp.floor(x) / 2)
    return jnp.where(is_negative, -1, 1) * jnp.exp(lax.lgamma(x))


@_gamma.defjvp
def _gamma_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _gamma(*primals)
    return value, value * lax.digamma(*primals) * tangents[0]


def gamma_pdf(xp: ModuleType, s: Value, shape: Value, scale: Value) -> Value:
    """u^(shape - 1) exp(-u)/(Gamma(shape) scale), with u = s/scale."""
    u = xp.where(s > 0, s, scale) / scale
    density = xp.exp((shape - 1) * xp.log(u) - u - lgamma(xp, shape))
    return _from_zero_on(xp, s, density, shape) / scale


def weibull_pdf(xp: ModuleType, s: Value, shape: Value, scale: Value) -> Value:
    """shape u^(shape - 1) exp(-u^shape)/scale, with u = s/scale."""
    log_u = xp.log(xp.where(s > 0, s, scale) / scale)
    density = shape * xp.exp((shape - 1) * log_u - xp.exp(shape * log_u))
    return _from_zero_on(xp, s, density, shape) / scale


def lognormal_pdf(xp: ModuleType, s: Value, median: Value, sd_log: Value) -> Value:
    """exp(-z^2/2)/(s sd_log sqrt(2 pi)), with z = log(s/median)/sd_log."""
    positive = xp.where(s > 0, s, median)
    z = xp.log(positive / median) / sd_log
    density = xp.exp(-z * z / 2) / (positive * sd_log * math.sqrt(2 * math.pi))
    return xp.where(s > 0, density, 0.0)


def _from_zero_on(xp: ModuleType, s: Value, density: Value, shape: Value) -> Value:
    """0 below s = 0, and there the limit 0^(shape - 1)."""
    if xp is jnp:
        exponent = lax.stop_gradient(jnp.asarray(shape - 1, float))
        at_zero = power(jnp.zeros_like(exponent), exponent)
        at_zero = lax.stop_gradient(at_zero)
    else:
        at_zero = xp.power(0.0, shape - 1)
    return xp.where(s > 0, density, xp.where(s < 0, 0.0, at_zero))


def both(xp: ModuleType, a: Value, b: Value) -> Value:
    return xp.where(xp.not_equal(a, 0) & xp.not_equal(b, 0), 1.0, 0.0)


def either(xp: ModuleType, a: Value, b: Value) -> Value:
    return xp.where(xp.not_equal(a, 0) | xp.not_equal(b, 0), 1.0, 0.0)


def negation(xp: ModuleType, a: Value) -> Value:
    return xp.where(xp.not_equal(a, 0), 0.0, 1.0)
