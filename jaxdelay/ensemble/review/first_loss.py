"""When a path is lost, in which state, and whether its step says why."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.lanes import over_own_axes
from jaxdelay.arrays.types import Floats, Named
from jaxdelay.core import faults
from jaxdelay.core.memory import Memory
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.stepping import State
from jaxdelay.ensemble.recorder import Statistic
from jaxdelay.run.resolve import Run

_NOT_LOST = -1


class Loss(NamedTuple):
    step: Array  # the first at which a state is not finite
    state: Array  # the number of the first such
    fault: Array  # a code of `faults`, or 0


class FirstLoss(NamedTuple):
    """The kernel's recorder."""

    memory: Memory
    statistics: tuple[Statistic, ...]

    def start(self, state: State) -> Loss:
        memory = self.memory
        which = jnp.full(memory.shape, _NOT_LOST, jnp.int32)
        for number, name in reversed(list(enumerate(memory.eq.states))):
            is_lost = over_own_axes(jnp.any, ~jnp.isfinite(state.x[name]), memory.lanes)
            which = jnp.where(is_lost, number, which)
        fault = 0 if state.fault is None else state.fault.astype(jnp.int32)
        step, fault = (jnp.broadcast_to(v, memory.shape) for v in (state.n, fault))
        return Loss(step, which, fault)

    def after_step(self, loss: Loss, state: State) -> Loss:
        pairs = zip(self.start(state), loss, strict=True)
        return Loss(*(jnp.where(loss.state == _NOT_LOST, *pair) for pair in pairs))

    def after_block(self, loss: Loss) -> Loss:
        return loss

    def at_stop(self, state: State, loss: Loss) -> tuple[State, Loss, Named]:
        return state, loss, {}

    def finish(self, state: State, loss: Loss, steps: Array) -> Named:
        return loss._asdict()


class Account(NamedTuple):
    words: str
    is_the_cause: bool  # or else a closer look may find a better one


def account_of(run: Run, columns: dict[str, Floats], path: int) -> Account:
    eq = run.model.equations
    step, state, fault = (int(columns[name][0, path]) for name in Loss._fields)
    when = f"In the step from t = {run.time(step - 1):g}" if step else "At t = 0"
    if fault:
        return Account(f"{when}, {faults.in_words(fault, eq.parts)}", True)
    name = eq.states[state]
    if SCHEMES[run.scheme].is_implicit:
        words = (
            f"{when}, the implicit step does not converge for {name}. Try a smaller dt "
            f"than {run.dt:g}, and smooth any switch on a state"
        )
        return Account(words, False)
    return Account(f"{when}, {name} overflows or becomes undefined", False)
