"""A model's equations without its numbers: the part that is compiled."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from jaxdelay.core.delays import Constant, Function, Read
from jaxdelay.core.tracing import Input, Traced, Uses, names, trace
from jaxdelay.errors import JaxdelayError, require_known


class Structure(NamedTuple):
    """What each part of the equations depends on."""

    drift: dict[str, Uses]
    diffusion: dict[str, dict[str, Uses]]
    bounds: dict[str, Uses]  # by read: what its delay or limits use
    reads: dict[str, Uses]  # by read: all that it uses
    history: Uses
    switches: Uses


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
        for _ in range(
            2
        ):  # an integrand can hold a lag, and that is the deepest nesting
            uses = uses.union(
                *(self.structure.reads[name] for name in names(uses, "past"))
            )
        return uses


@functools.lru_cache(maxsize=128)
def _structure(eq: Equations) -> Structure:
    switches: set[Input] = set()

    def uses(traced: Traced) -> Uses:
        switches.update(traced.switches)
        return frozenset().union(*jax.tree.leaves(traced.outputs))

    drift = eq.trace(eq.drift, "drift", eq.nonnegative)
    _require_dict(drift.outputs, "drift must return a dict from state to value")
    require_known("state in the drift", drift.outputs, eq.states)
    for state in eq.states:
        if state not in drift.outputs:
            raise JaxdelayError(
                f"drift gives nothing for the state '{state}'; return 0 if it has no drift"
            )
    diffusion = eq.trace(eq.diffusion or (lambda *_: {}), "diffusion", eq.nonnegative)
    uses(diffusion)
    shape = "diffusion must return {noise: {state: value}}"
    _require_dict(diffusion.outputs, shape)
    for column in diffusion.outputs.values():
        _require_dict(column, shape)
        require_known("state in the diffusion", column, eq.states)
        if not all(isinstance(entry, frozenset) for entry in column.values()):
            raise JaxdelayError(shape)

    bounds: dict[str, Uses] = {}
    reads: dict[str, Uses] = {}
    now: dict[str, Any] = {"t": None, "x": eq.states, "p": eq.parameters}
    lags = [read.name for read in eq.reads if read.is_lag]
    for read in eq.reads:
        place = f"the delay {read.name}"
        bounds[read.name] = frozenset().union(
            *(uses(trace(f, place, **now)) for f in read.bounds)
        )
        parts = [trace(signal, place, eq.nonnegative, **now) for signal in read.signals]
        if read.kernel:
            parts.append(
                trace(
                    read.kernel, f"the kernel of {read.name}", s=None, p=eq.parameters
                )
            )
        if read.integrand:
            then = [str(index) for index in range(len(read.signals))]
            integrand = functools.partial(_listed, read.integrand)
            parts.append(
                trace(
                    integrand,
                    place,
                    s=None,
                    t=None,
                    x=eq.states,
                    then=then,
                    past=lags,
                    p=now["p"],
                )
            )
        reads[read.name] = bounds[read.name].union(*map(uses, parts))
    history = uses(trace(eq.before, "history", t=None, p=eq.parameters))
    uses(trace(eq.at_zero, "initial", t=None, p=eq.parameters))
    by_state = {
        state: uses(drift._replace(outputs=drift.outputs[state])) for state in eq.states
    }
    return Structure(
        by_state, dict(diffusion.outputs), bounds, reads, history, frozenset(switches)
    )


def _listed(
    integrand: Function, s: Any, t: Any, x: Any, then: Any, past: Any, p: Any
) -> Any:
    return integrand(s, t, x, list(then.values()), past, p)


def _require_dict(value: Any, message: str) -> None:
    if not isinstance(value, Mapping):
        raise JaxdelayError(message)
