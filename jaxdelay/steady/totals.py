"""Conserved totals, which count what is on its way through the delays.

A law is a vector w such that w.f = 0 in every constant state, and w.f is a sum of terms
that each look at one time. Then w.x plus what is in transit never changes. The part in
transit changes by minus the integral of w.f along any path between two pasts.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.core import frozen, quadrature
from jaxdelay.core.delays import Function, Read
from jaxdelay.core.equations import Equations
from jaxdelay.core.types import Floats, Indices, Mask, Tree, Values
from jaxdelay.steady.scales import finite, sample_states
from jaxdelay.steady.system import System, by_name, flows_given_reads, read_vector

# A law may miss by this share of the flows, as when a kernel's far tail is cut off.
_LEAK = 1e-7
_SPARE_SAMPLES = 16  # beyond two for each state
_PANELS_BETWEEN_DELAYS = 4
_PANELS_OF_A_KERNEL = 12  # on each side of the jump
_BALANCING_ROUNDS = 8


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
    t = np.tile(np.geomspace(1e-3, 1e4, count), points)
    rest, shifted = sampled.flows(a, t=t), sampled.flows(a, t=t, recent=b)
    # A drift that cancels at rest, as x - x(t - 1) does, shows its size off rest.
    size = rest.turnover + np.abs(shifted.drift)
    always = [(rest.drift, size)]
    if with_noise:
        always += [(kick, np.abs(kick)) for kick in _by_noise(system, shifted.noise)]
    separable, corners = [], []
    if system.eq.reads:
        seam = _seams(system.delays(scale), count)
        # A second difference in the newer and the older values vanishes for a sum.
        corners = [
            sampled.flows(new, t=t, older=old, seam=seam)
            for new, old in ((a, b), (a, c), (d, c), (d, b))
        ]
        drifts = [corner.drift for corner in corners]
        mixed = drifts[0] - drifts[1] + drifts[2] - drifts[3]
        separable = [(mixed, np.sum([corner.turnover for corner in corners], 0))]
        if system.reads_time:
            # A forced flow leaves a delay at another time, so its law fails at rest.
            change, turnover = sampled.evaluate(_lasting_change, t, a, b)
            empty = sampled.flows(1e-30 * a, t=t)
            always[:1] = [
                (change, turnover),
                (empty.drift, empty.turnover + 1e-9 * size),
            ]
    laws, leak = _null_space([*always, *separable], points, among)
    if not (system.eq.reads and laws.any()):
        return Laws(laws, laws, leak)
    off_rest = [(flows.drift, size + flows.turnover) for flows in (shifted, *corners)]
    instant, _ = _null_space([*always, *separable, *off_rest], points, among)
    return Laws(laws, instant, leak)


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
    x = np.where(tiny, 1e-9 * x, x).reshape(-1, scale.shape[1])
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
    conditions: list[tuple[Floats, Floats]], points: int, among: Mask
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


class Totals(NamedTuple):
    """The constraint that constant states have the totals of a start."""

    laws: Laws
    start: Floats  # (point, state)
    zero: Mask  # the states whose history counts as 0

    def take(self, points: Indices) -> "Totals":
        if len(self.start) == 1:
            return self
        laws = Laws(*(part[points] for part in self.laws))
        return Totals(laws, self.start[points], self.zero)

    def excess(self, system: System, x: Floats) -> tuple[Floats, Floats]:
        """By how much each total at x exceeds the start's, and the slope of that."""
        laws = self.laws.all
        change, slope = x - self.start, np.eye(x.shape[1])
        if self.laws.has_transit:
            arrived, arrived_slope = released(system, x, self.zero)
            change, slope = change - arrived, slope - arrived_slope
        slopes = np.broadcast_to(laws @ slope, (*x.shape, x.shape[1]))
        return np.matvec(laws, change), slopes


def released(system: System, x: Floats, zero: Mask) -> tuple[Floats, Floats]:
    """The integral of f along a path that jumps from the history to x, and its slope.

    Only its products with laws have a meaning. The history of `zero` states is 0.
    """
    edges = np.sort(system.delays(x), 1)
    edges = edges[:, np.append(True, np.diff(edges).any(0))]
    rule, widths = quadrature.gauss(_PANELS_BETWEEN_DELAYS), np.diff(edges)[..., None]
    since = (edges[:, :-1, None] + widths * rule.nodes).reshape(len(x), -1)
    weights = (widths * rule.weights).reshape(len(x), -1)
    count = since.shape[1]
    if count == 0:
        return np.zeros_like(x), np.zeros((*x.shape, x.shape[1]))
    repeated = np.repeat(x, count, 0)
    kept = np.broadcast_to(~zero, repeated.shape)
    drift, slope = system.repeated(count).evaluate(
        _after_a_jump, since.ravel(), repeated, kept
    )
    drift = finite(drift).reshape(*since.shape, -1)
    slope = finite(slope).reshape(*drift.shape, -1)
    return np.einsum("pn,pni->pi", weights, drift), np.einsum(
        "pn,pnij->pij", weights, slope
    )


def _after_a_jump(
    eq: Equations, p: Values, since: Array, x: Array, kept: Array
) -> Tree:
    """The drift so long after the state has jumped from the history to x."""
    rule = quadrature.graded(_PANELS_OF_A_KERNEL)

    def drift(now: Array) -> tuple[Array, Array]:
        def earlier(read: Read, lag: Array) -> Values:
            history = eq.before(jnp.minimum(since - lag, 0), p)
            before = kept * jnp.array([history[state] for state in eq.states], float)
            return by_name(eq, jnp.where(lag <= since, now, before))

        past = frozen.reads_along(eq, since, by_name(eq, now), p, earlier, rule, since)
        value = flows_given_reads(eq, p, since, now, read_vector(eq, past)).drift
        return value, value

    slope, value = jax.jacfwd(drift, has_aux=True)(x)
    return value, slope
