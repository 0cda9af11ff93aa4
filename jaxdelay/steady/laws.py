"""Finding the linear totals that a model conserves.

A law is a vector w such that w.f = 0 in every constant state, and w.f is a sum of terms
that each look at one time. Then w.x, plus what is in transit through the delays, never
changes. Laws are the null space of samples of f.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Floats, Function, Mask, Tree, Values
from jaxdelay.core import frozen
from jaxdelay.core.equations import Equations
from jaxdelay.steady.scales import sample_states
from jaxdelay.steady.system import (
    Flows,
    System,
    by_name,
    flows_given_reads,
    read_vector,
)

# A law may miss by this share of the flows, as when a kernel's far tail is cut off.
_LEAK = 1e-7
_SPARE_SAMPLES = 16  # beyond two for each state
_BALANCING_ROUNDS = 8
_TIMES = (1e-3, 1e4)  # the range of the samples
_TINY, _NOTHING = 1e-9, 1e-30  # shares of a state


class Laws(NamedTuple):
    """The laws of each point. A matrix has a row for each state; unused rows are 0."""

    all: Floats  # (point, law, state)
    instant: Floats  # those with nothing in transit
    leak: Floats  # (point,): the share of the flows by which they miss

    @property
    def number(self) -> Floats:
        counts: Floats = self.all.any(2).sum(1)
        return counts

    @property
    def has_transit(self) -> bool:
        return bool((self.number > self.instant.any(2).sum(1)).any())


def find_laws(
    system: System,
    scale: Floats,
    among: Mask,
    zero: Mask | None = None,
    with_noise: bool = False,
) -> Laws:
    """The laws `among` some states, while the `zero` states stay at 0.

    With `with_noise`, the noise must keep them too.
    """
    points, states = scale.shape
    count = 2 * states + _SPARE_SAMPLES
    sampled = system.repeated(count)
    a, b, c, d = (_samples(scale, count, seed, zero) for seed in range(4))
    t = np.tile(np.geomspace(*_TIMES, count), points)
    rest, shifted = sampled.flows(a, t=t), sampled.flows(a, t=t, recent=b)
    # A drift that cancels at rest, as x - x(t - 1) does, shows its size off rest.
    size = rest.turnover + np.abs(shifted.drift)

    conditions = [_Condition(rest.drift, size)]
    if system.eq.reads and system.reads_time:
        # A forced flow leaves a delay at another time, so its law fails at rest.
        empty = sampled.flows(_NOTHING * a, t=t)
        conditions = [
            _Condition(*sampled.evaluate(_lasting_change, t, a, b)),
            _Condition(empty.drift, empty.turnover + _TINY * size),
        ]
    if with_noise:
        kicks = _by_noise(system, shifted.noise)
        conditions += [_Condition(kick, np.abs(kick)) for kick in kicks]
    if not system.eq.reads:
        laws, leak = _null_space(conditions, points, among)
        return Laws(laws, laws, leak)

    seam = _seams(system.delays(scale), count)
    pasts = (a, b), (a, c), (d, c), (d, b)
    corners = [sampled.flows(new, t=t, older=old, seam=seam) for new, old in pasts]
    conditions.append(_second_difference(corners))
    laws, leak = _null_space(conditions, points, among)
    if not laws.any():
        return Laws(laws, laws, leak)
    # A law with nothing in transit holds after any past at all.
    conditions += [_Condition(f.drift, size + f.turnover) for f in (shifted, *corners)]
    instant, _ = _null_space(conditions, points, among)
    return Laws(laws, instant, leak)


class _Condition(NamedTuple):
    """Samples that every law must annul, over (sample, state)."""

    values: Floats
    sizes: Floats  # against which a value is small


def _second_difference(corners: list[Flows]) -> _Condition:
    """In the newer and the older values. It vanishes for a sum of one term in each."""
    first, second, third, fourth = (corner.drift for corner in corners)
    turnover = np.sum([corner.turnover for corner in corners], 0)
    return _Condition(first - second + third - fourth, turnover)


def _lasting_change(eq: Equations, p: Values, t: Array, x: Array, usual: Array) -> Tree:
    """All the drift, now and after each delay, that comes of being x at t alone."""

    def at_t(signal: Function) -> Function:
        return lambda _, states, p: signal(t, states, p)

    def reads(before: Array) -> Array:
        stopped = [replace(r, signals=tuple(map(at_t, r.signals))) for r in eq.reads]
        old, now = by_name(eq, before), by_name(eq, usual)
        past = frozen.reads_along(
            replace(eq, reads=tuple(stopped)), t, now, p, lambda *_: old
        )
        return read_vector(eq, past)

    usual_reads = reads(usual)

    def change(delay: Array, now: Array, past: Array) -> tuple[Array, Array]:
        new = flows_given_reads(eq, p, t + delay, now, past)
        old = flows_given_reads(eq, p, t + delay, usual, usual_reads)
        return new.drift - old.drift, new.turnover + old.turnover

    limits = [[bound(t, by_name(eq, usual), p) for bound in r.bounds] for r in eq.reads]
    delays = jnp.array([sum(pair) / len(pair) for pair in limits], float)
    one_read_each = jnp.where(jnp.eye(len(eq.reads), dtype=bool), reads(x), usual_reads)
    later = jax.vmap(change, (0, None, 0))(delays, usual, one_read_each)
    at_once = change(jnp.zeros(()), x, usual_reads)
    return at_once[0] + later[0].sum(0), at_once[1] + later[1].sum(0)


def _seams(delays: Floats, count: int) -> Floats:
    """Lags at which a past may change: just beyond each delay, and evenly between."""
    evenly = delays.max(1, keepdims=True) * np.linspace(0, 1, count, endpoint=False)
    at_delays = delays[:, np.arange(count) // 2 % delays.shape[1]]
    return np.where(np.arange(count) % 2, evenly, at_delays).ravel()


def _samples(scale: Floats, count: int, seed: int, zero: Mask | None) -> Floats:
    """In some samples most states are tiny, so that slow flows stand out."""
    x = sample_states(scale, count, seed)
    tiny = np.random.default_rng(0).random(x.shape[1:]) < 0.5
    tiny[::2] = False
    x = np.where(tiny, _TINY * x, x).reshape(-1, scale.shape[1])
    return x if zero is None else np.where(zero, 0, x)


def _by_noise(system: System, entries: Floats) -> list[Floats]:
    """A random mixture of the noises' columns, which every law must annul."""
    states, noises = system.eq.states, system.eq.noises
    mixture = np.random.default_rng(0).uniform(1, 2, (len(entries), len(noises)))
    kicks = np.zeros((len(entries), len(states)))
    for index, (noise, state) in enumerate(system.noise_entries):
        kicks[:, states.index(state)] += (
            mixture[:, noises.index(noise)] * entries[:, index]
        )
    return [kicks] if noises else []


def _null_space(
    conditions: list[_Condition], points: int, among: Mask
) -> tuple[Floats, Floats]:
    """The vectors that annul every sample, each of which comes with its size."""
    states = len(among)
    values, sizes = (
        np.concatenate([part.reshape(points, -1, states) for part in parts], 1)[
            ..., among
        ]
        for parts in zip(*conditions, strict=True)
    )
    defined = (np.isfinite(values) & np.isfinite(sizes)).all(2, keepdims=True)
    values, sizes = np.where(defined, values, 0), np.where(defined, sizes, 0)
    unit = _units(sizes)
    largest = (sizes / unit).max(2, keepdims=True, initial=0)
    balanced = values / unit / np.where(largest > 0, largest, 1)
    _, singular, vectors = np.linalg.svd(balanced, full_matrices=False)
    holds = (singular < _LEAK * np.sqrt(values.shape[1])) & defined.any(1)
    vectors = np.where(holds[..., None] & (np.abs(vectors) > 1e-13), vectors, 0)
    laws = np.zeros((points, states, states))
    laws[:, : among.sum(), among] = vectors / unit
    return laws, np.where(holds, singular, 0).max(1, initial=0)


def _units(sizes: Floats) -> Floats:
    """A unit for each state's flows: the geometric mean, with samples balanced too."""
    present = sizes > 0
    logs = np.log(np.where(present, sizes, 1))

    def mean(values: Floats, axis: int) -> Floats:
        total = np.sum(values, axis, where=present, keepdims=True)
        result: Floats = total / np.maximum(present.sum(axis, keepdims=True), 1)
        return result

    by_state = mean(logs, 1)
    for _ in range(_BALANCING_ROUNDS):
        by_state = mean(logs - mean(logs - by_state, 2), 1)
    return np.exp(by_state)
