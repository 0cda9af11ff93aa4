"""The log densities of the laws.

The textbook densities of counts subtract terms of size y log y, which leaves no digits
in float32 at y = 1e6. They are written here in the saddle-point form of Loader (2000),
whose terms are no larger than the result. Its two parts are

    deviance(y, m) = y log(y/m) + m - y
    stirling(n) = log n! - (n log n - n + log(2 pi n)/2)
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

from jaxdelay.arrays.logarithm import log
from jaxdelay.core.elementary import log1p_over, ratio

# Below this (y - m)/(y + m), seven terms of the deviance's series reach rounding.
_SERIES_BELOW = 0.1
_SERIES_TERMS = 7
# From here on, these terms of Stirling's series, in odd powers of 1/n, reach rounding.
_STIRLING_FROM = 15
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def mean_count(mean: Array) -> Array:
    """The mean of a count, which is 0 where only rounding can have made it negative.

    A difference such as N - S - R ends a little either side of 0. The allowance is
    6e-6 of one case in float64, and 0.005 in float32.
    """
    allowance = float(np.finfo(mean.dtype).eps) ** (1 / 3)
    return jnp.where((mean < 0) & (mean > -allowance), 0, mean)


def normal(y: Array, mean: Array, sd: Array) -> Array:
    return -(((y - mean) / sd) ** 2) / 2 - log(sd) - math.log(2 * math.pi) / 2


def lognormal(y: Array, median: Array, sd_log: Array) -> Array:
    return normal(jnp.zeros_like(y), log(median / y), sd_log) - jnp.log(y)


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


def positive(value: Array) -> Array:
    """The value, or 1 where it goes unused, so that no NaN reaches a derivative."""
    return jnp.where(value > 0, value, 1)


def poisson(y: Array, mean: Array) -> Array:
    """log p = -deviance(y, mean) - stirling(y) - log(2 pi y)/2."""
    count, m = positive(y), positive(mean)
    at_best = -_stirling(count) - jnp.log(2 * math.pi * count) / 2
    return _by_case(y, mean, -mean, at_best - _deviance(count, m, count - m))


def negbin(y: Array, mean: Array, size: Array) -> Array:
    """With k the size, m the mean, n = k + y and r = n/(k + m):

    log p = -deviance(y, r m) - deviance(k, r k)
            + stirling(n) - stirling(k) - stirling(y) - log(2 pi y n/k)/2
    """
    count, m = positive(y), positive(mean)
    share = ratio(size, size + m)
    r = share * (1 + count / size)
    excess = share * (count - m)  # y - r m, and also r k - k
    deviances = _deviance(count, r * m, excess) + _deviance(size, r * size, -excess)
    errors = _stirling(size + count) - _stirling(size) - _stirling(count)
    at_best = errors - log(2 * math.pi * count * (1 + count / size)) / 2
    if_zero = -mean * log1p_over(mean / size)
    value = _by_case(y, mean, if_zero, at_best - deviances)
    return jnp.where(size > 0, value, -jnp.inf)


def rounded_normal(y: Array, mean: Array, sd: Array) -> Array:
    """The normal's mass from y - 1/2 to y + 1/2, and for 0 all of it below 1/2.

    It is taken in the lower tail, by symmetry, where it keeps its digits.
    """
    scale = positive(sd)
    gap = jnp.where(y == 0, -mean, -jnp.abs(y - mean))
    upper, lower = log_ndtr((gap + 0.5) / scale), log_ndtr((gap - 0.5) / scale)
    # Over a bin much narrower than sd, that difference is lost and the density is flat.
    z, half = gap / scale, 0.5 / scale
    is_narrow = half * (1 + jnp.abs(z)) < float(np.finfo(y.dtype).eps) ** 0.2
    flat = normal(gap, jnp.zeros_like(gap), scale) + half**2 * (z**2 - 1) / 6
    between = upper + jnp.log(-jnp.expm1(jnp.where(is_narrow, -1, lower - upper)))
    spread = jnp.where(y == 0, upper, jnp.where(is_narrow, flat, between))
    is_certain = (sd == 0) & (y == jnp.maximum(jnp.floor(mean + 0.5), 0))
    return jnp.where(sd > 0, spread, jnp.where(is_certain, 0, -jnp.inf))


def binomial(y: Array, n: Array, p: Array) -> Array:
    """Two Poisson counts, of the successes and the failures, given their sum."""
    return _of_trials(lambda count, mean, share: poisson(count, mean), y, n, p)


def betabinomial(y: Array, n: Array, p: Array, size: Array) -> Array:
    """The same with negative binomials, of sizes p size and (1 - p) size."""

    def of_part(count: Array, mean: Array, share: Array) -> Array:
        return negbin(count, mean, positive(share * size))

    return jnp.where(size > 0, _of_trials(of_part, y, n, p), -jnp.inf)


def _of_trials(of_part: Callable[..., Array], y: Array, n: Array, p: Array) -> Array:
    """An n between two whole numbers is either, with the chances that keep its mean.

    The three parts of both are one array, so that `of_part` is compiled once.
    """
    fewer = jnp.floor(n)
    trials = jnp.stack([fewer, fewer + 1])
    chances = jnp.stack([1 - (n - fewer), n - fewer])
    counts = jnp.stack([y + 0 * trials, jnp.maximum(trials - y, 0), trials])
    shares = jnp.stack([p, 1 - p, jnp.ones_like(p)])[:, None]
    successes, failures, both = of_part(counts, trials * shares, shares)
    terms = successes + failures - both + log(positive(chances))
    value = add_logs(*jnp.where((y <= trials) & (chances > 0), terms, -jnp.inf))
    return jnp.where((n >= 0) & (p >= 0) & (p <= 1), value, -jnp.inf)


def add_logs(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)), with a derivative where either is -inf."""
    larger, smaller = jnp.maximum(a, b), jnp.minimum(a, b)
    gap = jnp.where(smaller > -jnp.inf, smaller - larger, 0)
    return larger + jnp.where(smaller > -jnp.inf, jnp.log1p(jnp.exp(gap)), 0)
