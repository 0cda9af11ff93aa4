"""The Model that users hold: a face on a `Definition`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

from jaxdelay.arrays.types import Function, Tree, Value, Values
from jaxdelay.core.delays import Lag, Window
from jaxdelay.core.dimensions import Key, declared
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.declarations import Declared, shapes_in, spelled
from jaxdelay.language.labels import with_labels
from jaxdelay.language.latex.model import equations_of
from jaxdelay.language.linked_files import LinkedFiles
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.overrides import override
from jaxdelay.language.parts.assembly import Outline
from jaxdelay.language.parts.entries import Entries
from jaxdelay.language.scope import Names, Scope
from jaxdelay.language.values import values_of
from jaxdelay.model import checks
from jaxdelay.model.checks import ITO, Dynamics, by_name
from jaxdelay.model.definition import Defined, Definition
from jaxdelay.model.document import Entry
from jaxdelay.model.freeing import freed
from jaxdelay.model.functions import hashable
from jaxdelay.model.transmission import with_transmission


class Model:
    """A stochastic delay equation built from plain functions of one path.

    Args:
        history: The states, in order, for t <= 0: numbers, lists, functions of (t, p),
            or draws such as "normal(1, 0.1)". A key such as "S[age]" declares an array.
        drift: A function of (t, x, past, p) giving {state: value}. A value may be a
            list of terms, which `nsfd` and `positive` sort into gains and losses.
        diffusion: A function of (t, x, past, p) giving {noise: {state: value}}.
        parameters: Default values by name, in the same forms but for functions.
        delays: What `past` holds: a `Lag` or `Window` by name.
        initial: Values at t = 0 that differ from the history, in the same forms.
        infected: The states that are zero when the disease is gone.
        nonnegative: Whether to report paths that go below zero, or the states for
            which to do so.
        thresholds: Functions of p, by name.
        run: Defaults for run options.
        title: A line for tables and plots.
        dimensions: The labels of each, or their count. A noise along one is named as
            in "dW[age]".
        series: Tables over time, as in a model file. `p[name]` is a function of time.
        define: Functions of (t, x, past, p) by name, for statistics and `keep`. One
            that also has a history is a state, which that function renews.
        calculus: "ito" or "stratonovich".
        events, jumps, regimes, flows: The tables of a model file, as dicts. A function
            of (t, x, past, p) may stand for any expression but a time or a delay. The
            factors of a jump are in the diffusion, under its name.
        transmission: The parameters that the reproduction number divides.
        labels: The words for axes and legends, by name; `t` is time.

    >>> model = jd.Model(
    ...     parameters={"k": 1.0, "tau": 1.0, "sigma": 0.5},
    ...     history={"x": 0.0},
    ...     delays={"old": jd.Lag("x", "tau")},
    ...     drift=lambda t, x, past, p: {"x": -p["k"] * past["old"]},
    ...     diffusion=lambda t, x, past, p: {"dW": {"x": p["sigma"]}},
    ... )
    >>> model.states, model.noises
    (('x',), ('dW',))
    """

    def __init__(
        self,
        *,
        history: Mapping[str, Entry],
        drift: Function | None = None,
        diffusion: Function | None = None,
        parameters: Mapping[str, Entry] | None = None,
        delays: Mapping[str, Lag | Window] | None = None,
        initial: Mapping[str, Entry] | None = None,
        infected: Sequence[str] = (),
        nonnegative: bool | Sequence[str] = False,
        thresholds: Mapping[str, Function] | None = None,
        run: Mapping[str, Entry] | None = None,
        title: str = "",
        dimensions: Mapping[str, int | Sequence[str | int]] | None = None,
        series: Mapping[str, Entry] | None = None,
        define: Mapping[str, Function] | None = None,
        calculus: str = ITO,
        events: Mapping[str, Entry] | None = None,
        jumps: Mapping[str, Entry] | None = None,
        regimes: Mapping[str, Entry] | None = None,
        flows: Mapping[str, Entry] | None = None,
        transmission: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
    ) -> None:
        given = {
            "dimensions": dimensions,
            "parameters": parameters,
            "series": series,
            "history": history,
            "initial": initial,
            "events": events,
            "jumps": jumps,
            "regimes": regimes,
            "flows": flows,
        }
        outline = Outline.of({k: by_name(k, table) for k, table in given.items()})
        tables = outline.tables
        known, files = Declared.by(tables), LinkedFiles()
        names = Names(tuple(known.leaves), known.dimensions, (), (), is_text=False)
        scope = Scope(names._replace(regimes=tuple(tables["regimes"])))
        defined = _defined(by_name("define", define), known)
        renewal = {s: defined.pop(s).function for s in known.states if s in defined}
        dynamics = Dynamics(
            drift=_ByState(()) if drift is None else drift,
            diffusion=diffusion,
            delays=dict(delays or {}),
            renewed=tuple(renewal),
            renewal=_ByState(tuple(renewal.items())) if renewal else None,
            calculus=calculus,
        )
        jump_axes = shapes_in("jumps", tables["jumps"], known.dimensions)
        entries = Entries(scope, Lowering(scope.graph))
        model = checks.define(
            values_of(tables, known, scope, files),
            outline.completed(dynamics, jump_axes, entries),
            infected=infected,
            nonnegative=nonnegative,
            thresholds=thresholds,
            run=run,
            title=title,
            definitions=defined,
        )
        model = replace(with_transmission(model, transmission), files=files.read)
        self._definition = with_labels(model, by_name("labels", labels))

    @property
    def dimensions(self) -> Mapping[str, tuple[str | int, ...]]:
        """The labels of each."""
        dimensions = self._definition.equations.dimensions
        return {dimension.name: tuple(dimension.labels) for dimension in dimensions}

    @property
    def states(self) -> tuple[str, ...]:
        return self._definition.states

    @property
    def noises(self) -> tuple[str, ...]:
        return self._definition.noises

    @property
    def nonnegative(self) -> bool | tuple[str, ...]:
        return self._definition.nonnegative

    @property
    def parameters(self) -> Mapping[str, Entry]:
        """The default values, read-only. Jobs override them with `params=`."""
        return MappingProxyType(self._definition.every_parameter)

    @property
    def run(self) -> Mapping[str, Entry]:
        """The defaults for run options, read-only."""
        return MappingProxyType(self._definition.run)

    # Programs may assign to these two, which puts a new definition in place of the old.

    @property
    def title(self) -> str:
        return self._definition.title

    @title.setter
    def title(self, title: str) -> None:
        self._definition = replace(self._definition, title=title)

    @property
    def infected(self) -> tuple[str, ...]:
        return self._definition.infected

    @infected.setter
    def infected(self, states: Sequence[str]) -> None:
        self._definition = replace(self._definition, infected=tuple(states))

    def thresholds(self, params: Mapping[str, Value] | None = None) -> Values:
        """The thresholds at these parameters, which may be arrays that broadcast.

        Undefined ones are NaN.
        """
        params, model = dict(params or {}), self._definition
        supplied = model.equations.supplies.axes
        arrays = {name: params.pop(name) for name in params.keys() & supplied}
        model, names = freed(override(model, arrays), params, "parameter", False)
        if len(set(names)) < len(names):
            raise JaxdelayError("a parameter is given twice, in two spellings")
        return model.threshold_values(dict(zip(names, params.values(), strict=True)))

    def _repr_latex_(self) -> str | None:
        """For a notebook. Python functions have no equations to show."""
        if self._definition.document is None:
            return None
        rows = equations_of(self._definition)
        return f"$$\\begin{{aligned}}\n{rows}\n\\end{{aligned}}$$"

    def __repr__(self) -> str:
        axes = self._definition.equations.axes
        states = ", ".join(declared(state, axes[state]) for state in self.states)
        noises = ", ".join(self.noises) or "none"
        values = ", ".join(
            f"{name}={value:g}"
            if isinstance(value, float)
            else f"{name}={spelled(value)}"
            for name, value in self.parameters.items()
        )
        return f"<{self.title or 'Model'}: states {states}; noises {noises}; {values}>"


def _defined(functions: Mapping[str, Function], names: Declared) -> dict[str, Defined]:
    shapes = shapes_in("define", functions, names.dimensions)
    defined = {}
    for key, function in functions.items():
        if not callable(function):
            raise JaxdelayError(
                f"define['{key}'] must be a function of (t, x, past, p)"
            )
        name = Key.of(key).name
        defined[name] = Defined(shapes[name], hashable(function))
    return defined


@dataclass(frozen=True)
class _ByState:
    functions: tuple[tuple[str, Function], ...]

    def __call__(self, *args: Tree) -> Values:
        return {state: function(*args) for state, function in self.functions}


def definition_of(model: Model) -> Definition:
    return model._definition


def model_of(definition: Definition) -> Model:
    model = Model.__new__(Model)
    model._definition = definition
    return model
