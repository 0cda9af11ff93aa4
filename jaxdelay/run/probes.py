"""Questions about a model, answered by evaluating it at sample states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.core.equations import Equations
from jaxdelay.core.frozen import along
from jaxdelay.core.lanes import on_host

SAMPLES = 200
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Coefficients:
    """The drift and the diffusion at (t, x), after a past that stayed at `before`."""

    eq: Equations

    def __call__(self, t: Any, x: Any, before: Any, p: Any) -> Any:
        return along(self.eq, t, x, p, lambda _: before)

    @property
    def takes_numpy(self) -> bool:
        return hasattr(self.eq.drift, "takes_numpy") and all(
            read.is_lag for read in self.eq.reads
        )


def start(eq: Equations, p: Values) -> dict[str, float]:
    functions = zip(eq.states, eq.history, eq.initial, strict=True)
    return {
        state: float(on_host(initial or history, 0.0, dict(p)))
        for state, history, initial in functions
    }


def typical_level(eq: Equations, p: Values) -> float:
    """The size of the largest state at the start, or 1 if all are 0."""
    return max(map(abs, start(eq, p).values())) or 1.0


def random_states(eq: Equations, p: Values, seed: int) -> dict[str, np.ndarray]:
    """Positive states spread over the four decades below the size of the start."""
    scale, rng = typical_level(eq, p), np.random.default_rng(seed)
    return {state: scale * 10 ** rng.uniform(-4, 0, SAMPLES) for state in eq.states}


def orthant_exits(eq: Equations, p: Values) -> dict[str, str]:
    """The states that the true solution can take below zero, each with the cause: "drift" or "noise"."""
    faces = np.eye(len(eq.states), dtype=bool)[:, :, None]
    x = {
        state: np.where(face, 0, v)
        for face, (state, v) in zip(faces, random_states(eq, p, 1).items(), strict=True)
    }
    drift, diffusion = on_host(
        Coefficients(eq),
        np.linspace(0, 400, SAMPLES),
        x,
        random_states(eq, p, 2),
        dict(p),
    )
    exits = {}
    for face, state in enumerate(eq.states):
        if (
            drift[state][face]
            < -1e-12 * np.max(np.nan_to_num(np.abs(drift[state]), posinf=0))
        ).any():
            exits[state] = "drift"
        elif any(
            (np.abs(column[state][face]) > 0).any()
            for column in diffusion.values()
            if state in column
        ):
            exits[state] = "noise"
    return exits


@dataclass(frozen=True)
class _Brackets:
    """For each pair of noises and each state: (g_j . grad) g_k and (g_k . grad) g_j."""

    eq: Equations

    def __call__(self, x: Any, p: Any) -> Any:
        def columns(y: Any) -> Any:
            g = Coefficients(self.eq)(jnp.ones(()), y, x, p)[1]
            return {
                noise: {s: column.get(s, 0) + jnp.zeros_like(x[s]) for s in x}
                for noise, column in g.items()
            }

        slopes = {
            noise: jax.jvp(columns, (x,), (column,))[1]
            for noise, column in columns(x).items()
        }
        return [
            (slopes[j][k][s], slopes[k][j][s])
            for j in slopes
            for k in slopes
            if j < k
            for s in x
        ]


def noise_commutes(eq: Equations, p: Values) -> bool:
    columns = eq.structure.diffusion
    used = {
        k: eq.expand(frozenset().union(*column.values()))
        for k, column in columns.items()
    }
    if not any(
        ("x", s) in used[k]
        for j in columns
        for k in columns
        if j != k
        for s in columns[j]
    ):
        return True
    pairs = on_host(_Brackets(eq), random_states(eq, p, 1), dict(p))
    return all(np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True) for a, b in pairs)
