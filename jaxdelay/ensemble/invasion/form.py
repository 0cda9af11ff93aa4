"""The perturbation of any of a model's functions, about the disease-free process."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.equations import Equations
from jaxdelay.ensemble.invasion import setting

PRIME = "'"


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


def floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda value: jnp.asarray(value, float), tree)


def healthy_past(form: Form, past: Values) -> Values:
    """A read that was left out is 0."""
    return {read.name: floats(past.get(read.name, 0.0)) for read in form.eq.reads}


def perturbation(
    form: Form,
    function: Callable[[Values, Values, list[Value]], Tree],
    x: Values,
    past: Values,
    p: Values,
    then: tuple[list[Value], list[Value]] = ([], []),
) -> Tree:
    """That of function(x, past, then). `then` has signals, and their perturbations."""
    healthy, reads = form.healthy(x), healthy_past(form, past)
    changes = (
        {state: floats(x[state]) for state in form.spreading},
        {name: floats(past[name + PRIME]) for name in reads if name + PRIME in past},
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
        return floats(function(healthy | states, reads | old, signals))

    return jax.jvp(moved, values, changes)[1]


def with_perturbation(
    form: Form, function: Function, t: Value, x: Values, past: Values, p: Values
) -> Tree:
    """A function of (t, x, past, p) without the disease, and its perturbation."""
    value = function(t, form.healthy(x), healthy_past(form, past), p)
    return value, perturbation(
        form, lambda y, old, _: function(t, y, old, p), x, past, p
    )
