"""A model's equations without its numbers: the part that is compiled."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxdelay.arrays.host import takes_numpy
from jaxdelay.arrays.types import Function, Shape, Value, Values
from jaxdelay.core import frozen, ito
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import Axes, Key, element_names, shape_of, size_of
from jaxdelay.core.events.event import SWITCH, Event
from jaxdelay.core.flows.flow import CONTINUOUS, COUNTS, Flow
from jaxdelay.core.functions import Constant, ConstantArray
from jaxdelay.core.structure import Structure, structure_of
from jaxdelay.core.supplies import Supplies
from jaxdelay.core.tracing import Traced, trace
from jaxdelay.core.uses import Uses, names
from jaxdelay.core.wiring import Wire
from jaxdelay.errors import require_known

_DEEPEST_NESTING = 2  # an integrand can hold a lag


class Variable(NamedTuple):
    """The declaration of one state. Its functions take (t, p)."""

    name: str
    history: Function  # for t <= 0
    initial: Function | None = None  # at t = 0, if the state jumps there
    axes: Axes = ()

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
    nonnegative: tuple[str, ...]  # the states that should not go below zero
    dimensions: Axes = ()  # a noise along some is named as in dW[age]
    supplies: Supplies = field(default_factory=Supplies)
    stratonovich: bool = False  # whether the noise is read in that sense instead
    renewed: tuple[str, ...] = ()  # the states that `renewal` gives, from their past
    renewal: Function | None = None  # of (t, x, past, p), giving {state: value}
    events: tuple[Event, ...] = ()  # with the jumps and the switches of regime
    flows: tuple[Flow, ...] = ()  # the drift and the diffusion include theirs
    demography: str = CONTINUOUS
    # Equations in the same states with the same equilibria, if they show totals better.
    same_rests: "Equations | None" = None

    @functools.cached_property
    def structure(self) -> Structure:
        return structure_of(self)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @functools.cached_property
    def axes(self) -> dict[str, Axes]:
        """By state."""
        return {variable.name: variable.axes for variable in self.variables}

    @property
    def shapes(self) -> dict[str, Shape]:
        return {state: shape_of(axes) for state, axes in self.axes.items()}

    @property
    def size(self) -> int:
        """The number of scalars in the state."""
        return sum(map(size_of, self.axes.values()))

    @property
    def kept_positive(self) -> tuple[str, ...]:
        """The states whose losses a scheme may split off: those named, or all."""
        chosen = self.nonnegative or self.states
        apart = (*self.renewed, *self.totals, *self.regimes)
        return tuple(state for state in chosen if state not in apart)

    @property
    def regimes(self) -> tuple[str, ...]:
        """The states that are Markov chains. Each has a dimension of its name."""
        return tuple(event.name for event in self.events if event.kind == SWITCH)

    @property
    def totals(self) -> tuple[str, ...]:
        """The states that are running totals of flows."""
        return tuple(flow.name for flow in self.flows if flow.name in self.axes)

    @property
    def flow_ends(self) -> tuple[str, ...]:
        ends = {end.state for flow in self.flows for end, _ in flow.ends}
        return tuple(state for state in self.states if state in ends)

    @property
    def moved_by_flows(self) -> tuple[str, ...]:
        return (*self.flow_ends, *self.totals)

    @property
    def delayed_flows(self) -> dict[str, Flow]:
        """By their source."""
        return {f.source.state: f for f in self.flows if f.delay and f.source}

    @property
    def steps_its_flows(self) -> bool:
        """Whether the flows do more in a step than their drift and diffusion say."""
        return self.demography != CONTINUOUS or bool(self.delayed_flows)

    @property
    def is_interrupted(self) -> bool:
        """Whether a step is more than a scheme's."""
        return bool(self.events) or self.steps_its_flows

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of all that can be at fault in a step."""
        events = [event.name for event in self.events]
        return (*events, *(flow.name for flow in self.flows), *self.states)

    @property
    def chances(self) -> dict[str, Axes]:
        """By name, all that draws random numbers as a step goes."""
        chances = {event.name: event.axes for event in self.events if event.is_random}
        if self.demography != CONTINUOUS:
            chances |= {flow.name: flow.axes for flow in self.flows}
        if self.demography == COUNTS:
            chances |= {state: self.axes[state] for state in self.flow_ends}
        return chances

    def read_named(self, name: str | None) -> Read:
        return next(read for read in self.reads if read.name == name)

    @property
    def elements(self) -> list[str]:
        """The names of those scalars."""
        return [e for s, axes in self.axes.items() for e in element_names(s, axes)]

    @property
    def parameter_shapes(self) -> dict[str, Shape]:
        """Of all that a run puts in `p`."""
        return dict.fromkeys(self.parameters, ()) | self.supplies.random_numbers

    @property
    def has_arrays(self) -> bool:
        """Whether any state, noise or read is one."""
        of_noises = map(self.noise_axes, self.noises)
        of_reads = self.structure.read_shapes.values()
        return any((*self.axes.values(), *of_noises, *of_reads))

    @property
    def takes_numpy(self) -> bool:
        """Whether all the functions of a step do, but for kernels and their limits."""
        delays = [bound for lag in self.lags for bound in lag.bounds]
        integrands = [read.integrand for read in self.reads]
        of_reads = [*self.signals, *delays, *integrands]
        is_plain = not (self.has_arrays or self.stratonovich)
        return is_plain and takes_numpy(self.drift, self.diffusion, *of_reads)

    @property
    def starts_take_numpy(self) -> bool:
        starts = [f for each in self.variables for f in (each.history, each.initial)]
        return not (any(self.axes.values()) or self.renewed) and takes_numpy(*starts)

    @property
    def noises(self) -> tuple[str, ...]:
        return tuple(self.structure.diffusion)

    @property
    def noise_shapes(self) -> dict[str, Shape]:
        return {noise: shape_of(self.noise_axes(noise)) for noise in self.noises}

    @property
    def is_random(self) -> bool:
        """Whether one path may differ from another."""
        return bool(self.noises or self.supplies.draws or self.chances)

    def noise_axes(self, noise: str) -> Axes:
        known = {dimension.name: dimension for dimension in self.dimensions}
        along = Key.of(noise).subscripts if known else ()
        require_known(f"dimension of the noise {noise}", along, known)
        return tuple(known[name] for name in along)

    def wire(self, noise: str, state: str, g: Value, lanes: int) -> Wire:
        return Wire.of(self.axes[state], self.noise_axes(noise), g, lanes)

    @property
    def lags(self) -> tuple[Read, ...]:
        return tuple(read for read in self.reads if read.is_lag)

    @property
    def integrals(self) -> tuple[Read, ...]:
        return tuple(read for read in self.reads if not read.is_lag)

    @functools.cached_property
    def signals(self) -> tuple[Function, ...]:
        """All that is recorded. Reads of the same signal share its ring."""
        every = (signal for read in self.reads for signal in read.signals)
        return tuple(dict.fromkeys(every))

    @property
    def leaves_its_history(self) -> bool:
        """Whether any state has a value at 0 apart from its history."""
        has_initial = any(variable.initial is not None for variable in self.variables)
        return has_initial or bool(self.renewed)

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
        """The drift of each state in Ito's sense, as a list of terms."""
        terms = {
            state: list(drift) if isinstance(drift, list | tuple) else [drift]
            for state, drift in self.drift(t, x, past, p).items()
        }
        if self.stratonovich and self.diffusion:
            for state, slopes in ito.self_slopes(self, t, x, past, p).items():
                terms[state].append(slopes / 2)
        return terms | {state: [0.0] for state in self.renewed}

    def before(self, t: Value, p: Values) -> Values:
        """The states in the history."""
        return {v.name: _filled(v.history(t, p), v.axes) for v in self.variables}

    def at_zero(self, t: Value, p: Values) -> Values:
        """The states just after any jump at 0."""
        x = {v.name: _filled(v.at_zero(t, p), v.axes) for v in self.variables}
        if self.renewal is None:
            return x

        def earlier(read: Read, lag: Value) -> Values:
            return self.before(t - lag, p)

        past = frozen.reads_along(self, t, x, p, earlier)
        for _ in self.renewed:  # each may use the present values of the others
            values = self.renewal(t, x, past, p)
            x |= {s: _filled(values[s], self.axes[s]) for s in self.renewed}
        return x

    def set_by(self, state: str) -> str:
        """What a new value at t = 0 replaces, which is "history" or "initial".

        It is the history if that is a constant, with no jump.
        """
        variable = self.variables[self.states.index(state)]
        is_constant = isinstance(variable.history, Constant | ConstantArray)
        return "history" if is_constant and not variable.initial else "initial"

    def trace(
        self, function: Function, place: str, guards: Collection[str] = ()
    ) -> Traced:
        """Dry-run a function of (t, x, past, p)."""
        x, p, past = self.shapes, self.parameter_shapes, self.structure.read_shapes
        return trace(function, place, guards, t=None, x=x, past=past, p=p)

    def with_supplies(self, supplies: Supplies) -> "Equations":
        """The same equations, whose functions find these in their parameters."""
        supply = supplies.supply
        variables = [
            v._replace(
                history=supply(v.history), initial=v.initial and supply(v.initial)
            )
            for v in self.variables
        ]
        return replace(
            self,
            variables=tuple(variables),
            reads=tuple(read.mapped(supply) for read in self.reads),
            drift=supply(self.drift),
            diffusion=self.diffusion and supply(self.diffusion),
            renewal=self.renewal and supply(self.renewal),
            supplies=supplies,
            events=tuple(event.mapped(supply) for event in self.events),
            flows=tuple(flow.mapped(supply) for flow in self.flows),
        )

    def expand(self, uses: Uses) -> Uses:
        """`uses`, with all that the reads among them use."""
        by_read = self.structure.reads
        for _ in range(_DEEPEST_NESTING):
            uses = uses.union(*(by_read[name] for name in names(uses, "past")))
        return uses


def _filled(value: Value, axes: Axes) -> Value:
    """One number may stand for all of an array."""
    return (
        jnp.broadcast_to(jnp.asarray(value, float), shape_of(axes)) if axes else value
    )
