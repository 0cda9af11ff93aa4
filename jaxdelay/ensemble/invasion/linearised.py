"""The infected states linearised about the disease-free process, for the one loop.

An infected state's name stands for its perturbation, and a read's name with a prime for
the read's. Where the equations have a kink at 0, as max(I, 0) has, the slopes are taken
at a minute multiple of the perturbation's size, and so from above.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdelay.arrays.host import NumPyFunction, takes_numpy
from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.functions import Constant
from jaxdelay.core.uses import names
from jaxdelay.core.zeros import vanishes
from jaxdelay.ensemble.invasion import setting

PRIME = "'"
LOST_TIME = "the time lost by slowing"  # a further state: see `growth.Stepper`


@dataclass(frozen=True)
class Form:
    """All that decides how the linearised equations are written."""

    eq: Equations
    spreading: tuple[str, ...]
    host: tuple[str, ...]
    settings: tuple[str, ...]  # the names of those that are not always 0
    wrt: tuple[str, ...]
    slows: bool

    def setting(self, name: str, p: Values) -> Value:
        """A setting, which has its derivatives by the parameters."""
        value = p.get(name, 0.0)
        for parameter in self.wrt:
            slope = setting.slope(name, parameter)
            if slope in self.settings and isinstance(p[parameter], jax.Array):
                value = value + _only_the_change(p[parameter], p[slope])
        return value

    def healthy(self, x: Values) -> Values:
        """Every state of the model, with no infection."""
        zero = jnp.zeros((), float)
        return {s: x[s] if s in self.host else zero for s in self.eq.states}

    def lift(self, change: Value, p: Values) -> Value:
        """How far above 0 the slope is taken, for a perturbation of this size."""
        if setting.KINKED not in self.settings:
            return jnp.zeros((), float)
        # Its square does not underflow, even if the perturbation is 0 or small.
        tiny = float(np.finfo(jnp.result_type(float)).tiny)
        size = jnp.abs(lax.stop_gradient(change)) + tiny**0.1
        return p[setting.KINKED] * tiny**0.38 * size


@jax.custom_jvp
def _only_the_change(value: Value, slope: Value) -> Value:
    """0, with the derivative of slope * value."""
    return jnp.zeros_like(value * slope)


@_only_the_change.defjvp
def _only_the_change_jvp(primals: Tree, tangents: Tree) -> tuple[Value, Value]:
    change = jnp.where(tangents[0] == 0, 0, primals[1] * tangents[0])
    return _only_the_change(*primals), change


def _floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda value: jnp.asarray(value, float), tree)


def _healthy_past(form: Form, past: Values) -> Values:
    """A read that was left out is 0."""
    return {read.name: _floats(past.get(read.name, 0.0)) for read in form.eq.reads}


def _perturbation(
    form: Form,
    function: Callable[[Values, Values, list[Value]], Tree],
    x: Values,
    past: Values,
    p: Values,
    then: tuple[list[Value], list[Value]] = ([], []),
) -> Tree:
    """That of function(x, past, then). `then` has signals, and their perturbations."""
    healthy, reads = form.healthy(x), _healthy_past(form, past)
    changes = (
        {state: _floats(x[state]) for state in form.spreading},
        {name: _floats(past[name + PRIME]) for name in reads if name + PRIME in past},
        then[1],
    )
    values = (
        {state: healthy[state] for state in changes[0]},
        {name: reads[name] for name in changes[1]},
        then[0],
    )
    if setting.KINKED in form.settings:
        values = jax.tree.map(
            lambda v, change: v + form.lift(change, p), values, changes
        )

    def moved(states: Values, old: Values, signals: list[Value]) -> Tree:
        return _floats(function(healthy | states, reads | old, signals))

    return jax.jvp(moved, values, changes)[1]


@dataclass(frozen=True)
class Signal:
    """A function of (t, x, p) on the disease-free process, or its perturbation."""

    form: Form
    function: Function
    perturbed: bool = False

    def __call__(self, t: Value, x: Values, p: Values) -> Value:
        if not self.perturbed:
            return self.function(t, self.form.healthy(x), p)
        return _perturbation(self.form, lambda y, *_: self.function(t, y, p), x, {}, p)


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
            return integrand(self.form.healthy(x), _healthy_past(self.form, past), then)
        half = len(then) // 2
        return _perturbation(
            self.form, integrand, x, past, p, (then[:half], then[half:])
        )


def _both(
    form: Form, function: Function, t: Value, x: Values, past: Values, p: Values
) -> Tree:
    """A function of (t, x, past, p) without the disease, and its perturbation."""
    value = function(t, form.healthy(x), _healthy_past(form, past), p)
    return value, _perturbation(
        form, lambda y, old, _: function(t, y, old, p), x, past, p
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
        value, change = _both(form, form.eq.terms, t, x, past, p)
        drift = {state: value[state] for state in form.host}
        for state in form.spreading:
            flags = [setting.drained(state)]
            drift[state] = [_unless(form, p, flags, term) for term in change[state]]
        return drift | ({LOST_TIME: 0.0} if form.slows else {})


@dataclass(frozen=True)
class _Renewal:
    form: Form
    renewal: Function

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Values:
        value, change = _both(self.form, self.renewal, t, x, past, p)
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
        value, change = _both(form, self.diffusion, t, x, past, p)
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
        if state in form.host:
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
    )
    needed = names(full.expand(full.structure.coefficients), "past")
    return replace(
        full, reads=tuple(read for read in full.reads if read.name in needed)
    )
