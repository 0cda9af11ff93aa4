"""The Model: equations with their parameter values, thresholds and run defaults."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from jaxdelay.core.delays import (
    Constant,
    Function,
    Lag,
    ParameterNamed,
    Read,
    StateNamed,
    Window,
)
from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import on_host
from jaxdelay.core.spelling import as_defined, respelled
from jaxdelay.core.tracing import trace
from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.options import RUN_KEYS

# Results use these names for their own flags and dimensions.
FLAGS = ("went_negative", "diverged")
RESERVED = ("time", "path", "point", *FLAGS)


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
        run: Mapping[str, Any] | None = None,
        title: str = "",
    ) -> None:
        self._parameters = {
            k: finite(f"parameter {k}", v)
            for k, v in _named("parameters", parameters).items()
        }
        self._thresholds = {
            name: _hashable(function)
            for name, function in _named("thresholds", thresholds).items()
        }
        self._run = _named("run", run)
        require_known("option in run", self._run, RUN_KEYS)
        self._document: Any = None  # what the model language keeps of a text model
        self._overrides: dict[str, dict[str, Any]] = {"history": {}, "initial": {}}
        self.title = str(title)
        states = tuple(_named("history", history))
        if not states:
            raise JaxdelayError("history is empty: a model needs at least one state")
        for name in (*states, *self._parameters, *self._thresholds):
            if name in RESERVED:
                raise JaxdelayError(
                    f"the name '{name}' is used by results; choose another"
                )
            if (name in states) + (name in self._parameters) + (
                name in self._thresholds
            ) > 1:
                raise JaxdelayError(
                    f"'{name}' names more than one state, parameter or threshold"
                )
        listed = [infected] if isinstance(infected, str) else infected
        self.infected = tuple(dict.fromkeys(as_defined(s, states) for s in listed))
        require_known("infected state", self.infected, states)
        initial = respelled(_named("initial", initial), states)
        require_known("state in initial", initial, states)
        self._equations = Equations(
            states,
            tuple(self._parameters),
            tuple(_function(f"history of {s}", history[s]) for s in states),
            tuple(
                _function(f"initial {s}", initial[s]) if s in initial else None
                for s in states
            ),
            tuple(
                self._read(name, delay, states)
                for name, delay in dict(delays or {}).items()
            ),
            _hashable(drift),
            None if diffusion is None else _hashable(diffusion),
            bool(nonnegative),
        )
        self.noises = self._equations.noises
        for name, threshold in self._thresholds.items():
            if not getattr(threshold, "takes_numpy", False):
                trace(threshold, f"the threshold {name}", p=self._parameters)

    @property
    def states(self) -> tuple[str, ...]:
        return self._equations.states

    @property
    def parameters(self) -> Mapping[str, float]:
        """The default values, read-only. Jobs override them with `params=`."""
        return MappingProxyType(self._parameters)

    @property
    def run(self) -> Mapping[str, Any]:
        """The defaults for run options, read-only."""
        return MappingProxyType(self._run)

    @property
    def nonnegative(self) -> bool:
        return self._equations.nonnegative

    def thresholds(self, params: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The thresholds at these parameters, which may be arrays that broadcast.

        Undefined ones are NaN.
        """
        params = respelled(params or {}, self._parameters)
        require_known("parameter", params, self._parameters)
        p = {**self._parameters, **params}
        values = {
            name: on_host(function, p) for name, function in self._thresholds.items()
        }
        return {
            name: value if value.ndim else float(value)
            for name, value in values.items()
        }

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name}={value:g}" for name, value in self._parameters.items()
        )
        noises = ", ".join(self.noises) or "none"
        title, states = self.title or "Model", ", ".join(self.states)
        return f"<{title}: states {states}; noises {noises}; {values}>"

    def _read(self, name: str, delay: Any, states: tuple[str, ...]) -> Read:
        if isinstance(delay, Read):
            return delay
        if not isinstance(delay, Lag | Window):
            raise JaxdelayError(f"delays['{name}'] must be a jd.Lag or a jd.Window")
        if not callable(delay.of):
            require_known(f"state in delays['{name}']", [delay.of], states)
        bounds = (delay.delay,) if isinstance(delay, Lag) else (delay.start, delay.end)
        require_known(
            f"parameter in delays['{name}']",
            [b for b in bounds if isinstance(b, str)],
            self._parameters,
        )
        kernel = delay.kernel if isinstance(delay, Window) else None
        return Read(
            name,
            (_hashable(delay.of) if callable(delay.of) else StateNamed(delay.of),),
            tuple(
                ParameterNamed(b)
                if isinstance(b, str)
                else _function(f"delay {name}", b)
                for b in bounds
            ),
            None if kernel is None else _hashable(kernel),
        )


def derive(
    model: Model,
    parameters: Mapping[str, float] | None = None,
    history: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    reads: Sequence[Read] = (),
) -> Model:
    """A copy with parameters set or added, starts replaced, and reads added."""
    result, eq = copy.copy(model), model._equations
    result._parameters = {**model._parameters, **(parameters or {})}

    def starts(
        kind: str, old: tuple[Any, ...], new: Mapping[str, Any]
    ) -> tuple[Any, ...]:
        require_known(f"state in {kind}", new, eq.states)
        pairs = zip(eq.states, old, strict=True)
        return tuple(
            _function(f"{kind} of {s}", new[s]) if s in new else value
            for s, value in pairs
        )

    result._equations = replace(
        eq,
        parameters=tuple(result._parameters),
        history=starts("history", eq.history, history or {}),
        initial=starts("initial", eq.initial, initial or {}),
        reads=tuple(dict.fromkeys((*eq.reads, *reads))),
    )
    return result


def _function(place: str, value: Any) -> Function:
    return _hashable(value) if callable(value) else Constant(finite(place, value))


class _ByIdentity:
    """A callable that equals only itself, as a plain function does."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, *args: object) -> object:
        return self.function(*args)


def _hashable(function: Function) -> Function:
    """Functions are the keys of compiled kernels, and a plain dataclass has no hash."""
    try:
        hash(function)
    except TypeError:
        return _ByIdentity(function)
    return function


def _named(place: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise JaxdelayError(
            f"{place} must be a dict by name, not {type(values).__name__}"
        )
    for name in values or {}:
        if not isinstance(name, str) or not name.isidentifier():
            raise JaxdelayError(
                f"{place}: {name!r} is not a name "
                "(letters, digits and _, not starting with a digit)"
            )
    return dict(values or {})
