"""Equilibria of the noise-free system, by Newton's method from many starts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.core import compiler
from jaxdelay.core.equations import Equations
from jaxdelay.core.frozen import along, quadrature
from jaxdelay.core.lanes import on_host
from jaxdelay.core.model import Model
from jaxdelay.run import probes

_STARTS = 128


class Equilibrium(NamedTuple):
    x: np.ndarray
    disease_free: bool
    neutral: int  # characteristic roots at 0, from conserved quantities or a family of equilibria
    isolated: bool  # among the states with the same conserved quantities


@dataclass(frozen=True)
class _Residual:
    """The drift at rest, then the change in each conserved quantity; and the Jacobian of both.

    A law w with w.f = 0 at rest conserves w.x plus what is on its way through the delays. That part
    changes by minus the integral of w.f along any path, so take one that jumps from the history to x.
    """

    eq: Equations

    def __call__(
        self, points: Array, p: Any, laws: Array, times: Array, weights: Array
    ) -> tuple[Array, Array]:
        eq = self.eq

        def drift(x: Array, since: Any) -> Array:
            now = dict(zip(eq.states, x, strict=True))

            def earlier(lag: Array) -> Any:
                if since is None:
                    return now
                history = eq.before(jnp.minimum(since - lag, 0), p)
                return {
                    state: jnp.where(lag <= since, now[state], history[state])
                    for state in now
                }

            values = along(eq, jnp.zeros(()), now, p, earlier)[0]
            return jnp.array([values[state] for state in eq.states], x.dtype)

        def residual(x: Array) -> Array:
            if not len(laws):
                return drift(x, None)
            start = jnp.array(list(eq.at_zero(jnp.zeros(()), p).values()), x.dtype)
            released = weights @ jax.vmap(drift, (None, 0))(x, times)
            return jnp.concatenate([drift(x, None), laws @ (x - start - released)])

        return jax.vmap(lambda x: (residual(x), jax.jacfwd(residual)(x)))(points)


def delays_at(model: Model, x: np.ndarray) -> list[float]:
    """Every delay and limit of integration, at a state."""
    eq, state = model._equations, dict(zip(model.states, x, strict=True))
    return [
        float(on_host(bound, 0.0, state, dict(model.parameters)))
        for read in eq.reads
        for bound in read.bounds
    ]


def _laws(model: Model) -> np.ndarray:
    eq, p = model._equations, dict(model.parameters)
    x = probes.random_states(eq, p, 1)
    drift = on_host(probes.Coefficients(eq), 0.0, x, x, p)[0]
    samples = np.array([drift[state] for state in eq.states])
    samples = samples[:, np.isfinite(samples).all(0)]
    vectors, sizes, _ = np.linalg.svd(
        samples / (np.abs(samples).max(0, initial=0) + 1e-300)
    )
    return vectors.T[(sizes > 1e-11 * sizes.max(initial=0)).sum() :]


def find_equilibria(model: Model) -> list[Equilibrium]:
    """Disease-free ones first. Of a family, only the member nearest the start is kept."""
    eq, p = (
        model._equations,
        {name: np.asarray(value) for name, value in model.parameters.items()},
    )
    start = np.array(list(probes.start(eq, p).values()))
    scale, sick = (
        np.abs(start).max() or 1.0,
        np.array([state in model.infected for state in eq.states]),
    )
    rng, size = np.random.default_rng(0), (_STARTS, len(start))
    x = scale * 10 ** (rng.uniform(-2, 3, (_STARTS, 1)) + rng.uniform(-2, 0, size))
    x *= 1 if eq.nonnegative else rng.choice([-1, 1], size)
    x[:2], x[2] = start, 0
    fixed = sick & (np.arange(_STARTS) % 4 == 0)[:, None]
    x[fixed] = 0
    laws, (nodes, weights) = _laws(model), quadrature(4)
    edges = np.unique([0, *delays_at(model, start)])[:, None]
    grid = (
        (edges[:-1] + np.diff(edges, axis=0) * nodes).ravel(),
        (np.diff(edges, axis=0) * weights).ravel(),
    )

    def evaluate(x: np.ndarray) -> list[np.ndarray]:
        with compiler.precision("float64"):
            return [
                np.array(value)
                for value in compiler.run(_Residual(eq), x, p, laws, *grid, whole=False)
            ]

    with np.errstate(all="ignore"):
        for _ in range(150):
            value, slope = evaluate(x)
            sound = np.isfinite(value).all(1) & np.isfinite(slope).all((1, 2))
            value[~sound], slope[~sound] = 0, 0
            step = (
                -(np.linalg.pinv(slope * ~fixed[:, None], 1e-13) @ value[..., None])[
                    ..., 0
                ]
                * ~fixed
            )
            step /= np.maximum(np.abs(step).max(1) / (3 * np.abs(x).max(1) + scale), 1)[
                :, None
            ]
            x = np.maximum(x + step, x / 10) if eq.nonnegative else x + step
    reach = np.abs(x).max(1, keepdims=True) + 1e-6 * scale
    settled = (np.abs(step) <= 1e-8 * reach).all(1) & (
        np.abs(value) <= 1e-9 * np.abs(slope).sum(2) * reach + 1e-300
    ).all(1)
    x[np.abs(x) < 1e-12 * reach] = 0
    found: list[Equilibrium] = []
    for index in sorted(
        np.flatnonzero(sound & settled), key=lambda i: np.abs(x[i] - start).sum()
    ):
        free, isolated = (
            bool(sick.any() and not x[index, sick].any()),
            _nullity(slope[index]) == 0,
        )
        same = [np.allclose(x[index], old.x, 1e-6, 1e-9 * scale) for old in found]
        family = [
            not isolated and not old.isolated and old.disease_free == free
            for old in found
        ]
        if not any(same) and not any(family):
            found.append(
                Equilibrium(
                    x[index], free, _nullity(slope[index, : len(start)]), isolated
                )
            )
    return sorted(found, key=lambda one: (not one.disease_free, one.x.tolist()))


def _nullity(matrix: np.ndarray) -> int:
    sizes = np.linalg.svd(matrix, compute_uv=False)
    return int((sizes <= 1e-10 * sizes.max()).sum())
