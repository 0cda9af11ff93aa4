"""A model's equations as functions of vectors, compiled for batches on the host."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.host import host, on_host
from jaxdelay.arrays.types import Floats, Mask, Tree, Value, Values
from jaxdelay.core import frozen
from jaxdelay.core.delays import Read
from jaxdelay.core.elements import is_written_out
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.event import EVERY, Event, Occasion
from jaxdelay.core.uses import TIME, names

# A compiled function takes a fixed number of points. Few serve most calls, and then
# compiling quickly is worth more than optimising. Only a long batch gets many.
JUST_ABOVE = 1e-80  # where slopes are taken at 0, in case of a kink there

_FEW, _MANY, _LONG_BATCH = 16, 128, 20_000
_NODES = 300  # what an integral costs, in points
_QUICK_COMPILE = {"xla_backend_optimization_level": 0}


class Flows(NamedTuple):
    """The equations at a state."""

    drift: Floats  # (point, state)
    turnover: Floats  # the sum of the sizes of the drift's terms
    noise: Floats  # (point, entry), in the order of `System.noise_entries`


class Slopes(NamedTuple):
    """The equations and their derivatives, at a state that has always been so."""

    drift: Floats  # (point, state)
    turnover: Floats
    noise: Floats  # (point, entry)
    by_present: Floats  # (point, state, state), with the past held fixed
    by_past: Floats  # the same, as all of the past moves together
    by_past_size: Floats  # the same, with no delay cancelling another
    by_reads: Floats  # (point, state, read)
    noise_size: Floats  # (point, entry, state): the size of the noise's slope

    @property
    def at_rest(self) -> Floats:
        """The Jacobian of the drift among constant states."""
        return self.by_present + self.by_past

    @property
    def size(self) -> Floats:
        return np.abs(self.by_present) + self.by_past_size


@dataclass(frozen=True)
class System:
    """Equations, with a row of parameters for each point or one row for all.

    A forced system may be averaged over `times`, with `weights` that sum to 1.
    """

    eq: Equations
    p: Floats
    times: tuple[float, ...] = (0.0,)
    weights: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, eq: Equations, p: Mapping[str, Value]) -> "System":
        """From parameters by name, each a number or a vector over the points."""
        columns = np.broadcast_arrays(np.zeros(1), *(p[name] for name in eq.parameters))
        return cls(eq, np.array(columns, float).T[:, 1:])

    @property
    def for_rests(self) -> "System":
        """The system in which to look for equilibria and totals."""
        return replace(self, eq=self.eq.same_rests) if self.eq.same_rests else self

    def take(self, points: Value) -> "System":
        """The system at some of its points."""
        return self if len(self.p) == 1 else replace(self, p=self.p[points])

    def repeated(self, count: int) -> "System":
        """The system with each point so many times in a row."""
        return self.take(np.repeat(np.arange(len(self.p)), count))

    def mask(self, states: tuple[str, ...]) -> Mask:
        return np.array([state in states for state in self.eq.states])

    @property
    def nonnegative(self) -> Mask:
        return self.mask(self.eq.nonnegative)

    @property
    def parameters(self) -> Values:
        return dict(zip(self.eq.parameters, self.p.T, strict=True))

    @property
    def noise_entries(self) -> list[tuple[str, str]]:
        """The pairs (noise, state) of the diffusion."""
        return _noise_entries(self.eq)

    @property
    def reads_time(self) -> bool:
        return TIME in self.eq.expand(self.eq.structure.coefficients)

    def start(self) -> Floats:
        """The state at t = 0."""
        zero, eq = np.zeros(len(self.p)), self.eq
        x = on_host(frozen.Start(eq), zero, self.parameters)
        return np.array([x[state] for state in eq.states]).T

    def delays(self, x: Floats) -> Floats:
        """Every delay and limit of integration, after a first column of zeros."""
        zero = np.zeros(len(x))
        states = dict(zip(self.eq.states, x.T, strict=True))
        bounds = [bound for read in self.eq.reads for bound in read.bounds]
        values = {f: on_host(f, zero, states, self.parameters) for f in set(bounds)}
        columns = [values[bound] for bound in bounds]
        return np.nan_to_num(np.array([zero, *columns]).T, posinf=0, neginf=0)

    def flows(
        self,
        x: Floats,
        *,
        t: Value = 0.0,
        recent: Floats | None = None,
        older: Floats | None = None,
        seam: Value = 0.0,
    ) -> Flows:
        """The equations at x, after `recent` back to the lag `seam` and `older` beyond.

        By default the state has always been x.
        """
        recent = x if recent is None else recent
        older = recent if older is None else older
        t, seam = np.broadcast_to(t, len(x)), np.broadcast_to(seam, len(x))
        flows: Flows = self.evaluate(_flows, t, x, recent, older, seam)
        return flows

    def slopes(self, x: Floats, t: Value = None) -> Slopes:
        """At the times t, or else averaged over the system's own."""
        if t is not None or len(self.times) == 1:
            t = np.broadcast_to(self.times[0] if t is None else t, len(x))
            slopes: Slopes = self.evaluate(_slopes, t, x)
            return slopes
        count = len(self.times)
        each = self.repeated(count).slopes(
            np.repeat(x, count, 0), np.tile(self.times, len(x))
        )
        by_point = (part.reshape(len(x), count, *part.shape[1:]) for part in each)
        return Slopes(*(np.average(part, 1, self.weights) for part in by_point))

    def evaluate(
        self, function: Callable[..., Tree], *batches: Floats, piece: int = 0
    ) -> Tree:
        """Map `function(eq, p, ...)`, which is written for one point, over batches."""
        count = len(batches[0])
        work = count * (1 if not self.eq.integrals else _NODES)
        piece = piece or (_MANY if work > _LONG_BATCH else _FEW)
        compiled = _compiled(function, self.eq, quick=piece != _MANY)
        arguments = [np.broadcast_to(self.p, (count, self.p.shape[1])), *batches]
        results = []
        with host():
            for first in range(0, count, piece):
                rows = np.minimum(np.arange(first, first + piece), count - 1)
                pieces = [np.asarray(batch[rows], float) for batch in arguments]
                results.append(jax.device_get(compiled(*pieces)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

    def upstream(self, states: Mask) -> Mask:
        """These states, and all those that their equations depend on."""
        reached, depends = states.copy(), self.dependence()
        for _ in self.eq.states:
            reached |= depends[reached].any(0)
        return reached

    def dependence(self) -> Mask:
        """Whether the equation of a row's state holds a column's, now or earlier."""
        structure, rows = self.eq.structure, []
        for state in self.eq.states:
            noise = [c[state] for c in structure.diffusion.values() if state in c]
            uses = self.eq.expand(structure.drift[state].union(*noise))
            rows.append(self.mask(names(uses, "x")))
        depends = np.array(rows)
        return depends & self._felt() if is_written_out(self.eq) else depends

    def _felt(self) -> Mask:
        """Whether a row's equation changes with a column's state, or takes its NaN.

        This tells apart the elements of an array, unless a switch may hide one.
        """
        count, structure = len(self.eq.states), self.eq.structure
        if self.eq.events or names(self.eq.expand(structure.switches), "x"):
            return np.ones((count, count), bool)
        x, each = (
            np.random.default_rng(0).uniform(1, 2, count),
            np.eye(count, dtype=bool),
        )
        trials = np.vstack([x, np.where(each, 2 * x, x), np.where(each, np.nan, x)])
        flows = self.take([0]).flows(trials)
        values = np.abs(flows.turnover)
        for entry, (_, state) in enumerate(self.noise_entries):
            values[:, self.eq.states.index(state)] += np.abs(flows.noise[:, entry])
        felt: Mask = (values[1:] != values[0]).reshape(2, count, count).any(0).T
        return felt


@functools.lru_cache(maxsize=128)
def _compiled(
    function: Callable[..., Tree], eq: Equations, quick: bool
) -> Callable[..., Tree]:
    def for_one_point(p: Array, *arguments: Array) -> Tree:
        return function(eq, dict(zip(eq.parameters, p, strict=True)), *arguments)

    return jax.jit(
        jax.vmap(for_one_point), compiler_options=_QUICK_COMPILE if quick else None
    )


def by_name(eq: Equations, x: Array) -> Values:
    return dict(zip(eq.states, x, strict=True))


def read_vector(eq: Equations, past: Values) -> Array:
    return jnp.array([past[read.name] for read in eq.reads], float)


def _noise_entries(eq: Equations) -> list[tuple[str, str]]:
    columns = eq.structure.diffusion
    return [(noise, state) for noise in columns for state in columns[noise]]


def flows_given_reads(
    eq: Equations, p: Values, t: Array, x: Array, reads: Array
) -> Tree:
    """`Flows` for one point."""
    now = by_name(eq, x)
    past = {read.name: value for read, value in zip(eq.reads, reads, strict=True)}
    terms = eq.terms(t, now, past, p)
    if eq.renewal:
        terms |= _relaxing(eq, eq.renewal(t, now, past, p), t, now, p)
    for event in eq.events:
        for state, more in _on_average(event, t, now, past, p).items():
            terms[state] = [*terms[state], *more]
    diffusion = eq.diffusion(t, now, past, p) if eq.diffusion else {}
    columns = (
        [sum(terms[state]) for state in eq.states],
        [sum(map(abs, terms[state])) for state in eq.states],
        [diffusion[noise][state] for noise, state in _noise_entries(eq)],
    )
    return Flows(*(jnp.array(column, float) for column in columns))  # type: ignore[arg-type]


def _on_average(
    event: Event, t: Array, x: Values, past: Values, p: Values
) -> dict[str, list[Value]]:
    """The drift that stands for a jump, or roughly for a regular event."""
    if event.mean_drift:
        drift = event.mean_drift(event.trigger(t, x, past, p), t, x, past, p)
        return {state: [term] for state, term in drift.items()}
    if event.kind != EVERY:
        return {}
    period, _ = event.trigger(t, x, past, p)
    new = event.changes(Occasion(), t, x, past, p)
    return {state: [(new[state] - x[state]) / period] for state in new}


def _relaxing(
    eq: Equations, renewed: Values, t: Array, x: Values, p: Values
) -> dict[str, list[Value]]:
    """J = F as the drift (F - J)/span, which has the same states of rest.

    Its rate is arbitrary, and `roots` takes it out again.
    """
    delays = [bound(t, x, p) for read in eq.reads for bound in read.bounds]
    span = jax.lax.stop_gradient(jnp.array([0.0, *delays]).max())
    span = jnp.where(span > 0, span, 1)
    return {name: [value / span, -x[name] / span] for name, value in renewed.items()}


def _flows(
    eq: Equations,
    p: Values,
    t: Array,
    x: Array,
    recent: Array,
    older: Array,
    seam: Array,
) -> Tree:
    def earlier(read: Read, lag: Array) -> Values:
        return by_name(eq, jnp.where(lag <= seam, recent, older))

    past = frozen.reads_along(eq, t, by_name(eq, x), p, earlier)
    return flows_given_reads(eq, p, t, x, read_vector(eq, past))


def _slopes(eq: Equations, p: Values, t: Array, x: Array) -> Tree:
    def reads(now: Array, before: Array) -> Array:
        old = by_name(eq, before)
        past = frozen.reads_along(eq, t, by_name(eq, now), p, lambda read, lag: old)
        return read_vector(eq, past)

    def flows(both: Array) -> Tree:
        result = flows_given_reads(eq, p, t, both[: len(x)], both[len(x) :])
        return (result.drift, result.noise), result

    reads_by_present, reads_by_past = jax.jacfwd(reads, (0, 1))(x, x)
    both = jnp.concatenate([x, reads(x, x)])
    (drift, noise), values = jax.jacfwd(flows, has_aux=True)(both)
    by_reads, noise_by_reads = drift[:, len(x) :], noise[:, len(x) :]
    reads_size = jnp.abs(reads_by_present) + jnp.abs(reads_by_past)
    return Slopes(
        *values,
        drift[:, : len(x)] + by_reads @ reads_by_present,
        by_reads @ reads_by_past,
        jnp.abs(by_reads) @ jnp.abs(reads_by_past),
        by_reads,
        jnp.abs(noise[:, : len(x)]) + jnp.abs(noise_by_reads) @ reads_size,
    )  # type: ignore[call-arg]
