"""Questions about a model, answered by evaluating it at sample states."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction, on_host, takes_numpy
from jaxdelay.arrays.types import Value, Values
from jaxdelay.core import frozen
from jaxdelay.core.equations import Equations
from jaxdelay.core.uses import Input, union

SAMPLES = 200
_DECADES = 4  # below the size of the start, over which the samples are spread
_LATEST = 400  # the samples' times run from 0 to this
_ROUNDING = 1e-12  # of a drift's largest size
_COMMUTES = 1e-4  # the relative difference of two noises' brackets

Parameters = Mapping[str, Value]


@dataclass(frozen=True)
class Coefficients(NumPyFunction):
    """The drift and the diffusion at (t, x), after a past that stayed at `before`."""

    eq: Equations

    def __call__(
        self, t: Value, x: Values, before: Values, p: Values
    ) -> frozen.Coefficients:
        return frozen.along(self.eq, t, x, p, lambda lag: before)

    @property
    def takes_numpy(self) -> bool:
        return takes_numpy(self.eq.drift) and not self.eq.integrals


def start(eq: Equations, p: Parameters) -> dict[str, float]:
    """The state at t = 0."""
    return {v.name: float(on_host(v.at_zero, 0.0, dict(p))) for v in eq.variables}


def typical_level(eq: Equations, p: Parameters) -> float:
    """The size of the largest state at the start, or 1 if all are 0."""
    return max(map(abs, start(eq, p).values())) or 1.0


def random_states(eq: Equations, p: Parameters, seed: int) -> Values:
    """Positive states, spread over some decades below the size of the start."""
    level, rng = typical_level(eq, p), np.random.default_rng(seed)
    return {
        state: level * 10 ** rng.uniform(-_DECADES, 0, SAMPLES) for state in eq.states
    }


def orthant_exits(eq: Equations, p: Parameters) -> dict[str, str]:
    """The states that the true solution can take below zero, by "drift" or "noise"."""
    # On face number i, which is the first axis, state number i is 0.
    faces = np.eye(len(eq.states), dtype=bool)[:, :, None]
    inside = random_states(eq, p, 1)
    x = {
        s: np.where(face, 0, inside[s])
        for s, face in zip(eq.states, faces, strict=True)
    }
    times, before = np.linspace(0, _LATEST, SAMPLES), random_states(eq, p, 2)
    drift, diffusion = on_host(Coefficients(eq), times, x, before, dict(p))
    exits = {}
    for face, state in enumerate(eq.states):
        size = np.max(np.nan_to_num(np.abs(drift[state]), posinf=0))
        noises = [
            column[state][face] for column in diffusion.values() if state in column
        ]
        if np.any(drift[state][face] < -_ROUNDING * size):
            exits[state] = "drift"
        elif np.any(np.abs(noises) > 0):
            exits[state] = "noise"
    return exits


def noise_commutes(eq: Equations, p: Parameters) -> bool:
    """Whether (g_j . grad) g_k = (g_k . grad) g_j for every pair of noises."""
    columns = eq.structure.diffusion
    uses = {noise: eq.expand(union(columns[noise].values())) for noise in columns}
    one_moves_another = any(
        Input("x", state) in uses[k]
        for j, k in itertools.permutations(columns, 2)
        for state in columns[j]
    )
    if not one_moves_another:
        return True
    pairs = on_host(_Brackets(eq), random_states(eq, p, 1), dict(p))
    return all(np.allclose(a, b, _COMMUTES, 0, equal_nan=True) for a, b in pairs)


@dataclass(frozen=True)
class _Brackets:
    """Both sides of that equation, for each pair of noises and each state."""

    eq: Equations

    def __call__(self, x: Values, p: Values) -> list[tuple[Value, Value]]:
        def full_columns(y: Values) -> dict[str, Values]:
            g = Coefficients(self.eq)(jnp.ones(()), y, x, p).diffusion
            return {j: {s: g[j].get(s, 0) + jnp.zeros_like(x[s]) for s in x} for j in g}

        g = full_columns(x)
        along = {j: jax.jvp(full_columns, (x,), (g[j],))[1] for j in g}
        pairs = itertools.combinations(g, 2)
        return [(along[j][k][s], along[k][j][s]) for j, k in pairs for s in x]
