"""The infected states linearised about the disease-free process, for the one loop.

An infected state's name stands for its perturbation, and a read's name with a prime for
the read's. Where the equations have a kink at 0, as max(I, 0) has, the slopes are taken
at a minute multiple of the perturbation's size, and so from above.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction, takes_numpy
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.functions import Constant
from jaxdelay.core.uses import names
from jaxdelay.core.zeros import vanishes
from jaxdelay.ensemble.invasion import setting
from jaxdelay.ensemble.invasion.form import (
    PRIME,
    Form,
    healthy_past,
    perturbation,
    with_perturbation,
)
from jaxdelay.ensemble.invasion.linearised_events import by_its_rate, linearised_events

LOST_TIME = "the time lost by slowing"  # a further state: see `growth.Stepper`


@dataclass(frozen=True)
class Signal:
    """A function of (t, x, p) on the disease-free process, or its perturbation."""

    form: Form
    function: Function
    perturbed: bool = False

    def __call__(self, t: Value, x: Values, p: Values) -> Value:
        if not self.perturbed:
            return self.function(t, self.form.healthy(x), p)
        return perturbation(self.form, lambda y, *_: self.function(t, y, p), x, {}, p)


@dataclass(frozen=True)
class _Integrand:
    form: Form
    integrand: Function
    perturbed: bool

    def __call__(
        self, s: Value, t: Value, x: Values, then: list[Value], past: Values, p: Values
    ) -> Value:
        def integrand(y: Values, old: Values, signals: list[Value]) -> Value:
            return self.integrand(s, t, y, signals, old, p)

        if not self.perturbed:
            return integrand(self.form.healthy(x), healthy_past(self.form, past), then)
        half = len(then) // 2
        return perturbation(
            self.form, integrand, x, past, p, (then[:half], then[half:])
        )


def _unless(form: Form, p: Values, flags: list[str], value: Value) -> Value:
    for flag in flags:
        if flag in form.settings:
            value = jnp.where(p[flag] > 0, 0, value)
    return value


@dataclass(frozen=True)
class _Drift:
    form: Form

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Values:
        form = self.form
        value, change = with_perturbation(form, form.eq.terms, t, x, past, p)
        drift = {state: value[state] for state in form.host}
        for jump in filter(lambda event: event.mean_drift, form.eq.events):
            for state, term in by_its_rate(form, jump, t, x, past, p).items():
                change[state].append(term)
        for state in form.spreading:
            flags = [setting.drained(state)]
            drift[state] = [_unless(form, p, flags, term) for term in change[state]]
        return drift | ({LOST_TIME: 0.0} if form.slows else {})


@dataclass(frozen=True)
class _Renewal:
    form: Form
    renewal: Function

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Values:
        value, change = with_perturbation(self.form, self.renewal, t, x, past, p)
        of_host = {state: value[state] for state in self.form.host if state in value}
        return of_host | {s: change[s] for s in self.form.spreading if s in change}


@dataclass(frozen=True)
class _Diffusion:
    form: Form
    diffusion: Function

    def __call__(
        self, t: Value, x: Values, past: Values, p: Values
    ) -> dict[str, Values]:
        form, columns = self.form, {}
        value, change = with_perturbation(form, self.diffusion, t, x, past, p)
        for noise, column in value.items():
            entries = {state: column[state] for state in form.host if state in column}
            for state in filter(column.__contains__, form.spreading):
                flags = [setting.drained(state), setting.omitted(noise, state)]
                entries[state] = _unless(form, p, flags, change[noise][state])
            if entries:
                columns[noise] = entries
        return columns


@dataclass(frozen=True)
class _HostStart(NumPyFunction):
    """At rest where the host rests, and otherwise the model's own `history`."""

    form: Form
    state: str
    history: Function | None = None

    def __call__(self, t: Value, p: Values) -> Value:
        start = self.form.setting(setting.start_of(self.state), p)
        if self.history is None:
            return start
        rests, history = p.get(setting.RESTS, 0.0) > 0, self.history(t, p)
        traced = any(isinstance(v, jax.Array) for v in (rests, start, history))
        return (jnp if traced else np).where(rests, start, history)

    @property
    def takes_numpy(self) -> bool:
        return takes_numpy(self.history)


@dataclass(frozen=True)
class _Seed(NumPyFunction):
    """The perturbation's start, which is 0 in a drained state."""

    state: str
    size: float

    def __call__(self, t: Value, p: Values) -> Value:
        return self.size * (1 - p.get(setting.drained(self.state), 0.0))


def _reads(form: Form) -> list[Read]:
    eq, reads = form.eq, []
    zero = [state for state in eq.states if state not in form.host]
    for read in eq.reads:
        signals = tuple(Signal(form, f) for f in read.signals)
        moved = tuple(Signal(form, f, perturbed=True) for f in read.signals)
        bounds = tuple(Signal(form, f) for f in read.bounds)
        plain = replace(read, signals=signals, bounds=bounds)
        perturbed = replace(plain, name=read.name + PRIME, signals=moved)
        if read.integrand:
            plain = replace(plain, integrand=_Integrand(form, read.integrand, False))
            integrand = _Integrand(form, read.integrand, True)
            perturbed = replace(perturbed, signals=signals + moved, integrand=integrand)
        # Most reads are 0 without the disease, and an integral is costly.
        if read.integrand or not vanishes(
            read.signals[0], eq.states, eq.parameters, zero
        ):
            reads.append(plain)
        uses = names(eq.expand(eq.structure.reads[read.name]), "x")
        if set(form.spreading) & set(uses):
            reads.append(perturbed)
    return reads


def _variables(form: Form) -> list[Variable]:
    variables = []
    for state, history, *_ in form.eq.variables:
        if state in form.host and state in form.eq.regimes:
            variables.append(Variable(state, history))
        elif state in form.host:
            before, at_zero = _HostStart(form, state, history), _HostStart(form, state)
            variables.append(Variable(state, before, at_zero))
        elif state in form.spreading:
            # Unequal sizes, lest the seed be an eigenvector of a symmetric model.
            size = 1 / (1 + form.spreading.index(state))
            variables.append(Variable(state, _Seed(state, size)))
    if form.slows:
        variables.append(Variable(LOST_TIME, Constant(0)))
    return variables


@functools.lru_cache(maxsize=32)
def linearise(form: Form) -> Equations:
    """The reads that neither drift nor noise needs are left out."""
    eq = form.eq
    renewed = tuple(s for s in eq.renewed if s in (*form.host, *form.spreading))
    full = Equations(
        variables=tuple(_variables(form)),
        parameters=(*eq.parameters, *form.settings),
        reads=tuple(_reads(form)),
        drift=_Drift(form),
        diffusion=_Diffusion(form, eq.diffusion) if eq.diffusion else None,
        nonnegative=(),
        renewed=renewed,
        renewal=_Renewal(form, eq.renewal) if eq.renewal and renewed else None,
        events=tuple(linearised_events(form)),
    )
    needed = names(full.expand(full.structure.coefficients), "past")
    return replace(
        full, reads=tuple(read for read in full.reads if read.name in needed)
    )
