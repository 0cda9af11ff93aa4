"""Questions about a model, answered by evaluating it at sample states."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction, on_host
from jaxdelay.arrays.types import Floats, Value, Values
from jaxdelay.core import frozen, quadrature
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.equations import Equations
from jaxdelay.core.uses import Input, union

_SAMPLES, _FEWEST_SAMPLES = 200, 2
_SAMPLED_NUMBERS = 40_000  # so a large model gets fewer samples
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
        def earlier(read: Read, lag: Value) -> Values:
            return before

        rule = quadrature.gauss(2) if self.eq.has_arrays else None  # a rough one
        past = frozen.reads_along(self.eq, t, x, p, earlier, rule, is_at_rest=True)
        return frozen.coefficients(self.eq, t, x, past, p)

    @property
    def takes_numpy(self) -> bool:
        return self.eq.takes_numpy and not self.eq.integrals


class Moves(NamedTuple):
    """By state, with its shape."""

    drift: Values
    noise: Values  # the sum of the sizes of its noises' factors


@dataclass(frozen=True)
class MovesAt(NumPyFunction):
    """Those at (t, x), after a past that stayed at `before`."""

    eq: Equations

    def __call__(self, t: Value, x: Values, before: Values, p: Values) -> Moves:
        eq = self.eq
        drift, diffusion = Coefficients(eq)(t, x, before, p)
        moves = Moves({s: drift[s] + 0 * x[s] for s in x}, {s: 0 * x[s] for s in x})
        for noise, column in diffusion.items():
            for state, g in column.items():
                size = eq.wire(noise, state, g, 0).summed(abs(g))
                moves.noise[state] = moves.noise[state] + size
        return moves

    @property
    def takes_numpy(self) -> bool:
        return Coefficients(self.eq).takes_numpy


def start(eq: Equations, p: Parameters) -> Values:
    """The state at t = 0. Parameters that are vectors give it an axis of lanes."""
    x: Values = on_host(frozen.Start(eq), 0.0, dict(p))
    return {
        state: x[state] if x[state].ndim else float(x[state]) for state in eq.states
    }


def typical_level(eq: Equations, p: Parameters) -> float:
    """The size of the largest state at the start, or 1 if all are 0."""
    return max(float(np.abs(value).max()) for value in start(eq, p).values()) or 1.0


def sample_count(eq: Equations) -> int:
    return min(max(_SAMPLED_NUMBERS // eq.size, _FEWEST_SAMPLES), _SAMPLES)


def random_states(eq: Equations, p: Parameters, seed: int) -> Values:
    """Positive states, spread over some decades below the size of the start."""
    level, rng = typical_level(eq, p), np.random.default_rng(seed)
    return {
        state: level * 10 ** rng.uniform(-_DECADES, 0, (*shape, sample_count(eq)))
        for state, shape in eq.shapes.items()
    }


def orthant_exits(eq: Equations, p: Parameters) -> dict[str, str]:
    """The states that the true solution can take below zero, by "drift" or "noise"."""
    # The lanes are (face, sample). On face number i, state number i is 0, or a random
    # half of its elements are.
    rng, states = np.random.default_rng(0), eq.kept_positive
    x = {s: value[..., None, :] for s, value in random_states(eq, p, 1).items()}
    for state, is_its_face in zip(states, np.eye(len(states), dtype=bool), strict=True):
        is_chosen = rng.random(x[state].shape) < (0.5 if eq.axes[state] else 1)
        x[state] = np.where(is_its_face[:, None] & is_chosen, 0, x[state])
    before = {s: value[..., None, :] for s, value in random_states(eq, p, 2).items()}
    times = np.linspace(0, _LATEST, sample_count(eq))
    drift, noise = on_host(MovesAt(eq), times, x, before, dict(p), lanes=2)

    exits = {}
    for state in states:
        size = np.max(np.nan_to_num(np.abs(drift[state]), posinf=0))
        if np.any((x[state] == 0) & (drift[state] < -_ROUNDING * size)):
            exits[state] = "drift"
        elif np.any((x[state] == 0) & (noise[state] > 0)):
            exits[state] = "noise"
    return exits


def noise_commutes(eq: Equations, p: Parameters) -> bool:
    """Whether (g_j . grad) g_k = (g_k . grad) g_j for every pair of noises."""
    columns = eq.structure.diffusion
    uses = {noise: eq.expand(union(columns[noise].values())) for noise in columns}
    pairs = [(j, j) for j in columns if eq.noise_axes(j)]
    pairs += itertools.permutations(columns, 2)
    if not any(Input("x", state) in uses[k] for j, k in pairs for state in columns[j]):
        return True
    sides = on_host(_Brackets(eq), random_states(eq, p, 1), dict(p), lanes=1)
    return all(np.allclose(a, b, _COMMUTES, 0, equal_nan=True) for a, b in sides)


@dataclass(frozen=True)
class _Brackets:
    """Both sides of that equation, for each pair of noises and each state.

    An array of noises counts as two, which are random mixtures of its elements.
    """

    eq: Equations

    def __call__(self, x: Values, p: Values) -> list[tuple[Value, Value]]:
        eq, mixtures = self.eq, self._mixtures()

        def full_columns(y: Values) -> list[Values]:
            g = Coefficients(eq)(jnp.ones(()), y, x, p).diffusion
            columns = [{s: jnp.zeros_like(x[s]) for s in x} for _ in mixtures]
            for column, (noise, dW) in zip(columns, mixtures, strict=True):
                for s, factor in g[noise].items():
                    column[s] += eq.wire(noise, s, factor, 0).kick(
                        factor, jnp.asarray(dW)
                    )
            return columns

        along = [jax.jvp(full_columns, (x,), (g,))[1] for g in full_columns(x)]
        pairs = itertools.combinations(range(len(mixtures)), 2)
        return [(along[j][k][s], along[k][j][s]) for j, k in pairs for s in x]

    def _mixtures(self) -> list[tuple[str, Floats]]:
        rng, mixtures = np.random.default_rng(0), []
        for noise in self.eq.noises:
            shape = shape_of(self.eq.noise_axes(noise))
            for _ in range(2 if shape else 1):
                mixtures.append((noise, rng.uniform(1, 2, shape)))
        return mixtures
