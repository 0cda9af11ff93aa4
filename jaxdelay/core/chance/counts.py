"""Poisson and binomial numbers, exact in distribution at any mean.

A small mean is drawn by inversion. A large one is drawn by the transformed rejection
of W. Hormann: PTRS (Insurance Math. Econom. 12:39, 1993) and BTRS (J. Stat. Comput.
Simul. 46:101, 1993), whose constants these are. The probabilities that decide on a
proposal are taken about the mean, so they keep their digits at a mean of 1e9.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.core.chance.dice import Die
from jaxdelay.core.chance.rejection import by_rejection, if_wanted

_LARGE_MEAN = 10  # from which the constants of rejection hold
# At the mode, the weight exceeds sqrt(n) sd by a share of at most 0.042/sd^2.
_PEAK_EXCESS = 0.05
_NEGLIGIBLE = 1e-3  # of a rounding: a probability that ends the search of inversion


@jax.jit  # so that it is traced once for all the flows
def poisson(die: Die, mean: Array) -> Array:
    """For a finite mean >= 0."""
    is_large = mean >= _LARGE_MEAN
    few = if_wanted(~is_large & (mean > 0), _poisson_of_few, die, mean)
    return few + if_wanted(is_large, _poisson_of_many, die, mean)


@jax.jit
def binomial(die: Die, n: Array, p: Array, q: Array) -> Array:
    """q is 1 - p. Both are given, so that the smaller has all its digits."""
    less = jnp.where(p < q, p, q)
    mean = n * less
    is_large = mean >= _LARGE_MEAN
    few = if_wanted(~is_large & (mean > 0), _binomial_of_few, die, n, less)
    rarer = few + if_wanted(is_large, _binomial_of_many, die, n, less)
    return jnp.where(p < q, rarer, n - rarer)


def _poisson_of_few(is_wanted: Array, die: Die, mean: Array) -> Array:
    return _by_inversion(die, jnp.where(is_wanted, -mean, 0), lambda k: mean / k)


def _binomial_of_few(is_wanted: Array, die: Die, n: Array, p: Array) -> Array:
    log_of_none, odds = jnp.where(is_wanted, n * jnp.log1p(-p), 0), p / (1 - p)
    return _by_inversion(die, log_of_none, lambda k: odds * (n + 1 - k) / k)


def _poisson_of_many(is_wanted: Array, die: Die, mean: Array) -> Array:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    hat = _Hat(-0.059 + 0.02483 * b, b, mean, 0.43)
    scale = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * mean

    def propose(attempt: Array) -> tuple[Array, Array]:
        k, height = hat.proposal(die, attempt)
        fall = _fall(k, mean, k - mean)
        return k, (k >= 0) & (scale * height <= jnp.sqrt(k + 1) * jnp.exp(-fall))

    return by_rejection(is_wanted, propose)


def _binomial_of_many(is_wanted: Array, die: Die, n: Array, p: Array) -> Array:
    mean = n * p
    sd = jnp.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    hat = _Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, mean, 0.5)

    def weight(k: Array) -> Array:
        """P(k), but for a factor: that of Poisson numbers k and n - k together."""
        fall = _fall(k, mean, k - mean) + _fall(n - k, n - mean, mean - k)
        return jnp.sqrt((k + 1) * (n - k + 1)) * jnp.exp(-fall)

    # A bound on the weight at the mode serves as well as that weight, and costs less.
    most = jnp.sqrt(n) * (sd + _PEAK_EXCESS / sd)
    scale = (2.83 + 5.1 / b) * sd * most

    def propose(attempt: Array) -> tuple[Array, Array]:
        k, height = hat.proposal(die, attempt)
        return k, (k >= 0) & (k <= n) & (scale * height <= weight(k))

    return by_rejection(is_wanted, propose)


def _fall(k: Array, mean: Array, excess: Array) -> Array:
    """F in Poisson's P(k) = sqrt((k + 1)/(2 pi)) exp(-F)/mean. `excess` is k - mean."""
    z, beyond = k + 1, excess + 1
    inverse, series = 1 / z, jnp.zeros_like(z)
    for coefficient in reversed(_stirling_series()):
        series = series * inverse**2 + coefficient
    return z * jnp.log1p(beyond * (1 / mean)) - beyond + series * inverse


@functools.cache
def _stirling_series() -> list[float]:
    """The error of Stirling's formula for log z!, in odd powers of 1/z.

    The last three terms make it exact at z = 1, 2 and 3, and within 2e-9 beyond.
    """
    z = np.array([1.0, 2.0, 3.0])
    formula = (z + 0.5) * np.log(z) - z + math.log(2 * math.pi) / 2
    rest = np.log([1, 2, 6]) - formula - 1 / (12 * z) + 1 / (360 * z**3)
    fitted = np.linalg.solve(z[:, None] ** -np.array([5, 7, 9]), rest)
    return [1 / 12, -1 / 360, *fitted.tolist()]


class _Hat(NamedTuple):
    """k = floor((2 a/(1/2 - |u|) + b) u + mean + shift), for u uniform about 0."""

    a: Array
    b: Array
    mean: Array
    shift: float

    def proposal(self, die: Die, attempt: Array) -> tuple[Array, Array]:
        """k, and a uniform height under the hat there."""
        throw = die.throw(attempt)
        from_the_edge, uniform = throw.uniforms()
        edge = from_the_edge / 2
        u = jnp.where(throw.first & 1 == 0, 0.5 - edge, edge - 0.5)
        # The whole part is added last, lest a large one round the fraction.
        whole = jnp.floor(self.mean)
        rest = (2 * self.a / edge + self.b) * u + (self.mean - whole + self.shift)
        return whole + jnp.floor(rest), uniform / (self.a / edge**2 + self.b)


class _Search(NamedTuple):
    k: Array
    at: Array  # P(k)
    beyond: Array  # P(more than k)


def _by_inversion(
    die: Die, log_of_none: Array, ratio: Callable[[Array], Array]
) -> Array:
    """From log P(0) and P(k)/P(k - 1). Small uniforms give the large numbers."""
    uniform = die.throw().uniform()
    some = -jnp.expm1(log_of_none)
    least = _NEGLIGIBLE * float(np.finfo(some.dtype).eps) * some

    def is_further(search: _Search) -> Array:
        return uniform < search.beyond

    def step(search: _Search) -> _Search:
        at = search.at * ratio(search.k + 1)
        moves = is_further(search) & (at > least)
        k = jnp.where(moves, search.k + 1, search.k)
        return _Search(k, at, jnp.where(moves, search.beyond - at, 0))

    start = _Search(jnp.zeros_like(some), jnp.exp(log_of_none), some)
    return lax.while_loop(lambda search: is_further(search).any(), step, start).k
