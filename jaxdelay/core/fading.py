"""The integral of a signal against an Erlang kernel, at a fixed cost per step.

The two or three lags at each end of the window are weighed one by one. The lags between
have the weights H(i) exp(b - a i), where i counts from the first of them and H is a
polynomial of degree k. Their sum follows from the k + 1 moments

    M_m = sum over i of i^m exp(-a i) signal(i),

of each of three blocks, which are those of `windows.Sums`. A value leaves the window
with its block and is never subtracted, so the sum stays accurate through any decay.

If the kernel grows with the lag, a block's moments are kept divided by the exponential
at its oldest value. No factor is then larger than the largest weight.
"""

import functools
import math
import operator
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import kernels, ring
from jaxdelay.core.erlang_weights import ErlangWeights, Polynomial, exp_where, shifted
from jaxdelay.core.windows import Signal

Moments: TypeAlias = tuple[Array, ...]  # of a block, about its newest value

# Below this rate a step's factor is kept as its difference from 1.
_SLOW_RATE = 0.5


class FadingSums(NamedTuple):
    """The sum over the inner lags. Every field is linear in the signal.

    Those lags are at least 2, so the blocks can run one step ahead of the record.
    """

    start: Moments  # of the block that is filling
    previous: Moments  # of the block before
    end: Moments  # of the newest values of that block, one more at each step
    ends: Array  # a ring of what `end` will add, once its block is the oldest
    written: Array  # the sum at the last step that was written
    ahead: Array  # the sum at the step after it


class _Factor(NamedTuple):
    """exp(-rate) in two parts, lest its rounding build up over thousands of steps."""

    whole: Array
    rest: Array

    @classmethod
    def of(cls, rate: Array) -> "_Factor":
        is_slow = rate < _SLOW_RATE
        whole = jnp.where(is_slow, 1, jnp.exp(-rate))
        return cls(whole, jnp.where(is_slow, jnp.expm1(-rate), 0))

    def times(self, value: Array) -> Array:
        return self.whole * value + self.rest * value


class Fading:
    """One such integral. Build it outside the loop."""

    def __init__(self, weights: ErlangWeights) -> None:
        self.weights = weights
        near, far = weights.near.whole, weights.far.whole
        cells = far - near
        # Of the cells - 2 inner lags, the blocks hold 2 length + 1, or one, or none.
        self._length = jnp.maximum((cells - 3) >> 1, 1)
        self._first_lag = near + 2
        self._oldest_lag = far + 1
        self._polynomial, exponent = weights.inner(self._first_lag)

        # The largest exponential by which each block's moments are multiplied.
        decay, growth = weights.decay, weights.growth
        length = self._length.astype(weights.dtype)
        of_start = exponent + growth * (length - 1)
        of_previous = exponent - decay + growth * (2 * length - 1)
        of_end = exponent - decay * (length + 1) + growth * 2 * length
        self._start_size = exp_where(cells >= 3, of_start)
        self._previous_size = exp_where(cells >= 5, of_previous)
        self._end_size = exp_where(cells >= 5, of_end)
        self._decay, self._growth = _Factor.of(decay), _Factor.of(growth)

        one_is_left_over = (cells >= 4) & (cells & 1 == 0)
        out_of_range = kernels.nan_if_out_of_range(weights.near, weights.far)
        self._outer = [
            (near, weights.total(near) + out_of_range),
            (near + 1, weights.total(near + 1)),
        ]
        for lag, counts in [
            (jnp.maximum(far - 1, near), one_is_left_over),
            (far, cells >= 2),
            (far + 1, cells >= 1),
        ]:
            self._outer.append((lag, jnp.where(counts, weights.total(lag), 0)))

    def total(self, sums: FadingSums, signal: Signal, written: bool) -> Array:
        """The integral at the last step that was written, or else at the next."""
        total = sums.written if written else sums.ahead
        for lag, weight in self._outer:
            total = total + weight * signal(lag)
        return total

    def write(self, sums: FadingSums, values: Array, n: Array) -> FadingSums:
        """Take in step n, which the signal's ring `values` already holds."""
        return self._slide(sums, lambda lag: ring.read(values, n, lag - 1), n + 1)

    def catch_up(self, values: Array, n: Array) -> FadingSums:
        """The sums for a ring that holds the steps before n."""

        def step(sums: FadingSums, ago: Array) -> tuple[FadingSums, None]:
            def signal(lag: Array) -> Array:
                return ring.read(values, n, jnp.minimum(lag + ago, self._oldest_lag))

            return self._slide(sums, signal, n - ago), None

        newest = ring.read(values, n, self._oldest_lag)
        zero = jnp.zeros_like(newest * self._start_size * self._polynomial[0])
        moments = (zero,) * len(self._polynomial)
        ends = jnp.zeros_like(zero, shape=(len(values), *zero.shape))
        empty = FadingSums(moments, moments, moments, ends, zero, zero)
        steps_ago = jnp.arange(len(values) - 1, -1, -1, dtype=jnp.int32)
        return lax.scan(step, empty, steps_ago)[0]

    def _slide(self, sums: FadingSums, signal: Signal, n: Array) -> FadingSums:
        """Move the blocks on to step n, which is at least minus the ring's length."""
        weights, length = self.weights, self._length
        phase = n % length
        is_new = phase == 0
        decayed, grown = self._falls(phase)
        yet_to_decay, yet_to_grow = self._falls(length - 1 - phase)

        def inner(age: Array) -> Array:
            return signal(jnp.minimum(self._first_lag + age, self._oldest_lag))

        def unless_new(moments: Moments) -> Moments:
            return tuple(jnp.where(is_new, 0, moment) for moment in moments)

        def weighed(moments: Moments, age: Array) -> Array:
            return _dot(shifted(self._polynomial, weights.in_units(age)), moments)

        pairs = zip(sums.start, sums.previous, strict=True)
        previous = tuple(jnp.where(is_new, filled, old) for filled, old in pairs)
        mass, *higher = map(self._decay.times, self._aged(unless_new(sums.start)))
        start = (mass + grown * inner(jnp.int32(0)), *higher)

        added, age = decayed * inner(2 * phase + 1), weights.in_units(phase)
        end = tuple(
            self._growth.times(moment) + age**power * added
            for power, moment in enumerate(unless_new(sums.end))
        )
        # These values will be the last in the window, at the ages up to 2 length.
        later = self._end_size * yet_to_decay * weighed(end, 2 * length - phase)
        row = n + len(sums.ends)
        ends = ring.write(sums.ends, row, later)

        of_start = self._start_size * yet_to_grow * _dot(self._polynomial, start)
        size = self._previous_size * decayed * yet_to_grow
        of_previous = size * weighed(previous, phase + 1)
        ahead = of_start + of_previous + ring.read(ends, row, 2 * phase + 1)
        return FadingSums(start, previous, end, ends, sums.ahead, ahead)

    def _falls(self, steps: Array) -> tuple[Array, Array]:
        """exp(-decay steps) and exp(-growth steps), one of which is 1."""
        weights = self.weights
        fall = jnp.exp(-(weights.decay + weights.growth) * steps.astype(weights.dtype))
        return jnp.where(weights.grows, 1, fall), jnp.where(weights.grows, fall, 1)

    def _aged(self, moments: Moments) -> Moments:
        """The moments with i + 1 in the place of each i^m, by the binomial theorem."""
        unit = self.weights.unit
        aged = []
        for m, moment in enumerate(moments):
            lower = [math.comb(m, j) * unit ** (m - j) * moments[j] for j in range(m)]
            aged.append(functools.reduce(operator.add, [*lower, moment]))
        return tuple(aged)


def _dot(polynomial: Polynomial, moments: Moments) -> Array:
    terms = (a * b for a, b in zip(polynomial, moments, strict=True))
    total: Array = functools.reduce(operator.add, terms)
    return total
