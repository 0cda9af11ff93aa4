"""Equations with their values, thresholds and run defaults. It is never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations
from jaxdelay.errors import require_known
from jaxdelay.model.document import Document, Entry
from jaxdelay.model.functions import as_function
from jaxdelay.names import respelled

# Results use these names for their own flags and dimensions.
FLAGS = ("went_negative", "diverged")
RESERVED = ("time", "path", "point", *FLAGS)

Starts = Mapping[str, float | Function]  # by state: a number, or a function of (t, p)


class Overrides(NamedTuple):
    """The starts that a caller has replaced, by state, as results record them.

    Each is a number, a text, or None for a function, which cannot be recorded.
    """

    history: Mapping[str, Entry]
    initial: Mapping[str, Entry]

    @property
    def has_functions(self) -> bool:
        return None in (*self.history.values(), *self.initial.values())


@dataclass(frozen=True, eq=False)
class Definition:
    equations: Equations
    parameters: Mapping[str, float]
    thresholds: Mapping[str, Function]  # functions of p
    run: Mapping[str, Entry]  # the defaults of run options
    infected: tuple[str, ...]
    title: str
    document: Document | None = None  # None for a model from Python functions
    overrides: Overrides = field(default_factory=lambda: Overrides({}, {}))

    @property
    def states(self) -> tuple[str, ...]:
        return self.equations.states

    @property
    def noises(self) -> tuple[str, ...]:
        return self.equations.noises

    @property
    def nonnegative(self) -> bool:
        return self.equations.nonnegative

    def threshold_values(self, params: Mapping[str, Value] | None = None) -> Values:
        """The thresholds at parameters that may be arrays. Undefined ones are NaN."""
        params = respelled(params or {}, self.parameters)
        require_known("parameter", params, self.parameters)
        p = {**self.parameters, **params}
        arrays = {
            name: on_host(formula, p) for name, formula in self.thresholds.items()
        }
        return {name: v if v.ndim else float(v) for name, v in arrays.items()}

    def with_parameters(self, values: Mapping[str, float]) -> "Definition":
        """A copy with these parameters set, or added if they are new."""
        parameters = {**self.parameters, **values}
        equations = replace(self.equations, parameters=tuple(parameters))
        return replace(self, equations=equations, parameters=parameters)

    def with_starts(
        self, history: Starts | None = None, initial: Starts | None = None
    ) -> "Definition":
        """A copy with the history or the initial value of some states replaced."""
        history, initial = history or {}, initial or {}
        require_known("state in history", history, self.states)
        require_known("state in initial", initial, self.states)
        variables = []
        for variable in self.equations.variables:
            name = variable.name
            if name in history:
                function = as_function(f"history of {name}", history[name])
                variable = variable._replace(history=function)
            if name in initial:
                function = as_function(f"initial of {name}", initial[name])
                variable = variable._replace(initial=function)
            variables.append(variable)
        return replace(
            self, equations=replace(self.equations, variables=tuple(variables))
        )

    def with_reads(self, reads: Sequence[Read]) -> "Definition":
        """A copy that also reads these from the past."""
        distinct = tuple(dict.fromkeys((*self.equations.reads, *reads)))
        return replace(self, equations=replace(self.equations, reads=distinct))
