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


def random_states(eq: Equations, p: Values, seed: int) -> dict[str, np.ndarray]:
    """Positive states spread over the four decades below the size of the start."""
    scale, rng = (
        max(map(abs, start(eq, p).values())) or 1.0,
        np.random.default_rng(seed),
    )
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


def depends_on_time(eq: Equations, p: Values) -> bool:
    """Whether the drift does at these parameters, so that a seasonal term of amplitude 0 does not count."""
    if any(("t", "") in uses for uses in eq.structure.bounds.values()):
        return True
    if ("t", "") not in eq.expand(frozenset().union(*eq.structure.drift.values())):
        return False
    x, times = (
        random_states(eq, p, 1),
        np.outer([0, 1], np.geomspace(1e-3, 1e6, SAMPLES)),
    )
    drift = on_host(Coefficients(eq), times, x, x, dict(p))[0]
    return not all(
        np.array_equal(values[0], values[1], equal_nan=True)
        for values in drift.values()
    )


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


def stalled(eq: Equations, x: Values, p: Values, dt: float, t_end: float) -> list[str]:
    """The states whose steps are near float32's resolution, though they have a long way to go."""
    nudges = 1 + 1e-3 * np.eye(len(eq.states) + 1)[1:]
    moved = {
        state: x[state] * nudge for state, nudge in zip(eq.states, nudges, strict=True)
    }
    drift, diffusion = on_host(Coefficients(eq), 0.0, moved, moved, dict(p))
    found = []
    for index, state in enumerate(eq.states, 1):
        size, speed = abs(x[state]), abs(drift[state][0])
        kick = (
            sum(
                abs(column[state][0])
                for column in diffusion.values()
                if state in column
            )
            * dt**0.5
        )
        if size > 0 and max(speed * dt, kick) < 4 * np.finfo(np.float32).eps * size:
            relaxation = abs(drift[state][index] - drift[state][0]) / (1e-3 * size)
            if (
                speed / max(relaxation, 1 / t_end) > 1e-4 * size
                and relaxation * dt < 1e-3
            ):
                found.append(state)
    return found
