"""The infected states linearised about the disease-free process, as equations for the same loop.

An infected state's name stands for its perturbation, and a read's name with a prime for the read's.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxdelay.core.delays import Constant, Function, Read
from jaxdelay.core.equations import Equations
from jaxdelay.core.tracing import names, vanishes

PRIME = "'"


def _split(x: Any, infected: tuple[str, ...]) -> tuple[Any, Any]:
    """The disease-free state, and the perturbation."""
    zero = {state: jnp.zeros_like(x[state], float) for state in infected}
    return {**x, **zero}, {state: x[state] + zero[state] for state in infected}


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda value: jnp.asarray(value, float), tree)


@dataclass(frozen=True)
class Signal:
    """A function of (t, x, p) on the disease-free process, or its perturbation."""

    function: Function
    infected: tuple[str, ...]
    perturbed: bool = False

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        free, change = _split(x, self.infected)
        if not self.perturbed:
            return self.function(t, free, p)
        zero = {state: free[state] for state in change}
        return jax.jvp(
            lambda y: _floats(self.function(t, free | y, p)), (zero,), (change,)
        )[1]


def _linear(
    function: Any, infected: tuple[str, ...], reads: Any, x: Any, past: Any, *more: Any
) -> Any:
    """function(x, past, *values) and its perturbation. Each of `more` is a pair (values, perturbations)."""
    free, change = _split(x, infected)
    zero = jnp.zeros((), float)
    base = {name: _floats(past.get(name, zero)) for name in reads}
    moved = {
        name: _floats(past[name + PRIME]) for name in reads if name + PRIME in past
    }

    def call(y: Any, part: Any, *values: Any) -> Any:
        return _floats(function(free | y, base | part, *values))

    primals = (
        {state: free[state] for state in change},
        {name: base[name] for name in moved},
    )
    return jax.jvp(
        call,
        (*primals, *[pair[0] for pair in more]),
        (change, moved, *[pair[1] for pair in more]),
    )


@dataclass(frozen=True)
class _Integrand:
    eq: Equations
    read: Read
    infected: tuple[str, ...]
    perturbed: bool

    def __call__(self, s: Any, t: Any, x: Any, then: Any, past: Any, p: Any) -> Any:
        count, integrand = len(self.read.signals), self.read.integrand
        assert integrand is not None
        pair = (then[:count], then[count:] if self.perturbed else then)
        lags = [read.name for read in self.eq.reads if read.is_lag]
        both = _linear(
            lambda y, old, own: integrand(s, t, y, own, old, p),
            self.infected,
            lags,
            x,
            past,
            pair,
        )
        return both[self.perturbed]


@dataclass(frozen=True)
class _Coefficient:
    eq: Equations
    infected: tuple[str, ...]
    is_drift: bool

    def __call__(self, t: Any, x: Any, past: Any, p: Any) -> Any:
        function: Any = self.eq.terms if self.is_drift else self.eq.diffusion
        reads = [read.name for read in self.eq.reads]
        value, change = _linear(
            lambda y, old: function(t, y, old, p), self.infected, reads, x, past
        )

        def pick(plain: Any, moved: Any) -> Any:
            return {
                state: (moved if state in self.infected else plain)[state]
                for state in plain
            }

        return (
            pick(value, change)
            if self.is_drift
            else {noise: pick(value[noise], change[noise]) for noise in value}
        )


@functools.lru_cache(maxsize=32)
def linearise(eq: Equations, infected: tuple[str, ...]) -> Equations:
    reads = []
    for read in eq.reads:
        uses = eq.expand(eq.structure.reads[read.name])
        plain, bounds = (
            tuple(Signal(f, infected) for f in group)
            for group in (read.signals, read.bounds)
        )
        moved = tuple(Signal(f, infected, True) for f in read.signals)
        first, second = (
            _Integrand(eq, read, infected, on) if read.integrand else None
            for on in (False, True)
        )
        # A read that is left out counts as zero. Most are zero without the disease, and an integral is costly.
        if read.integrand or not any(
            vanishes(f, eq.states, eq.parameters, infected) for f in read.signals
        ):
            reads.append(Read(read.name, plain, bounds, read.kernel, first))
        if set(infected) & set(names(uses, "x")):
            reads.append(
                Read(
                    read.name + PRIME,
                    plain + moved if second else moved,
                    bounds,
                    read.kernel,
                    second,
                )
            )
    # Unequal starts, so that the perturbation is not an eigenvector of a symmetric model by chance.
    starts = {state: Constant(1 / (1 + index)) for index, state in enumerate(infected)}
    full = replace(
        eq,
        history=tuple(
            starts.get(s, old) for s, old in zip(eq.states, eq.history, strict=True)
        ),
        initial=tuple(
            None if s in starts else old
            for s, old in zip(eq.states, eq.initial, strict=True)
        ),
        reads=tuple(reads),
        drift=_Coefficient(eq, infected, True),
        diffusion=_Coefficient(eq, infected, False) if eq.diffusion else None,
        nonnegative=False,
    )
    parts = jax.tree.leaves([full.structure.drift, full.structure.diffusion])
    needed = names(full.expand(frozenset().union(*parts)), "past")
    return replace(full, reads=tuple(read for read in reads if read.name in needed))
