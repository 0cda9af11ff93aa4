"""The invasion rate: the top Lyapunov exponent of the linearised infected states.

Each path is run by Euler at a step h and at h/2 on the same noise. Twice the second rate less the first
cancels the bias of order h. For rates of size r, what is left is about 1.25 r^3 h^2 (the next term in
the mean of log(1 + sqrt(r h) Z)/h), and h is chosen to keep that below `BIAS`.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import on_host
from jaxdelay.core.loop import State
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.model import Model, derive
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.linearised import PRIME, linearise
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.statistics import INVASION, Statistic
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.run import probes
from jaxdelay.run.resolve import MAX_STEPS, Run

BIAS = 0.001
_STRIDE = 256  # steps between renormalisations


@dataclass(frozen=True)
class _Renormalising:
    """Makes the kernel's watcher: at each stop it scales the perturbation and its past back to size 1."""

    infected: tuple[str, ...]

    def __call__(self, memory: Memory, statistics: tuple[Statistic, ...]) -> "_Growth":
        return _Growth(memory, statistics[0].name, self.infected)


class _Growth(NamedTuple):
    memory: Memory
    name: str
    infected: tuple[str, ...]

    def start(self, state: State) -> Array:
        return jnp.zeros(self.memory.shape, self.memory.plan.dtype)

    def after_step(self, tally: Array, state: State) -> Array:
        return tally

    def after_block(self, tally: Array) -> Array:
        return tally

    def at_stop(
        self, state: State, tally: Array
    ) -> tuple[State, Array, dict[str, Array]]:
        moved = [
            getattr(signal, "perturbed", False) for signal in self.memory.eq.signals
        ]
        size = functools.reduce(
            jnp.maximum, [jnp.abs(state.x[name]) for name in self.infected]
        )
        for ring in (
            ring for ring, on in zip(state.record.rings, moved, strict=True) if on
        ):
            size = lax.scan(
                lambda size, row: (jnp.maximum(size, jnp.abs(row)), None), size, ring
            )[0]
        rings = tuple(
            ring / size if on else ring
            for ring, on in zip(state.record.rings, moved, strict=True)
        )
        sums = {
            name: jax.tree.map(lambda value: value / size, own)
            if name.endswith(PRIME)
            else own
            for name, own in state.record.sums.items()
        }
        x = state.x | {name: state.x[name] / size for name in self.infected}
        return (
            state._replace(x=x, record=Record(rings, sums)),
            tally + jnp.log(size),
            {},
        )

    def finish(self, state: State, tally: Array, steps: Array) -> dict[str, Array]:
        return {self.name: tally / (steps * self.memory.plan.dt)}


@dataclass(frozen=True)
class _Rates:
    """The sizes of the linearised rates along a rough, noise-free, disease-free path.

    Gives the infected states' largest rate late in the run, and all states' at any time.
    """

    eq: Equations
    infected: tuple[str, ...]

    def __call__(self, t_end: Array, p: Any) -> tuple[Array, Array]:
        eq, count = self.eq, 61
        sick = np.array([state in self.infected for state in eq.states])

        def vectors(t: Array, now: Array, before: Array) -> Any:
            x, old = (dict(zip(eq.states, v, strict=True)) for v in (now, before))
            drift, diffusion = probes.Coefficients(eq)(t, x, old, p)
            rows = [
                [column.get(s, 0.0) for s in eq.states]
                for column in (drift, *diffusion.values())
            ]
            return jnp.array(rows, now.dtype)

        def step(x: Array, t: Array) -> tuple[Array, Array]:
            now, before = (
                jnp.nan_to_num(j, posinf=0, neginf=0)
                for j in jax.jacfwd(vectors, (1, 2))(t, x, x)
            )
            size = jnp.abs(now) + jnp.abs(before)
            matrix = size[0] + jnp.einsum("kij,kjl->il", size[1:], size[1:])
            decay = jnp.maximum(-jnp.diagonal(now[0]), 0) + count / t_end
            change = jnp.where(sick, 0, vectors(t, x, x)[0] / decay)
            return x + change, jnp.stack(
                [_radius(matrix * sick * sick[:, None]), _radius(matrix)]
            )

        start = eq.at_zero(0 * t_end, p)
        x = jnp.where(
            sick, 0, jnp.array([start[state] for state in eq.states], t_end.dtype)
        )
        rates = lax.scan(step, x, jnp.linspace(0, t_end, count))[1]
        return rates[count // 2 :, 0].max(), rates[:, 1].max()


def _radius(matrix: Array) -> Array:
    """The spectral radius of a nonnegative matrix, which unlike a norm ignores the states' units."""
    log = jnp.zeros((), matrix.dtype)
    for power in range(7):
        size = matrix.max() + 1e-30
        log, matrix = log + jnp.log(size) / 2**power, (matrix / size) @ (matrix / size)
    return jnp.exp(log)


class Step(NamedTuple):
    size: float
    rate: float  # the largest rate of the infected states

    def bias(self, size: float) -> float:
        return 1.25 * self.rate**3 * size**2


def safe_step(model: Model, t_end: float, values: dict[str, np.ndarray]) -> Step:
    rates = on_host(
        _Rates(model._equations, model.infected), t_end, {**model.parameters, **values}
    )
    own, every = (
        max(float(np.max(rate, where=np.isfinite(rate), initial=0)), 1 / t_end)
        for rate in rates
    )
    return Step(min(math.sqrt(BIAS / 1.25 / own**3), 0.03 / own, 0.2 / every), own)


def why_no_invasion_rate(model: Model) -> str | None:
    """The infected states must stay at zero once they are there."""
    if not model.infected:
        return 'the model names no infected states. Add, at the top of the file: infected = ["I"]'
    eq, p = model._equations, dict(model.parameters)
    level = np.array([0, 1e-12, 1e-18])[:, None]
    x = {
        s: v * level if s in model.infected else v
        for s, v in probes.random_states(eq, p, 1).items()
    }
    drift, diffusion = on_host(
        probes.Coefficients(eq), np.linspace(0, 400, probes.SAMPLES), x, x, p
    )
    for state in model.infected:
        for value in (
            drift[state],
            *(column[state] for column in diffusion.values() if state in column),
        ):
            if (np.abs(value[0]) > 0).any():
                return f"{state} does not stay at zero without infection, so there is no disease-free process"
            if np.abs(value[2]).max() > 1e-5 * np.abs(value[1]).max():
                warn(
                    f"d{state} has a term like sqrt({state}), with no linearisation; the invasion rate omits it"
                )
    return None


def invasion_passes(
    run: Run, design: Design, name: str, settings: dict[str, Any]
) -> tuple[Pass, Pass]:
    """The runs at h and h/2. Without a burn_in, the first half of the run is left out."""
    if reason := why_no_invasion_rate(run.model):
        raise JaxdelayError(f"no invasion rate: {reason}")
    split = math.ceil(
        run.dt / safe_step(run.model, run.t_end, design.probe()).size - 1e-9
    )
    if 2 * split * run.steps > MAX_STEPS:
        raise JaxdelayError(
            f"an unbiased invasion rate needs dt = {run.dt / split:.3g} here; shorten t_end"
        )
    model = derive(run.model)
    model._equations = linearise(model._equations, model.infected)
    run, passes = (
        replace(run, model=model, scheme="euler", burn=run.burn or run.steps // 2),
        [],
    )
    statistics, settings = (
        (Statistic(name, INVASION, None),),
        settings | {"watcher": _Renormalising(model.infected)},
    )
    for factor, refine in ((split, 2), (2 * split, 1)):
        stride = _STRIDE * factor // split
        passes.append(
            Pass.of(
                run.finer(factor),
                statistics,
                design.spread(),
                stride,
                refine=refine,
                **settings,
            )
        )
    return passes[0], passes[1]
