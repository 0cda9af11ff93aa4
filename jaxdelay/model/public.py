"""The Model that users hold: a face on a `Definition`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import Lag, Window
from jaxdelay.model.checks import define
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Entry


class Model:
    """A stochastic delay equation in Ito form, built from plain functions of scalars.

    Args:
        history: The states, in order, for t <= 0: numbers, or functions of (t, p).
        drift: A function of (t, x, past, p) giving {state: value}. A value may be a
            list of terms, which `nsfd` and `positive` sort into gains and losses.
        diffusion: A function of (t, x, past, p) giving {noise: {state: value}}.
        parameters: Default values by name.
        delays: What `past` holds: a `Lag` or `Window` by name.
        initial: Values at t = 0 that differ from the history, in the same forms.
        infected: The states that are zero when the disease is gone.
        nonnegative: Whether to report paths that go below zero.
        thresholds: Functions of p, by name.
        run: Defaults for run options.
        title: A line for tables and plots.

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
        history: Mapping[str, float | Function],
        drift: Function,
        diffusion: Function | None = None,
        parameters: Mapping[str, float] | None = None,
        delays: Mapping[str, Lag | Window] | None = None,
        initial: Mapping[str, float | Function] | None = None,
        infected: Sequence[str] = (),
        nonnegative: bool = False,
        thresholds: Mapping[str, Function] | None = None,
        run: Mapping[str, Entry] | None = None,
        title: str = "",
    ) -> None:
        self._definition = define(
            history=history,
            drift=drift,
            diffusion=diffusion,
            parameters=parameters,
            delays=delays,
            initial=initial,
            infected=infected,
            nonnegative=nonnegative,
            thresholds=thresholds,
            run=run,
            title=title,
        )

    @property
    def states(self) -> tuple[str, ...]:
        return self._definition.states

    @property
    def noises(self) -> tuple[str, ...]:
        return self._definition.noises

    @property
    def nonnegative(self) -> bool:
        return self._definition.nonnegative

    @property
    def parameters(self) -> Mapping[str, float]:
        """The default values, read-only. Jobs override them with `params=`."""
        return MappingProxyType(self._definition.parameters)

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
        return self._definition.threshold_values(params)

    def __repr__(self) -> str:
        states = ", ".join(self.states)
        noises = ", ".join(self.noises) or "none"
        values = ", ".join(
            f"{name}={value:g}" for name, value in self.parameters.items()
        )
        return f"<{self.title or 'Model'}: states {states}; noises {noises}; {values}>"


def definition_of(model: Model) -> Definition:
    return model._definition


def model_of(definition: Definition) -> Model:
    model = Model.__new__(Model)
    model._definition = definition
    return model
