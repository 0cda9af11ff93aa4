"""The rightmost characteristic roots at an equilibrium.

The past is a polynomial through Chebyshev points, which turns the linearised delay equation into a
matrix whose eigenvalues converge spectrally to the roots (the method of Breda, Maset and Vermiglio).
Only eigenvalues on which two degrees agree are taken as roots.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.analysis.equilibria import Equilibrium, delays_at
from jaxdelay.core import compiler
from jaxdelay.core.equations import Equations
from jaxdelay.core.frozen import along
from jaxdelay.core.model import Model
from jaxdelay.errors import warn

_DEGREES = (24, 36, 54, 80, 120, 180, 256)
_MAX_SIZE = 2000


@dataclass(frozen=True)
class _Response:
    """The drift's derivative by the present state, and by each Chebyshev coefficient of the past."""

    eq: Equations

    def __call__(self, x: Array, p: Any, span: Array) -> tuple[Array, Array]:
        eq = self.eq

        def drift(now: Array, series: Array) -> Array:
            def earlier(lag: Array) -> Any:
                angle = jnp.arccos(
                    jnp.clip(1 - 2 * lax.stop_gradient(lag) / span, -1, 1)
                )
                return dict(
                    zip(
                        eq.states,
                        x + jnp.cos(jnp.arange(len(series)) * angle) @ series,
                        strict=True,
                    )
                )

            values = along(
                eq, jnp.zeros(()), dict(zip(eq.states, now, strict=True)), p, earlier
            )[0]
            return jnp.array([values[state] for state in eq.states], x.dtype)

        return jax.jacfwd(drift, (0, 1))(x, jnp.zeros((_DEGREES[-1] + 1, len(x))))


def _eigenvalues(
    now: np.ndarray, past: np.ndarray, span: float, degree: int
) -> np.ndarray:
    """Only the states that are read from the past get nodes there."""
    chebyshev, count = np.polynomial.chebyshev, len(now)
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    slope = (
        chebyshev.chebvander(nodes, degree - 1)
        @ chebyshev.chebder(to_series)
        * 2
        / span
    )
    remembered = np.flatnonzero(np.abs(past).sum((0, 1)))
    matrix = np.zeros((count + degree * len(remembered),) * 2)
    matrix[:count, :count] = now
    for place, state in enumerate(remembered):
        own = np.r_[state, count + degree * place + np.arange(degree)]
        matrix[:count, own] += past[:, : degree + 1, state] @ to_series
        matrix[np.ix_(own[1:], own)] = slope[1:]
    return np.linalg.eigvals(matrix)


def rightmost_roots(model: Model, at: Equilibrium, count: int = 5) -> list[complex]:
    """Up to `count`, from the right, with one of each conjugate pair and without the neutral ones at 0."""
    span, p = (
        max(delays_at(model, at.x), default=0) or 1.0,
        {k: np.asarray(v) for k, v in model.parameters.items()},
    )
    with compiler.precision("float64"):
        now, past = map(
            np.asarray,
            compiler.run(
                _Response(model._equations), at.x, p, np.asarray(span), whole=False
            ),
        )
    if not (np.isfinite(now).all() and np.isfinite(past).all()):
        warn(
            "the drift has no derivative at an equilibrium, so its stability is left open"
        )
        return []
    remembered = np.count_nonzero(np.abs(past).sum((0, 1)))
    # The rightmost roots oscillate no faster than the rates allow, and the degree must resolve that.
    fastest = (
        np.abs(np.linalg.eigvals(now).imag).max()
        + np.abs(np.linalg.eigvals(np.abs(past).max(1))).max()
    )
    old, roots = _eigenvalues(now, past, span, _DEGREES[0]), np.zeros(0, complex)
    for degree in _DEGREES[1:]:
        new = _eigenvalues(now, past, span, degree)
        agreed = np.abs(new[:, None] - old).min(1) <= 1e-5 * (np.abs(new) + 1 / span)
        roots, old = new[agreed], new
        if (len(roots) > at.neutral and degree > fastest * span) or len(roots) == len(
            new
        ):
            break
        if degree == _DEGREES[-1] or 1.5 * degree * remembered > _MAX_SIZE:
            warn(
                f"the delay ({span:g}) is long for these rates, so a root further right may have been missed"
            )
            break
    roots = roots[np.argsort(np.abs(roots))][at.neutral :]
    return sorted(
        (complex(root) for root in roots if root.imag >= 0), key=lambda root: -root.real
    )[:count]
