"""What each part of a model's equations depends on, found by tracing them once."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core import erlang
from jaxdelay.core.delays import Read
from jaxdelay.core.tracing import Traced, trace
from jaxdelay.core.uses import LAG, TIME, Uses, union
from jaxdelay.errors import JaxdelayError, require_known

if TYPE_CHECKING:
    from jaxdelay.core.equations import Equations


class Structure(NamedTuple):
    drift: dict[str, Uses]  # by state
    diffusion: dict[str, dict[str, Uses]]  # by noise, then by state
    bounds: dict[str, Uses]  # by read: what its delay or limits use
    reads: dict[str, Uses]  # by read: all that it uses
    history: Uses
    switches: Uses  # what reaches a comparison or a rounding, anywhere
    switches_in_time: bool  # whether t does so after the history
    tests_an_instant: bool  # whether t is tested there for equality
    signals_switch_in_time: bool  # whether t reaches a switch in a recorded signal
    lagged_integrands: frozenset[str]  # the reads whose integrand uses the lag itself
    erlang_powers: dict[str, int]  # k, by read of one signal against c s^k exp(-a s)

    @property
    def noise(self) -> Uses:
        """What any entry of the diffusion uses."""
        return union(jax.tree.leaves(self.diffusion))

    @property
    def coefficients(self) -> Uses:
        """What the drift or the diffusion uses."""
        return union([*self.drift.values(), self.noise])


@functools.lru_cache(maxsize=128)
def structure_of(eq: "Equations") -> Structure:
    drift, diffusion = _trace_drift(eq), _trace_diffusion(eq)
    reads = {read.name: _trace_read(eq, read) for read in eq.reads}
    history = trace(eq.before, "history", t=None, p=eq.parameters)
    initial = trace(eq.at_zero, "initial", t=None, p=eq.parameters)

    signals = [part for read in reads.values() for part in read.signals]
    integrands = [part for read in reads.values() for part in read.integrands]
    in_steps = [drift, diffusion, *signals, *integrands]
    of_reads = [part for read in reads.values() for part in read.parts]
    every = [drift, diffusion, *of_reads, history, initial]
    return Structure(
        drift={
            state: union(jax.tree.leaves(drift.outputs[state])) for state in eq.states
        },
        diffusion=dict(diffusion.outputs),
        bounds={name: _uses(read.bounds) for name, read in reads.items()},
        reads={name: _uses(read.parts) for name, read in reads.items()},
        history=history.uses,
        switches=union(part.switches for part in every),
        switches_in_time=any(TIME in part.switches for part in in_steps),
        tests_an_instant=any(TIME in part.equalities for part in in_steps),
        signals_switch_in_time=any(TIME in part.switches for part in signals),
        lagged_integrands=frozenset(
            name for name, read in reads.items() if LAG in _uses(read.integrands)
        ),
        erlang_powers=_erlang_powers(eq),
    )


def _erlang_powers(eq: "Equations") -> dict[str, int]:
    powers = {
        read.name: erlang.power_of(read.kernel, eq.parameters)
        for read in eq.reads
        if read.kernel and not read.integrand
    }
    return {name: power for name, power in powers.items() if power is not None}


def _uses(parts: list[Traced]) -> Uses:
    return union(part.uses for part in parts)


def _trace_drift(eq: "Equations") -> Traced:
    drift = eq.trace(eq.drift, "drift", eq.nonnegative)
    _require_dict(drift.outputs, "drift must return a dict from state to value")
    require_known("state in the drift", drift.outputs, eq.states)
    for state in eq.states:
        if state not in drift.outputs:
            raise JaxdelayError(
                f"drift gives nothing for the state '{state}'; "
                "return 0 if it has no drift"
            )
    return drift


def _trace_diffusion(eq: "Equations") -> Traced:
    diffusion = eq.trace(eq.diffusion or (lambda *_: {}), "diffusion", eq.nonnegative)
    shape = "diffusion must return {noise: {state: value}}"
    _require_dict(diffusion.outputs, shape)
    for column in diffusion.outputs.values():
        _require_dict(column, shape)
        require_known("state in the diffusion", column, eq.states)
        if not all(isinstance(entry, frozenset) for entry in column.values()):
            raise JaxdelayError(shape)
    return diffusion


class _TracedRead(NamedTuple):
    bounds: list[Traced]
    signals: list[Traced]
    kernels: list[Traced]  # none or one, as are the integrands
    integrands: list[Traced]

    @property
    def parts(self) -> list[Traced]:
        return [*self.bounds, *self.signals, *self.kernels, *self.integrands]


def _trace_read(eq: "Equations", read: Read) -> _TracedRead:
    place, x, p = f"the delay {read.name}", eq.states, eq.parameters
    bounds = [trace(bound, place, t=None, x=x, p=p) for bound in read.bounds]
    signals = [trace(f, place, eq.nonnegative, t=None, x=x, p=p) for f in read.signals]
    kernels, integrands = [], []
    if read.kernel:
        kernels.append(trace(read.kernel, f"the kernel of {read.name}", s=None, p=p))
    if read.integrand:
        then = [str(index) for index in range(len(read.signals))]
        lags = [lag.name for lag in eq.lags]
        integrand = functools.partial(_listed, read.integrand)
        integrands.append(
            trace(integrand, place, s=None, t=None, x=x, then=then, past=lags, p=p)
        )
    return _TracedRead(bounds, signals, kernels, integrands)


def _listed(
    integrand: Function,
    s: Value,
    t: Value,
    x: Values,
    then: Values,
    past: Values,
    p: Values,
) -> Value:
    """An integrand, with its signals in a dict as `trace` gives them."""
    return integrand(s, t, x, list(then.values()), past, p)


def _require_dict(value: object, message: str) -> None:
    if not isinstance(value, Mapping):
        raise JaxdelayError(message)
