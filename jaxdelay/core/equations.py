"""A model's equations without its numbers: the part that is compiled."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jaxdelay.core.delays import Constant, Function, Read
from jaxdelay.core.tracing import LAG, TIME, Input, Traced, Uses, names, trace
from jaxdelay.core.types import Tree
from jaxdelay.errors import JaxdelayError, require_known


class Structure(NamedTuple):
    """What each part of the equations depends on."""

    drift: dict[str, Uses]
    diffusion: dict[str, dict[str, Uses]]
    bounds: dict[str, Uses]  # by read: what its delay or limits use
    reads: dict[str, Uses]  # by read: all that it uses
    history: Uses
    switches: Uses  # what reaches a comparison or a rounding, anywhere
    switches_in_time: bool  # whether t does so after the history
    tests_an_instant: bool  # whether t is tested there for equality
    signals_switch_in_time: bool  # whether t reaches a switch in a recorded signal
    lagged_integrands: frozenset[str]  # the reads whose integrand uses the lag itself


@dataclass(frozen=True)
class Equations:
    """Equal instances share compiled kernels."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    history: tuple[Function, ...]  # by state, functions of (t, p)
    initial: tuple[Function | None, ...]
    reads: tuple[Read, ...]
    drift: Function
    diffusion: Function | None
    nonnegative: bool

    @property
    def structure(self) -> Structure:
        return _structure(self)

    @property
    def noises(self) -> tuple[str, ...]:
        return tuple(self.structure.diffusion)

    @property
    def signals(self) -> tuple[Function, ...]:
        return tuple(
            dict.fromkeys(signal for read in self.reads for signal in read.signals)
        )

    @property
    def jumps(self) -> bool:
        return any(value is not None for value in self.initial)

    def moves(self, read: Read) -> bool:
        """Whether a delay depends on time or on the state."""
        return any(kind != "p" for kind, _ in self.structure.bounds[read.name])

    def is_summed(self, read: Read) -> bool:
        """Whether a read adds up its whole window at every step."""
        return not read.is_lag and bool(
            read.kernel or read.integrand or self.moves(read)
        )

    def has_weights(self, read: Read) -> bool:
        """Whether a read has a kernel whose weights can be worked out once."""
        lagged = read.name in self.structure.lagged_integrands
        return read.kernel is not None and not lagged and not self.moves(read)

    def weighs_the_lag(self, read: Read) -> bool:
        """Whether a read's integrand depends on the lag, other than through signals."""
        return read.kernel is not None or read.name in self.structure.lagged_integrands

    def terms(self, t: Any, x: Any, past: Any, p: Any) -> dict[str, list[Any]]:
        drift = self.drift(t, x, past, p)
        return {
            s: list(v) if isinstance(v, list | tuple) else [v] for s, v in drift.items()
        }

    def before(self, t: Any, p: Any) -> dict[str, Any]:
        return {
            state: function(t, p)
            for state, function in zip(self.states, self.history, strict=True)
        }

    def at_zero(self, t: Any, p: Any) -> dict[str, Any]:
        functions = zip(self.states, self.history, self.initial, strict=True)
        return {
            state: (initial or history)(t, p) for state, history, initial in functions
        }

    def set_by(self, state: str) -> str:
        """What a new value at t = 0 replaces: "history" if that is one number with no jump, or else "initial"."""
        index = self.states.index(state)
        return (
            "history"
            if self.initial[index] is None and isinstance(self.history[index], Constant)
            else "initial"
        )

    def trace(self, function: Function, place: str, guards: bool = False) -> Traced:
        """Dry-run a function of (t, x, past, p)."""
        past = [read.name for read in self.reads]
        return trace(
            function, place, guards, t=None, x=self.states, past=past, p=self.parameters
        )

    def expand(self, uses: Uses) -> Uses:
        """`uses`, with all that the delayed values among them use."""
        # An integrand can hold a lag, and that is the deepest nesting.
        for _ in range(2):
            uses = uses.union(
                *(self.structure.reads[name] for name in names(uses, "past"))
            )
        return uses


@functools.lru_cache(maxsize=128)
def _structure(eq: Equations) -> Structure:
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
        drift={state: _union(drift.outputs[state]) for state in eq.states},
        diffusion=dict(diffusion.outputs),
        bounds={name: _uses(read.bounds) for name, read in reads.items()},
        reads={name: _uses(read.parts) for name, read in reads.items()},
        history=_uses([history]),
        switches=_union([part.switches for part in every]),
        switches_in_time=any(TIME in part.switches for part in in_steps),
        tests_an_instant=any(TIME in part.equalities for part in in_steps),
        signals_switch_in_time=any(TIME in part.switches for part in signals),
        lagged_integrands=frozenset(
            name for name, read in reads.items() if LAG in _uses(read.integrands)
        ),
    )


def _union(tree: Tree) -> Uses:
    return frozenset[Input]().union(*jax.tree.leaves(tree))


def _uses(parts: list[Traced]) -> Uses:
    return _union([part.outputs for part in parts])


def _trace_drift(eq: Equations) -> Traced:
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


def _trace_diffusion(eq: Equations) -> Traced:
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


def _trace_read(eq: Equations, read: Read) -> _TracedRead:
    place, x, p = f"the delay {read.name}", eq.states, eq.parameters
    bounds = [trace(bound, place, t=None, x=x, p=p) for bound in read.bounds]
    signals = [trace(f, place, eq.nonnegative, t=None, x=x, p=p) for f in read.signals]
    kernels, integrands = [], []
    if read.kernel:
        kernels.append(trace(read.kernel, f"the kernel of {read.name}", s=None, p=p))
    if read.integrand:
        then = [str(index) for index in range(len(read.signals))]
        lags = [other.name for other in eq.reads if other.is_lag]
        integrand = functools.partial(_listed, read.integrand)
        integrands.append(
            trace(integrand, place, s=None, t=None, x=x, then=then, past=lags, p=p)
        )
    return _TracedRead(bounds, signals, kernels, integrands)


def _listed(
    integrand: Function, s: Any, t: Any, x: Any, then: Any, past: Any, p: Any
) -> Any:
    return integrand(s, t, x, list(then.values()), past, p)


def _require_dict(value: Any, message: str) -> None:
    if not isinstance(value, Mapping):
        raise JaxdelayError(message)
