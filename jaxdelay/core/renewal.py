"""Quantities that are defined by their own past, as in J = F(the past of J).

Each is kept as a state with no drift. After a step it is given the value that satisfies
its equation. That equation is implicit, since an integral also weighs the lag 0.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Named, Value
from jaxdelay.core.memory import Memory, Record
from jaxdelay.core.uses import names

# Each round multiplies the error by the gain at lag 0, which is about R k(0) dt/2.
_ROUNDS = 48


def settle(memory: Memory, record: Record, n: Array, x: Named) -> Named:
    """x at step n, with the renewed quantities solved for. NaN if there is no solution.

    The past is linear in the newest value of each signal, so its windows are summed
    once and not in every round.
    """
    eq = memory.eq
    if eq.renewal is None:
        return x
    t, renewal = memory.instant(n), eq.renewal
    equation = _Linearised.at(memory, record, n, x)

    def renewed(guess: Named) -> Named:
        y = x | guess
        values = memory.call(renewal, t, y, equation.past(y), memory.p)
        return {name: memory.on_lanes(values[name], name) for name in guess}

    guess = {name: memory.on_lanes(x[name], name) for name in eq.renewed}
    guess, _ = lax.scan(lambda guess, _: (renewed(guess), None), guess, length=_ROUNDS)
    limits = np.finfo(memory.plan.dtype)
    solved = {}
    for name, value in renewed(guess).items():
        size = jnp.abs(value) + jnp.abs(x[name]) + float(limits.tiny / limits.eps)
        has_settled = jnp.abs(value - guess[name]) <= float(limits.eps) ** 0.4 * size
        solved[name] = jnp.where(has_settled, value, jnp.nan)
    return x | solved


@dataclass(frozen=True)
class _Linearised:
    """The past at one step, as a function of the present state."""

    memory: Memory
    t: Array
    now: list[Array]  # the signals, at the state about which it is linear
    values: Named
    slopes: dict[int, Named]  # by each signal that holds a renewed quantity

    @classmethod
    def at(cls, memory: Memory, record: Record, n: Array, x: Named) -> "_Linearised":
        eq, t = memory.eq, memory.instant(n)
        now = memory.present(n, x)

        def past_with(index: int, signal: Array) -> Named:
            changed = [*now[:index], signal, *now[index + 1 :]]
            return memory.peek(record, n, x, now=changed)

        slopes = {}
        for index, uses in enumerate(eq.structure.signals):
            if set(names(uses, "x")) & set(eq.renewed):
                past = functools.partial(past_with, index)
                ones = jnp.ones_like(now[index])
                slopes[index] = jax.jvp(past, (now[index],), (ones,))[1]
        return cls(memory, t, now, memory.peek(record, n, x), slopes)

    def past(self, x: Named) -> Named:
        eq, signals = self.memory.eq, self.memory.signals(self.t, x)
        past: dict[str, Value] = dict(self.values)
        for index, slopes in self.slopes.items():
            change = signals[index] - self.now[index]
            for read in eq.reads:
                if eq.signals[index] in read.signals:
                    past[read.name] = past[read.name] + slopes[read.name] * change
        return past
