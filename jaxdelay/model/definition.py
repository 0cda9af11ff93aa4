"""Equations with their values, thresholds and run defaults. It is never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from jaxdelay.arrays.host import each_on_host
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core import elements
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import Axes, Numbers
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.supplies import Supplies
from jaxdelay.model.document import Document, Entry
from jaxdelay.model.functions import with_start

# Results use these names for their own flags and dimensions.
FLAGS = ("went_negative", "diverged")
RESERVED = ("time", "path", "point", *FLAGS)


class Defined(NamedTuple):
    """A named quantity of a Python model."""

    axes: Axes
    function: Function  # of (t, x, past, p)


class Overrides(NamedTuple):
    """The starts that a caller has replaced, by state, as results record them.

    Each is a number, a text, a list, or None for a function, which cannot be recorded.
    """

    history: Mapping[str, Entry]
    initial: Mapping[str, Entry]

    @property
    def has_functions(self) -> bool:
        return None in (*self.history.values(), *self.initial.values())


@dataclass(frozen=True, eq=False)
class Definition:
    equations: Equations
    parameters: Mapping[str, float]  # the scalars; the equations hold the rest
    thresholds: Mapping[str, Function]  # functions of p
    run: Mapping[str, Entry]  # the defaults of run options
    infected: tuple[str, ...]
    title: str
    definitions: Mapping[str, Defined] = field(default_factory=dict)
    files: Mapping[str, Numbers] = field(default_factory=dict)  # that it has read
    document: Document | None = None  # None for a model from Python functions
    overrides: Overrides = field(default_factory=lambda: Overrides({}, {}))
    transmission: tuple[str, ...] = ()  # what the reproduction number divides
    labels: Mapping[str, str] = field(default_factory=dict)  # for pictures, by name

    @property
    def states(self) -> tuple[str, ...]:
        return self.equations.states

    @property
    def noises(self) -> tuple[str, ...]:
        return self.equations.noises

    @property
    def is_random(self) -> bool:
        return self.equations.is_random

    @property
    def nonnegative(self) -> bool | tuple[str, ...]:
        """As a user gives it: for all states or none, or else their names."""
        eq, chosen = self.equations, self.equations.nonnegative
        own = tuple(s for s in eq.states if s not in (*eq.regimes, *eq.totals))
        return bool(chosen) if chosen in ((), own) else chosen

    @property
    def every_parameter(self) -> dict[str, Entry]:
        """With the arrays, and the texts of the draws."""
        supplies = self.equations.supplies
        arrays = {array.name: array.numbers.values for array in supplies.arrays}
        draws = {d.name: d.text for d in supplies.draws if d.name.isidentifier()}
        free = {a.element(place) for a in supplies.arrays for place in a.free}
        scalars = {k: v for k, v in self.parameters.items() if k not in free}
        return scalars | arrays | draws

    def threshold_values(self, params: Mapping[str, Value] | None = None) -> Values:
        """The thresholds at scalar parameters that may vary. Undefined ones are NaN."""
        p = {**self.parameters, **(params or {})}
        arrays = each_on_host(self.thresholds, p)
        return {name: v if v.ndim else float(v) for name, v in arrays.items()}

    def with_values(
        self,
        parameters: Mapping[str, float],
        supplies: Supplies | None = None,
        variables: tuple[Variable, ...] | None = None,
    ) -> "Definition":
        """A copy with these in the place of its own."""
        eq = self.equations
        supplies, variables = supplies or eq.supplies, variables or eq.variables
        if (tuple(parameters), supplies, variables) == (
            eq.parameters,
            eq.supplies,
            eq.variables,
        ):
            return replace(self, parameters=parameters)
        eq = replace(eq, parameters=tuple(parameters), variables=variables)
        assert not elements.is_written_out(eq)
        return replace(
            self,
            equations=eq.with_supplies(supplies),
            parameters=parameters,
            thresholds={
                name: supplies.supply(f) for name, f in self.thresholds.items()
            },
        )

    def with_parameters(self, values: Mapping[str, float]) -> "Definition":
        """A copy with these scalar parameters set, or added if they are new."""
        return self.with_values({**self.parameters, **values})

    def with_start(
        self, kind: str, state: str, function: Function, place: int | None = None
    ) -> "Definition":
        """A copy with a new "history" or "initial" value for a state or element."""
        variables = tuple(
            with_start(each, kind, function, place) if each.name == state else each
            for each in self.equations.variables
        )
        return self.with_values(self.parameters, variables=variables)

    def with_reads(self, reads: Sequence[Read]) -> "Definition":
        """A copy that also reads these from the past."""
        eq = self.equations
        known = {read.name for read in eq.reads}
        new = [r.mapped(eq.supplies.supply) for r in reads if r.name not in known]
        return (
            replace(self, equations=replace(eq, reads=(*eq.reads, *new)))
            if new
            else self
        )

    def at_medians(self) -> "Definition":
        """For a run that makes no draws, so that each is at its median."""
        supplies = replace(self.equations.supplies, draws=())
        return replace(self, equations=replace(self.equations, supplies=supplies))

    def written_out(self, purpose: str) -> "Definition":
        """With a scalar state for each element. `purpose` says what needs that."""
        eq = self.equations
        if not eq.has_arrays:
            return self
        return replace(
            self,
            equations=elements.written_out(eq, purpose),
            infected=elements.elements_of(eq, self.infected),
            document=None,
        )
