"""The laws of an observation: each one's density, sampler and valid data.

The textbook densities of counts subtract terms of size y log y, which leaves no digits
in float32 at y = 1e6. They are written here in the saddle-point form of Loader (2000),
whose terms are no larger than the result. Its two parts are

    deviance(y, m) = y log(y/m) + m - y
    stirling(n) = log n! - (n log n - n + log(2 pi n)/2)
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxdelay.arrays.logarithm import log
from jaxdelay.core.elementary import log1p_over, ratio
from jaxdelay.fitting.arrays import Floats, Mask

# Below this (y - m)/(y + m), seven terms of the deviance's series reach rounding.
_SERIES_BELOW = 0.1
_SERIES_TERMS = 7
# From here on, these terms of Stirling's series, in odd powers of 1/n, reach rounding.
_STIRLING_FROM = 15
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_LARGEST_POISSON_MEAN = 1e18  # that NumPy can draw from


class Law(NamedTuple):
    arguments: tuple[str, ...]
    # Of (y, *arguments). It is NaN or -inf where the arguments are impossible.
    log_density: Callable[..., Array]
    draw: Callable[..., Floats]  # of (rng, *arguments)
    accepts: Callable[[Floats], Mask]
    needs: str  # what `accepts` asks, in words
    counts: bool = False  # whether the first argument is the mean of a count


def mean_count(mean: Array) -> Array:
    """The mean of a count, which is 0 where only rounding can have made it negative.

    A difference such as N - S - R ends a little either side of 0. The allowance is
    6e-6 of one case in float64, and 0.005 in float32.
    """
    allowance = float(np.finfo(mean.dtype).eps) ** (1 / 3)
    return jnp.where((mean < 0) & (mean > -allowance), 0, mean)


def _normal(y: Array, mean: Array, sd: Array) -> Array:
    return -(((y - mean) / sd) ** 2) / 2 - log(sd) - math.log(2 * math.pi) / 2


def _lognormal(y: Array, median: Array, sd_log: Array) -> Array:
    return _normal(jnp.zeros_like(y), log(median / y), sd_log) - jnp.log(y)


def _stirling(n: Array) -> Array:
    """The error of Stirling's formula for log n!, for n > 0."""
    small = jnp.minimum(n, _STIRLING_FROM)
    formula = (small + 0.5) * jnp.log(small) - small + math.log(2 * math.pi) / 2
    inverse = 1 / jnp.maximum(n, _STIRLING_FROM)
    series = jnp.zeros_like(inverse)
    for coefficient in reversed(_STIRLING_SERIES):
        series = series * inverse**2 + coefficient
    return jnp.where(n < _STIRLING_FROM, gammaln(small + 1) - formula, series * inverse)


def _deviance(y: Array, mean: Array, excess: Array) -> Array:
    """y log(y/mean) - excess, for positive y and mean, given excess = y - mean.

    With v = excess/(y + mean), it is excess v + 2 y (v^3/3 + v^5/5 + ...).
    """
    v = ratio(excess, y + mean)
    series = jnp.zeros_like(v)
    for term in range(_SERIES_TERMS, 0, -1):
        series = (series + 1 / (2 * term + 1)) * v**2
    near = v * (excess + 2 * y * series)
    far = -y * log(mean * (1 / y)) - excess
    return jnp.where(jnp.abs(v) < _SERIES_BELOW, near, far)


def _by_case(y: Array, mean: Array, if_zero: Array, if_positive: Array) -> Array:
    """The density of a count. A mean of 0 allows only 0, and a negative one nothing."""
    return jnp.where(
        y == 0,
        jnp.where(mean >= 0, if_zero, -jnp.inf),
        jnp.where(mean > 0, if_positive, -jnp.inf),
    )


def _positive(value: Array) -> Array:
    """The value, or 1 where it goes unused, so that no NaN reaches a derivative."""
    return jnp.where(value > 0, value, 1)


def _poisson(y: Array, mean: Array) -> Array:
    """log p = -deviance(y, mean) - stirling(y) - log(2 pi y)/2."""
    count, m = _positive(y), _positive(mean)
    at_best = -_stirling(count) - jnp.log(2 * math.pi * count) / 2
    return _by_case(y, mean, -mean, at_best - _deviance(count, m, count - m))


def _negbin(y: Array, mean: Array, size: Array) -> Array:
    """With k the size, m the mean, n = k + y and r = n/(k + m):

    log p = -deviance(y, r m) - deviance(k, r k)
            + stirling(n) - stirling(k) - stirling(y) - log(2 pi y n/k)/2
    """
    count, m = _positive(y), _positive(mean)
    share = ratio(size, size + m)
    r = share * (1 + count / size)
    excess = share * (count - m)  # y - r m, and also r k - k
    deviances = _deviance(count, r * m, excess) + _deviance(size, r * size, -excess)
    errors = _stirling(size + count) - _stirling(size) - _stirling(count)
    at_best = errors - log(2 * math.pi * count * (1 + count / size)) / 2
    if_zero = -mean * log1p_over(mean / size)
    value = _by_case(y, mean, if_zero, at_best - deviances)
    return jnp.where(size > 0, value, -jnp.inf)


def _rounded_normal(y: Array, mean: Array, sd: Array) -> Array:
    """The normal's mass from y - 1/2 to y + 1/2, and for 0 all of it below 1/2.

    It is taken in the lower tail, by symmetry, where it keeps its digits.
    """
    scale = _positive(sd)
    gap = jnp.where(y == 0, -mean, -jnp.abs(y - mean))
    upper, lower = log_ndtr((gap + 0.5) / scale), log_ndtr((gap - 0.5) / scale)
    # Over a bin much narrower than sd, that difference is lost and the density is flat.
    z, half = gap / scale, 0.5 / scale
    is_narrow = half * (1 + jnp.abs(z)) < float(np.finfo(y.dtype).eps) ** 0.2
    flat = _normal(gap, jnp.zeros_like(gap), scale) + half**2 * (z**2 - 1) / 6
    between = upper + jnp.log(-jnp.expm1(jnp.where(is_narrow, -1, lower - upper)))
    spread = jnp.where(y == 0, upper, jnp.where(is_narrow, flat, between))
    is_certain = (sd == 0) & (y == jnp.maximum(jnp.floor(mean + 0.5), 0))
    return jnp.where(sd > 0, spread, jnp.where(is_certain, 0, -jnp.inf))


def _draw_rounded(rng: np.random.Generator, mean: Floats, sd: Floats) -> Floats:
    return np.maximum(np.floor(rng.normal(mean, sd) + 0.5), 0)


def _draw_negbin(rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
    rate = np.minimum(rng.gamma(size, mean / size), _LARGEST_POISSON_MEAN)
    return np.asarray(rng.poisson(rate), float)


def _is_count(y: Floats) -> Mask:
    return np.asarray((y >= 0) & (y == np.round(y)))


_COUNTS = "whole numbers of at least 0"
LAWS = {
    "normal": Law(
        arguments=("mean", "sd"),
        log_density=_normal,
        draw=lambda rng, mean, sd: rng.normal(mean, sd),
        accepts=np.isfinite,
        needs="finite values",
    ),
    "lognormal": Law(
        arguments=("median", "sd_log"),
        log_density=_lognormal,
        draw=lambda rng, median, sd_log: median * rng.lognormal(0, sd_log),
        accepts=lambda y: y > 0,
        needs="positive values",
    ),
    "poisson": Law(
        arguments=("mean",),
        log_density=_poisson,
        draw=lambda rng, mean: rng.poisson(mean),
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
    ),
    "rounded_normal": Law(
        arguments=("mean", "sd"),
        log_density=_rounded_normal,
        draw=_draw_rounded,
        accepts=_is_count,
        needs=_COUNTS,
    ),
    "negbin": Law(
        arguments=("mean", "size"),
        log_density=_negbin,
        draw=_draw_negbin,
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
    ),
}
