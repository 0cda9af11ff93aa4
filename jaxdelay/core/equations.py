"""A model's equations without its numbers: the part that is compiled."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.functions import Constant
from jaxdelay.core.structure import Structure, structure_of
from jaxdelay.core.tracing import Traced, trace
from jaxdelay.core.uses import Uses, names

_DEEPEST_NESTING = 2  # an integrand can hold a lag


class Variable(NamedTuple):
    """The declaration of one state. Its functions take (t, p)."""

    name: str
    history: Function  # for t <= 0
    initial: Function | None = None  # at t = 0, if the state jumps there

    @property
    def at_zero(self) -> Function:
        return self.initial or self.history


@dataclass(frozen=True)
class Equations:
    """dx = drift dt + the sum over the noises of diffusion dW, in Ito's sense.

    Both are functions of (t, x, past, p), where `past` has a value for each read. Equal
    instances share compiled kernels.
    """

    variables: tuple[Variable, ...]
    parameters: tuple[str, ...]
    reads: tuple[Read, ...]
    drift: Function  # gives {state: a value, or a list of terms}
    diffusion: Function | None  # gives {noise: {state: value}}
    nonnegative: bool

    @property
    def structure(self) -> Structure:
        return structure_of(self)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @property
    def noises(self) -> tuple[str, ...]:
        return tuple(self.structure.diffusion)

    @property
    def lags(self) -> tuple[Read, ...]:
        return tuple(read for read in self.reads if read.is_lag)

    @property
    def integrals(self) -> tuple[Read, ...]:
        return tuple(read for read in self.reads if not read.is_lag)

    @property
    def signals(self) -> tuple[Function, ...]:
        """All that is recorded. Reads of the same signal share its ring."""
        every = (signal for read in self.reads for signal in read.signals)
        return tuple(dict.fromkeys(every))

    @property
    def jumps(self) -> bool:
        """Whether any state has a value at 0 apart from its history."""
        return any(variable.initial is not None for variable in self.variables)

    @property
    def has_sums(self) -> bool:
        """Whether any integral is more than a flat window with fixed limits.

        Analyses that choose their own step then take a longer one.
        """
        return not all(map(self.is_flat, self.integrals))

    @property
    def moments(self) -> int:
        """How many are kept for exponential and Erlang kernels: k + 1 for each."""
        powers = self.structure.erlang_powers
        return sum(powers[read.name] + 1 for read in self.reads if self.fades(read))

    def moves(self, read: Read) -> bool:
        """Whether a delay depends on time or on the state."""
        return any(used.argument != "p" for used in self.structure.bounds[read.name])

    def is_summed(self, read: Read) -> bool:
        """Whether a read adds up its whole window at every step."""
        return not (read.is_lag or self.is_flat(read) or self.fades(read))

    def is_flat(self, read: Read) -> bool:
        """Whether a read is the integral of one signal between fixed limits."""
        return not (read.is_lag or read.kernel or read.integrand or self.moves(read))

    def fades(self, read: Read) -> bool:
        """Whether it is such an integral, but with an exponential or Erlang kernel."""
        return read.name in self.structure.erlang_powers and not self.moves(read)

    def has_weights(self, read: Read) -> bool:
        """Whether a read has a kernel whose weights can be worked out once."""
        lagged = read.name in self.structure.lagged_integrands
        return read.kernel is not None and not lagged and not self.moves(read)

    def weighs_the_lag(self, read: Read) -> bool:
        """Whether a read's integrand depends on the lag, other than through signals."""
        return read.kernel is not None or read.name in self.structure.lagged_integrands

    def terms(
        self, t: Value, x: Values, past: Values, p: Values
    ) -> dict[str, list[Value]]:
        """The drift of each state, as a list of terms."""
        return {
            state: list(drift) if isinstance(drift, list | tuple) else [drift]
            for state, drift in self.drift(t, x, past, p).items()
        }

    def before(self, t: Value, p: Values) -> Values:
        """The states in the history."""
        return {variable.name: variable.history(t, p) for variable in self.variables}

    def at_zero(self, t: Value, p: Values) -> Values:
        """The states just after any jump at 0."""
        return {variable.name: variable.at_zero(t, p) for variable in self.variables}

    def set_by(self, state: str) -> str:
        """What a new value at t = 0 replaces, which is "history" or "initial".

        It is the history if that is one number, with no jump.
        """
        variable = self.variables[self.states.index(state)]
        is_one_number = isinstance(variable.history, Constant) and not variable.initial
        return "history" if is_one_number else "initial"

    def trace(self, function: Function, place: str, guards: bool = False) -> Traced:
        """Dry-run a function of (t, x, past, p)."""
        x, p = self.states, self.parameters
        past = [read.name for read in self.reads]
        return trace(function, place, guards, t=None, x=x, past=past, p=p)

    def expand(self, uses: Uses) -> Uses:
        """`uses`, with all that the reads among them use."""
        by_read = self.structure.reads
        for _ in range(_DEEPEST_NESTING):
            uses = uses.union(*(by_read[name] for name in names(uses, "past")))
        return uses
