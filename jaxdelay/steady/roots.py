"""The rightmost characteristic roots at a state of rest.

The past is a polynomial through Chebyshev points, which turns the linearised delay
equation into a matrix whose eigenvalues converge spectrally to the roots (the method
of Breda, Maset and Vermiglio). Only those on which two degrees agree are taken.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Complexes, Floats, Indices, Mask, Values
from jaxdelay.core import frozen
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations
from jaxdelay.steady.scales import block, radius
from jaxdelay.steady.system import System, by_name, read_vector

_DEGREES = (24, 36, 54, 80, 120, 180, 256)
_LEAST_DEGREE = 12
_LARGEST_MATRIX = 2000
AGREEMENT = 1e-5  # relative, between two degrees


class Spectrum(NamedTuple):
    roots: list[complex]  # from the right, with one of each conjugate pair
    complete: bool  # whether no root further right can have been missed
    rate: float  # the size of the system's rates, against which a root is small


class Rough(NamedTuple):
    roots: Complexes  # from the right, with both of each conjugate pair
    rate: float
    complete: bool


class _Linear(NamedTuple):
    """x' = present x + the sum over k of past[:, k] times the past's kth term."""

    present: Floats  # (state, state)
    past: Floats  # (state, Chebyshev coefficient, state)
    span: float  # the longest delay, or 0 if the past does not matter
    renewed: Mask  # the states whose row is 0 = ..., and not x' = ...


def spectrum(system: System, x: Floats, among: Mask, neutral: int = 0) -> Spectrum:
    """The roots of some states at one point x, but for the `neutral` ones nearest 0."""
    linear, rate = _linearised(system, x, among)
    if linear is None:
        return Spectrum([], False, rate)
    if not linear.span:
        roots = _roots_of(linear.present, linear.renewed)
        return Spectrum(_from_the_right(roots, neutral), True, rate)
    roots, complete = _converged(linear, neutral, rate)
    return Spectrum(_from_the_right(roots, neutral), complete, rate)


def rough_roots(system: System, x: Floats, among: Mask, neutral: int = 0) -> Rough:
    """At one degree, which resolves all that are near the axis or right of it."""
    linear, rate = _linearised(system, x, among)
    if linear is None:
        return Rough(np.zeros(0, complex), rate, False)
    complete = True
    if linear.span:
        fastest = _fastest(linear)
        wanted = _LEAST_DEGREE + 4 * math.ceil(min(fastest * linear.span, 1e3) / 4)
        most = min(_DEGREES[-1], _LARGEST_MATRIX // max(_remembered(linear).size, 1))
        roots, complete = _eigenvalues(linear, min(wanted, most)), wanted <= most
        # Beyond what the degree resolves lie eigenvalues that are no roots.
        roots = roots[np.abs(roots.imag) * linear.span <= 1.25 * min(wanted, most)]
    else:
        roots = _roots_of(linear.present, linear.renewed)
    roots = roots[np.argsort(np.abs(roots))][neutral:]
    return Rough(roots[np.argsort(-roots.real, kind="stable")], rate, complete)


def _linearised(system: System, x: Floats, among: Mask) -> tuple[_Linear | None, float]:
    """None if a slope is not finite. It comes with the size of the rates."""
    slopes = system.slopes(x[None])
    rate = float(radius(block(slopes.size[0], among)))
    renewed = system.mask(system.eq.renewed)[among]
    span = float(system.delays(x[None]).max())
    if not np.isfinite(block(slopes.size[0], among)).all():
        return None, rate
    if span == 0 or not block(slopes.by_past_size[0], among).any():
        return _Linear(block(slopes.at_rest[0], among), np.zeros(0), 0, renewed), rate
    reads = system.evaluate(_reads_by_series, x[None], np.array([span]), piece=1)[0]
    past = np.tensordot(slopes.by_reads[0][among], reads[..., among], 1)
    if not np.isfinite(past).all():
        return None, rate
    return _Linear(block(slopes.by_present[0], among), past, span, renewed), rate


def _remembered(linear: _Linear) -> Indices:
    return np.flatnonzero(np.abs(linear.past).sum((0, 1)))


def _fastest(linear: _Linear) -> float:
    """The rightmost roots oscillate no faster than this."""
    of_present = np.abs(np.linalg.eigvals(linear.present).imag).max()
    return float(of_present + radius(np.abs(linear.past).max(1)))


def _from_the_right(roots: Complexes, neutral: int) -> list[complex]:
    rest = roots[np.argsort(np.abs(roots))][neutral:]
    upper = [complex(root) for root in rest if root.imag >= 0]
    return sorted(upper, key=lambda root: -root.real)


def _converged(linear: _Linear, neutral: int, rate: float) -> tuple[Complexes, bool]:
    """Raise the degree until it resolves the rightmost roots."""
    remembered, fastest = len(_remembered(linear)), _fastest(linear)
    old = _eigenvalues(linear, _DEGREES[0])
    for degree in _DEGREES[1:]:
        new = _eigenvalues(linear, degree)
        size = np.abs(new) + 1 / linear.span
        agreed = np.abs(new[:, None] - old).min(1) <= AGREEMENT * size
        old = new
        if agreed.sum() > neutral and degree > fastest * linear.span:
            leading = _from_the_right(new[agreed], neutral)[0].real
            # An eigenvalue that two degrees dispute may still be near a true root.
            disputed = ~agreed & (new.real > leading) & (np.abs(new) < 2 * rate)
            if not disputed.any():
                return new[agreed], True
        if 1.5 * degree * remembered > _LARGEST_MATRIX:
            break
    return new[agreed], False


def _eigenvalues(linear: _Linear, degree: int) -> Complexes:
    """Only the states that are read from the past get nodes there."""
    chebyshev, count = np.polynomial.chebyshev, len(linear.present)
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    derivative = chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(to_series)
    remembered = _remembered(linear)
    matrix = np.zeros((count + degree * len(remembered),) * 2)
    matrix[:count, :count] = linear.present
    for place, state in enumerate(remembered):
        earlier = count + degree * place + np.arange(degree)
        columns = np.r_[state, earlier]
        matrix[:count, columns] += linear.past[:, : degree + 1, state] @ to_series
        matrix[np.ix_(earlier, columns)] = derivative[1:] * 2 / linear.span
    return _roots_of(matrix, np.pad(linear.renewed, (0, len(matrix) - count)))


def _roots_of(matrix: Floats, renewed: Mask) -> Complexes:
    """The eigenvalues, once the renewed states are solved for and put in the rest."""
    if renewed.any():
        solved = np.linalg.solve(block(matrix, renewed), matrix[renewed][:, ~renewed])
        matrix = block(matrix, ~renewed) - matrix[~renewed][:, renewed] @ solved
    return np.linalg.eigvals(matrix).astype(complex)


def _reads_by_series(eq: Equations, p: Values, x: Array, span: Array) -> Array:
    """The derivative of each read by each Chebyshev coefficient of the past."""

    def reads(series: Array) -> Array:
        def earlier(read: Read, lag: Array) -> Values:
            angle = jnp.arccos(jnp.clip(1 - 2 * lax.stop_gradient(lag) / span, -1, 1))
            return by_name(eq, x + jnp.cos(jnp.arange(len(series)) * angle) @ series)

        past = frozen.reads_along(eq, jnp.zeros(()), by_name(eq, x), p, earlier)
        return read_vector(eq, past)

    slopes: Array = jax.jacrev(reads)(jnp.zeros((_DEGREES[-1] + 1, len(x))))
    return slopes
