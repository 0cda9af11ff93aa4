"""The weights of `kernels.weights` for an Erlang kernel, as formulas in the lag.

Lags are in steps, and cell j holds the lags from j to j + 1. Each weight is a
polynomial in the lag times an exponential, and all its terms have one sign.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core import erlang, quadrature
from jaxdelay.core.ring import Position

Polynomial: TypeAlias = tuple[Array, ...]  # its coefficients, from the constant upwards

# After falling by so many factors of e, a kernel of any power is below rounding.
_NEGLIGIBLE_FALL = 70.0
# Gauss's rule with these integrates such a fall to rounding.
_PANELS, _ORDER = 4, 16
# An infinite rate, as in exp(-s/0), is taken as this one, lest it meet a lag of 0.
_STEEPEST = 1e18


def shifted(polynomial: Polynomial, by: Array) -> Polynomial:
    """The coefficients of y -> polynomial(y + by), by Horner's scheme."""
    result = list(polynomial)
    for lowest in range(len(result) - 1):
        for power in reversed(range(lowest, len(result) - 1)):
            result[power] = result[power] + by * result[power + 1]
    return tuple(result)


def _value(polynomial: Polynomial, y: Array) -> Array:
    total = polynomial[-1]
    for coefficient in reversed(polynomial[:-1]):
        total = total * y + coefficient
    return total


def exp_where(counts: Array, exponent: Array) -> Array:
    """exp(exponent) or 0. One that does not count cannot put NaN into a derivative."""
    return jnp.where(counts, jnp.exp(jnp.where(counts, exponent, 0)), 0)


class _Span(NamedTuple):
    """The kernel's integrals over a part of cell j, against the hats of its two ends.

    Each is its polynomial at y = u(j + start) unit, times the kernel's exponential
    at j + peak.
    """

    newer: Polynomial
    older: Polynomial
    start: Array  # the place in the cell where the part begins
    peak: Array  # the place in the cell where the exponential is largest


class ErlangWeights:
    """A kernel scale (u unit)^power exp(offset - rate u), between fixed limits.

    u(j) is the lag j less the kernel's origin, which is at most the near limit.
    The rate is `decay` less `growth`, and one of those is 0. Exponentials are taken
    from their larger end, so that nothing overflows unless a weight does.
    """

    def __init__(
        self, kernel: Function, call: Function, dt: float, near: Position, far: Position
    ) -> None:
        """`call` applies a function of the parameters on every lane."""
        self.near, self.far = near, far
        self.dtype = near.part.dtype
        powers = []

        def numbers(p: Values) -> tuple[Value, erlang.Line, Value]:
            form, origin = erlang.form_of(kernel, p, self.dtype)
            powers.append(form.power)
            return form.scale, form.exponent or erlang.Line(0.0, 0.0), origin

        scale, exponent, origin = call(numbers)
        self._origin: Array = origin / dt
        self.power: int = powers[0]
        self.offset: Array = exponent.intercept
        self.rate = jnp.clip(-exponent.slope * dt, -_STEEPEST, _STEEPEST)
        self.grows = self.rate < 0
        self.decay = jnp.where(self.grows, 0, self.rate)
        self.growth = jnp.where(self.grows, -self.rate, 0)
        self._steepness = lax.stop_gradient(self.decay + self.growth)

        # In this unit the lags that matter are about 1, so their powers stay in range.
        one_in_the_window = 1 / (far.whole + 1).astype(self.dtype)
        self.unit = jnp.clip(self._steepness, one_in_the_window, 1)
        self._scale = scale * (dt / self.unit) ** self.power

        zero, one = jnp.zeros((), self.dtype), jnp.ones((), self.dtype)
        first_ends = jnp.where(near.whole == far.whole, far.part, one)
        self._first = self._span(near.part, first_ends)
        self._whole = self._span(zero, one)
        self._last = self._span(zero, far.part)

    def total(self, lag: Array) -> Array:
        """The integral over the window of the kernel times this lag's hat function."""
        span, size = self._cell(lag - 1)
        from_newer_cell = size * _value(span.older, self._y(lag - 1, span))
        return from_newer_cell + self.from_older_cell(lag)

    def from_older_cell(self, lag: Array) -> Array:
        """The part of `total` from lags beyond this one."""
        span, size = self._cell(lag)
        return size * _value(span.newer, self._y(lag, span))

    def inner(self, lag: Array) -> tuple[Polynomial, Array]:
        """H and b such that `total(lag + i)` is H(i unit) exp(b - rate i).

        That holds where both cells beside lag + i are whole.
        """
        newer_cell = self._whole.older
        older_cell = shifted(self._whole.newer, self.unit)
        hat = tuple(
            jnp.exp(-self.growth) * first + jnp.exp(-self.decay) * second
            for first, second in zip(newer_cell, older_cell, strict=True)
        )
        peak = self._from_origin(lag - 1) + 2 * self._whole.peak
        polynomial = shifted(hat, self._y(lag - 1, self._whole))
        return polynomial, self.offset - self.rate * peak

    def in_units(self, lag: Array) -> Array:
        return lag.astype(self.dtype) * self.unit

    def _from_origin(self, lag: Array) -> Array:
        return lag.astype(self.dtype) - self._origin

    def _y(self, cell: Array, span: _Span) -> Array:
        """Where a span begins. A cell beyond the window gets a harmless value."""
        within = jnp.minimum(cell, self.far.whole)
        return (self._from_origin(within) + span.start) * self.unit

    def _cell(self, cell: Array) -> tuple[_Span, Array]:
        """The part of a cell within the window, and its exponential, or else 0."""

        def choose(first: Array, whole: Array, last: Array) -> Array:
            later = jnp.where(cell == self.far.whole, last, whole)
            return jnp.where(cell == self.near.whole, first, later)

        span: _Span = jax.tree.map(choose, self._first, self._whole, self._last)
        inside = (cell >= self.near.whole) & (cell <= self.far.whole)
        exponent = self.offset - self.rate * (self._from_origin(cell) + span.peak)
        return span, exp_where(inside, exponent)

    def _span(self, start: Array, end: Array) -> _Span:
        """Integrate from the peak, to the other end or until nothing is left."""
        peak = jnp.where(self.grows, end, start)
        reach = _NEGLIGIBLE_FALL / jnp.maximum(self._steepness, 1)
        width = jnp.where(end - start > reach, reach, end - start)
        travel = jnp.where(self.grows, -width, width)

        def terms(node: Array, weight: Array) -> tuple[Polynomial, Polynomial]:
            place = peak + travel * node
            mass = self._scale * width * weight * jnp.exp(-self.rate * travel * node)
            beyond = ((peak - start) + travel * node) * self.unit
            # The binomial expansion of (y + beyond)^power.
            by_power = [
                math.comb(self.power, m) * mass * beyond ** (self.power - m)
                for m in range(self.power + 1)
            ]
            to_the_end = (1 - peak) - travel * node
            newer = tuple(term * to_the_end for term in by_power)
            return newer, tuple(term * place for term in by_power)

        def add(
            sums: tuple[Polynomial, Polynomial], point: tuple[Array, Array]
        ) -> tuple[tuple[Polynomial, Polynomial], None]:
            return jax.tree.map(jnp.add, sums, terms(*point)), None

        rule = quadrature.gauss(_PANELS, _ORDER)
        points = (
            jnp.asarray(rule.nodes, self.dtype),
            jnp.asarray(rule.weights, self.dtype),
        )
        zero = jnp.zeros_like(self._scale * width * self.rate)
        empty = (zero,) * (self.power + 1)
        newer, older = lax.scan(add, (empty, empty), points)[0]
        return _Span(newer, older, start, peak)
