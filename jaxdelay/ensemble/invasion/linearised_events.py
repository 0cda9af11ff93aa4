"""Events, jumps and regimes, as they act on the host and on a rare infection."""

import functools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.events.event import WHEN, Event, Occasion
from jaxdelay.core.uses import names
from jaxdelay.ensemble.invasion.form import (
    Form,
    healthy_past,
    with_perturbation,
)


def by_its_rate(
    form: Form, jump: Event, t: Value, x: Values, past: Values, p: Values
) -> Values:
    """Jumps whose rate is in proportion to the infection count by their mean."""
    assert jump.mean_drift is not None
    _, rise = with_perturbation(form, jump.trigger, t, x, past, p)
    drift: Values = jump.mean_drift(
        rise, t, form.healthy(x), healthy_past(form, past), p
    )
    return drift


@dataclass(frozen=True)
class _Trigger:
    """A condition such as I <= 0 must not hold, so it sees a minute infection."""

    form: Form
    event: Event

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Tree:
        if self.event.is_timed:  # it uses only parameters
            return self.event.trigger(t, x, past, p)
        form, states = self.form, self.form.healthy(x)
        if self.event.kind == WHEN:
            minute = float(np.finfo(jnp.result_type(float)).tiny) ** 0.5
            states |= dict.fromkeys(form.spreading, minute)
        return self.event.trigger(t, states, healthy_past(form, past), p)


@dataclass(frozen=True)
class _Changes:
    form: Form
    changes: Function
    states: tuple[str, ...]  # for which they count

    def __call__(self, occasion: Occasion, t: Value, x: Values, *rest: Tree) -> Values:
        """An event that brings infection from outside leaves a rare one as it is."""
        changes = functools.partial(self.changes, occasion)
        value, change = with_perturbation(self.form, changes, t, x, *rest)
        of_rare = {s: jnp.where(value[s] == 0, change[s], x[s]) for s in self.states}
        return {s: value[s] if s in self.form.host else of_rare[s] for s in self.states}


def linearised_events(form: Form) -> list[Event]:
    """One that waits for a level of infection, as a cut-off does, spares a rare one."""
    eq, events = form.eq, []
    for event in eq.events:
        uses = names(eq.expand(eq.structure.triggers[event.name]), "x")
        spares = event.kind == WHEN and not set(uses).isdisjoint(form.spreading)
        counted = form.host if spares else (*form.host, *form.spreading)
        if states := tuple(
            s for s in eq.structure.changed_by[event.name] if s in counted
        ):
            trigger, changes = (
                _Trigger(form, event),
                _Changes(form, event.changes, states),
            )
            events.append(
                replace(event, trigger=trigger, changes=changes, mean_drift=None)
            )
    return events
