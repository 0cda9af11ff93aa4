"""What the equations do in time, with the state held still."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction, on_host
from jaxdelay.arrays.types import Floats, Indices, Shape, Tree, Value, Values
from jaxdelay.core import frozen
from jaxdelay.core.equations import Equations
from jaxdelay.run import edges
from jaxdelay.run.resolve import Run
from jaxdelay.steady.system import System

_SAMPLES = 2**15  # among all the points
_PIECE = 2048
# Divisors of dt that keep it a round number.
_DIVISORS = [round(m * 10**power) for power in range(9) for m in (2, 4, 5, 10)]


@dataclass(frozen=True)
class InTime(NumPyFunction):
    """The drifts, noises and recorded signals, as a list, at a made-up state.

    An array counts as a weighted mean of its elements.
    """

    eq: Equations

    def __call__(self, t: Value, level: Value, p: Values) -> list[Value]:
        eq = self.eq
        x = {state: level * (1 + 1 / (3 + i)) for i, state in enumerate(eq.states)}
        past = {read.name: level * (1 - 1 / (5 + i)) for i, read in enumerate(eq.reads)}
        if eq.has_arrays:
            x = {state: value * _uneven(eq.shapes[state]) for state, value in x.items()}
            past = {
                k: v * _uneven(eq.structure.read_shapes[k]) for k, v in past.items()
            }
        drift, diffusion = frozen.coefficients(eq, t, x, past, p)
        noises = [
            column[s] for _, column in sorted(diffusion.items()) for s in sorted(column)
        ]
        signals = [signal(t, x, p) for signal in eq.signals]
        shapes = dict(zip(eq.signals, eq.structure.signal_shapes, strict=True))
        inside = [
            read.integrand(
                level, t, x, [level * _uneven(shapes[f]) for f in read.signals], past, p
            )
            for read in eq.reads
            if read.integrand
        ]
        if eq.renewal:
            drift |= eq.renewal(t, x, past, p)
        values = [*(drift[state] for state in eq.states), *noises, *signals, *inside]
        if not eq.has_arrays:
            return values
        return [jnp.mean(value * _uneven(np.shape(value))) for value in values]

    @property
    def takes_numpy(self) -> bool:
        return self.eq.takes_numpy

    @property
    def places(self) -> list[str]:
        """What each of the values is."""
        eq, columns = self.eq, sorted(self.eq.structure.diffusion.items())
        owners = [next(r for r in eq.reads if f in r.signals) for f in eq.signals]
        return [
            *(f"d{state}" for state in eq.states),
            *(
                f"the noise of {state}"
                for _, column in columns
                for state in sorted(column)
            ),
            *(read.name for read in owners),
            *(read.name for read in eq.reads if read.integrand),
        ]


def _uneven(shape: Shape) -> Value:
    """Factors near 1 that differ, so that elements neither cancel nor stay equal."""
    return 1 + 1 / (7 + np.arange(math.prod(shape)).reshape(shape)) if shape else 1


class Case(NamedTuple):
    """One point of a design."""

    function: InTime
    p: dict[str, float]
    level: float

    def at(self, times: Floats) -> Floats:
        """Over (value, time). Padding to a power of 2 leaves few shapes to compile."""
        padded = np.resize(times, 2 ** max(math.ceil(math.log2(len(times))), 10))
        values = on_host(self.function, padded, self.level, self.p)
        return np.array(values)[:, : len(times)]


class Span(NamedTuple):
    """A stretch of time, in one of the values of `InTime`."""

    place: str
    start: float
    end: float


def _branches(eq: Equations, p: Values, t: Value, level: Value) -> Tree:
    """The labels of the branches that depend on t and not on the state."""
    labels, operands = edges.branches_taken(InTime(eq), t, level, p)
    _, others = edges.branches_taken(InTime(eq), t, 1.7 * level, p)
    return labels * (operands == others)


def landmarks_of(system: System, run: Run, level: float) -> list[Floats]:
    """For each point, the times at which the equations change their form."""
    points = len(system.p)
    if not _has_branches(system.eq):
        return [np.zeros(0)] * points

    def labels(times: Floats, point: Indices) -> Floats:
        levels = np.full(len(times), level)
        found = system.take(point).evaluate(_branches, times, levels, piece=_PIECE)
        defined: Floats = np.nan_to_num(found)
        return defined

    count = max(min(16 * run.steps, _SAMPLES // points), 64)
    return edges.find_edges(labels, np.linspace(0, run.t_end, count + 1), points)


@functools.lru_cache(maxsize=128)
def _has_branches(eq: Equations) -> bool:
    with np.errstate(over="ignore"):
        closed = jax.make_jaxpr(InTime(eq))(1.0, 1.0, dict.fromkeys(eq.parameters, 1.0))
    return edges.has_branches(closed.jaxpr)


def finer_steps(dt: float) -> list[float]:
    return [dt / divisor for divisor in _DIVISORS]


def advise(dt: float | None) -> str:
    return f"Use dt = {dt:.12g}" if dt else "Widen it, or use precision float64"
