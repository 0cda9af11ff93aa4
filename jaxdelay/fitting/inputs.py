"""What a fit adds to the model: parameters, histories from data, and free states."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdelay.arrays.types import Value
from jaxdelay.core.dimensions import Key, element_name, subscripted
from jaxdelay.core.equations import Equations
from jaxdelay.core.plan import Plan
from jaxdelay.core.uses import names
from jaxdelay.errors import JaxdelayError, finite, require_known, unknown
from jaxdelay.fitting.frames import history_from
from jaxdelay.fitting.space import Axis, Bounds, make_axis
from jaxdelay.model.data_history import DataHistory
from jaxdelay.model.definition import Definition
from jaxdelay.model.freeing import MAX_FREE, freed, places_of
from jaxdelay.model.starts import with_free_starts
from jaxdelay.names import as_defined, respelled
from jaxdelay.run import probes
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run

_MANY_DELAYS = 10  # from here on, only the corners of their bounds are tried


def parameter_of(model: Definition, name: str) -> str:
    """The parameter behind a free name. A state's is its value at the start."""
    return name if name in model.parameters else f"{name}(0)"


def with_observation_parameters(
    model: Definition, observe: object, params: object
) -> Definition:
    """Add the names in `params` that only the observations use."""
    if not isinstance(observe, Mapping) or not isinstance(params, Mapping):
        return model  # their own checks come later
    words = set(re.findall(r"\w+", " ".join(map(str, observe.values()))))
    new = words - {*model.every_parameter, *model.states}
    added = {
        name: finite(f"parameter {name}", value)
        for name, value in params.items()
        if name in new and name not in model.equations.supplies.axes
    }
    return model.with_parameters(added)


def histories_from_data(
    model: Definition, data: pd.DataFrame, history: object, t0: float
) -> dict[str, DataHistory]:
    """The states whose `history` names a column. A parameter of that name wins."""
    if not isinstance(history, Mapping):
        return {}
    columns = {str(name).lower() for name in data.columns}
    columns -= {
        name.lower() for name in (*model.parameters, *model.equations.supplies.axes)
    }
    return {
        state: history_from(data, text, t0)
        for state, text in history.items()
        if isinstance(text, str) and text.lower() in columns
    }


def with_free(
    model: Definition, free: Sequence[str], bounds: Bounds | None
) -> tuple[Definition, tuple[Axis, ...]]:
    """The model with a parameter for each free state, and the axes of the search.

    That parameter is the value at t = 0, and the history too if that is one number.
    """
    if isinstance(free, Mapping):
        raise JaxdelayError(
            "free must be a list of names; give starts in params, and limits in bounds"
        )
    free = [free] if isinstance(free, str) else list(free or ())
    if bounds is not None and not isinstance(bounds, Mapping):
        raise JaxdelayError('bounds must be a dict such as {"tau": (8, 20)}')
    eq = model.equations
    starts = probes.start(eq, model.parameters)
    values: dict[str, float] = {}
    for key in free:
        name, subscripts = Key.of(key) if isinstance(key, str) else Key("", ())
        if (state := as_defined(name, eq.states)) in eq.states:
            found = _starts(eq, Key(state, subscripts), starts[state])
            model = with_free_starts(model, state, eq.set_by(state), found)
            chosen = {
                element_name(state, eq.axes[state], k): v for k, v in found.items()
            }
        else:
            if as_defined(name, model.every_parameter) not in model.every_parameter:
                raise unknown(
                    "free parameter or state", key, [*model.every_parameter, *eq.states]
                )
            model, scalars = freed(model, [key], "free parameter or state")
            chosen = {scalar: model.parameters[scalar] for scalar in scalars}
        if twice := values.keys() & chosen.keys():
            raise JaxdelayError(f"{min(twice)} is named twice as a free parameter")
        values |= chosen
    limits = _by_element(bounds or {}, list(values))
    return model, tuple(
        make_axis(name, start, limits) for name, start in values.items()
    )


def _starts(eq: Equations, key: Key, start: Value) -> dict[int, float]:
    """The value at t = 0 of each element that a key names, by its place."""
    places = places_of(key, eq.axes[key.name])
    if len(places) > MAX_FREE:
        raise JaxdelayError(f"{key.name} is past the limit of {MAX_FREE:,} free values")
    return {place: float(np.ravel(start)[place]) for place in places}


def _by_element(bounds: Bounds, free: list[str]) -> Bounds:
    """The bounds of an array hold for each of its free elements that has none."""
    arrays = {Key.of(name).name for name in free}
    given = {
        subscripted(*Key.of(key)) if isinstance(key, str) else key: pair
        for key, pair in respelled(bounds, [*free, *arrays]).items()
    }
    require_known("free parameter in bounds", given, [*free, *arrays])
    of_arrays = {
        name: given[Key.of(name).name] for name in free if Key.of(name).name in given
    }
    return of_arrays | given


def plan_for_bounds(run: Run, axes: Sequence[Axis]) -> Plan:
    """A plan whose rings serve every delay within the bounds.

    With max_delay instead, a delay that is too long has no likelihood.
    """
    limits = run.model.equations.structure.bounds.values()
    in_delays = names(frozenset().union(*limits), "p")
    delays = [axis for axis in axes if axis.name in in_delays]
    plan = plan_for(run)
    if not delays or run.max_delay is not None:
        return plan
    for axis in delays:
        if not np.isfinite([axis.low, axis.high]).all():
            raise JaxdelayError(
                f"{axis.name} sets a delay, so to be free it needs bounds "
                f"(--bounds {axis.name}=LOW:HIGH) or max_delay"
            )
    points = 3 if len(delays) < _MANY_DELAYS else 2
    grids = np.ix_(*[np.linspace(axis.low, axis.high, points) for axis in delays])
    varied = {axis.name: grid for axis, grid in zip(delays, grids, strict=True)}
    return plan_for(run, varied)
