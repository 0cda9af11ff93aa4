"""From the parts of a model, as a user or a file gives them, to its definition."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jaxdelay.arrays.host import takes_numpy
from jaxdelay.arrays.types import Function
from jaxdelay.core.cutoff import endless
from jaxdelay.core.delays import Lag, Read, Window
from jaxdelay.core.dimensions import Axes, Key, shape_of
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.events.event import Event
from jaxdelay.core.flows.flow import Flow
from jaxdelay.core.functions import ParameterNamed, StateNamed
from jaxdelay.core.supplies import Supplies
from jaxdelay.core.tracing import require_shape, trace
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.model.definition import RESERVED, Defined, Definition
from jaxdelay.model.document import Entry
from jaxdelay.model.functions import as_function, hashable
from jaxdelay.names import as_defined
from jaxdelay.options import RUN_KEYS

Item = TypeVar("Item")

ITO, STRATONOVICH = "ito", "stratonovich"


class Contents(NamedTuple):
    """What a model's tables declare, with its numbers."""

    dimensions: Axes
    parameters: dict[str, float]  # the scalar ones
    supplies: Supplies
    variables: tuple[Variable, ...]


class Dynamics(NamedTuple):
    """The functions of a model. They are as in `Equations`."""

    drift: Function
    diffusion: Function | None
    delays: Mapping[str, Lag | Window | Read]
    renewed: tuple[str, ...]
    renewal: Function | None
    calculus: str
    events: tuple[Event, ...] = ()
    flows: tuple[Flow, ...] = ()


def define(
    values: Contents,
    dynamics: Dynamics,
    *,
    infected: Sequence[str],
    nonnegative: bool | Sequence[str],
    thresholds: Mapping[str, Function] | None,
    run: Mapping[str, Entry] | None,
    title: str,
    definitions: Mapping[str, Defined] | None = None,
) -> Definition:
    """The keywords are those of `Model`."""
    supplies, states = values.supplies, tuple(v.name for v in values.variables)
    formulas = {
        name: supplies.supply(hashable(function))
        for name, function in by_name("thresholds", thresholds).items()
    }
    defaults = by_name("run", run)
    require_known("option in run", defaults, RUN_KEYS)
    parameters = [*values.parameters, *supplies.axes]
    parts = [event.name for event in dynamics.events]
    parts += [flow.name for flow in dynamics.flows]
    dimensions = [each.name for each in values.dimensions if each.name not in parts]
    _check_names(states, [*parameters, *formulas, *dimensions, *(definitions or ())])
    infected = _states_among("infected state", infected, states)
    _check_renewed_have_no_jump(values.variables, dynamics.renewed)
    delays = dynamics.delays.items()
    equations = Equations(
        variables=values.variables,
        parameters=tuple(values.parameters),
        reads=tuple(_read(name, delay, states, parameters) for name, delay in delays),
        drift=hashable(dynamics.drift),
        diffusion=dynamics.diffusion and hashable(dynamics.diffusion),
        nonnegative=_nonnegative(
            nonnegative, tuple(s for s in states if s not in parts)
        ),
        dimensions=values.dimensions,
        stratonovich=_calculus(dynamics.calculus) == STRATONOVICH,
        renewed=dynamics.renewed,
        renewal=dynamics.renewal,
        events=dynamics.events,
        flows=dynamics.flows,
    ).with_supplies(supplies)
    model = Definition(
        equations,
        values.parameters,
        formulas,
        defaults,
        infected,
        str(title),
        definitions or {},
    )
    _dry_run(model)
    return model


def by_name(place: str, items: Mapping[str, Item] | None) -> dict[str, Item]:
    """A dict whose keys are names, which may have subscripts."""
    if items is not None and not isinstance(items, Mapping):
        raise JaxdelayError(
            f"{place} must be a dict by name, not {type(items).__name__}"
        )
    for key in items or {}:
        if not isinstance(key, str) or not Key.of(key).name.isidentifier():
            raise JaxdelayError(
                f"{place}: {key!r} is not a name "
                "(letters, digits and _, not starting with a digit)"
            )
    return dict(items or {})


def _check_names(states: Collection[str], others: Collection[str]) -> None:
    if not states:
        raise JaxdelayError("history is empty: a model needs at least one state")
    seen = set()
    for name in (*states, *others):
        if name in RESERVED:
            raise JaxdelayError(f"the name '{name}' is used by results; choose another")
        if name in seen:
            raise JaxdelayError(
                f"'{name}' names more than one state, parameter, threshold or the like"
            )
        seen.add(name)


def _states_among(
    what: str, given: Sequence[str], states: tuple[str, ...]
) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else given
    chosen = tuple(dict.fromkeys(as_defined(name, states) for name in listed))
    for name in chosen:
        if isinstance(name, str) and name not in states and Key.of(name).name in states:
            raise JaxdelayError(
                f"{what} '{name}': name the whole array, as {Key.of(name).name}"
            )
    require_known(what, chosen, states)
    return chosen


def _nonnegative(given: object, states: tuple[str, ...]) -> tuple[str, ...]:
    if not isinstance(given, str | list | tuple | set):
        return states if given else ()
    listed = given if isinstance(given, str) else list(given)
    chosen = _states_among("nonnegative state", listed, states)
    return tuple(state for state in states if state in chosen)


def _calculus(given: object) -> str:
    name = str(given).lower().replace("ô", "o").replace("ō", "o")
    require_known("calculus", [name], (ITO, STRATONOVICH))
    return name


def _check_renewed_have_no_jump(
    variables: tuple[Variable, ...], renewed: tuple[str, ...]
) -> None:
    for variable in variables:
        if variable.name in renewed and variable.initial:
            raise JaxdelayError(
                f"{variable.name} takes no initial value: its definition gives that"
            )


def _read(
    name: str, delay: object, states: Collection[str], parameters: Collection[str]
) -> Read:
    if isinstance(delay, Read):
        return delay
    place = f"delays['{name}']"
    if not isinstance(delay, Lag | Window):
        raise JaxdelayError(f"{place} must be a jd.Lag or a jd.Window")

    def bound(given: float | str | Function) -> Function:
        if not isinstance(given, str):
            return as_function(f"delay {name}", given)
        require_known(f"parameter in {place}", [given], parameters)
        return ParameterNamed(given)

    if not callable(delay.of):
        require_known(f"state in {place}", [delay.of], states)
    signal = hashable(delay.of) if callable(delay.of) else StateNamed(delay.of)
    if isinstance(delay, Lag):
        return Read(name, (signal,), (bound(delay.delay),))
    kernel = None if delay.kernel is None else hashable(delay.kernel)
    if kernel and isinstance(delay.end, float) and delay.end == math.inf:
        return endless(Read(name, (signal,), (bound(delay.start),), kernel))
    return Read(name, (signal,), (bound(delay.start), bound(delay.end)), kernel)


def _dry_run(model: Definition) -> None:
    """Call every function once, so that a faulty one is refused before any run."""
    eq = model.equations
    eq.structure  # noqa: B018
    for name, threshold in model.thresholds.items():
        if not takes_numpy(threshold):
            place = f"the threshold {name}"
            traced = trace(threshold, place, p=eq.parameter_shapes)
            require_shape(place, traced.results, ())
    for name, (axes, function) in model.definitions.items():
        place = f"the definition {name}"
        traced = eq.trace(eq.supplies.supply(function), place)
        require_shape(place, traced.results, shape_of(axes))
