"""What a kernel keeps of its paths."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jax import Array

from jaxdelay.arrays.types import Function, Named, Value, Values
from jaxdelay.core.dimensions import Axes
from jaxdelay.core.memory import Memory
from jaxdelay.core.stepping import State, Tally, Watcher

CURVE = "curve"  # the value at each saved time
INVASION, REPRODUCTION, LYAPUNOV = "invasion_rate", "reproduction_number", "lyapunov"
APART = (INVASION, REPRODUCTION, LYAPUNOV)  # these have runs of their own
THRESHOLD = "threshold"  # a formula in the parameters, which needs no run


@dataclass(frozen=True)
class Statistic:
    name: str
    kind: str  # CURVE, THRESHOLD, or one of APART or `reductions.KINDS`
    of: Function | None  # of (t, x, past, p)
    axes: Axes = ()  # those of its free indices
    time: Function | None = None  # of the same arguments: the second of at(f, time)
    transmission: tuple[str, ...] = ()  # the scalars that a reproduction number divides


class Recorder(Watcher, Protocol):
    """A watcher that also acts at the kernel's stops, and gives its results."""

    def start(self, state: State) -> Tally:
        """The tally at t = 0, and again at the end of the burn-in."""

    def at_stop(self, state: State, tally: Tally) -> tuple[State, Tally, Named]:
        """The state and tally to go on with, and a row of each curve."""

    def finish(self, state: State, tally: Tally, steps: Array) -> Named:
        """The results, after so many steps past the burn-in."""


RecorderFactory = Callable[[Memory, tuple[Statistic, ...]], Recorder]


class Measured(NamedTuple):
    """Each path's results. The lanes are on the last two axes of every array."""

    values: Values  # by name; a curve has its rows on the first axis
    slopes: Values  # their derivatives, with the parameter on a first axis
    went_negative: Value
    diverged: Value

    @property
    def flags(self) -> Values:
        return {"went_negative": self.went_negative, "diverged": self.diverged}
