"""What a fit adds to the model: parameters, histories from data, and free states."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdelay.core.functions import ParameterNamed
from jaxdelay.core.plan import Plan
from jaxdelay.core.uses import names
from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.fitting.frames import DataHistory, history_from
from jaxdelay.fitting.space import Axis, Bounds, make_axis
from jaxdelay.model.definition import Definition
from jaxdelay.names import as_defined, respelled
from jaxdelay.run import probes
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run

_MANY_DELAYS = 10  # from here on, only the corners of their bounds are tried


def parameter_of(model: Definition, name: str) -> str:
    """The parameter behind a free name. A state's is its value at the start."""
    return f"{name}(0)" if name in model.states else name


def with_observation_parameters(
    model: Definition, observe: object, params: object
) -> Definition:
    """Add the names in `params` that only the observations use."""
    if not isinstance(observe, Mapping) or not isinstance(params, Mapping):
        return model  # their own checks come later
    words = set(re.findall(r"\w+", " ".join(map(str, observe.values()))))
    new = words - {*model.parameters, *model.states}
    added = {
        name: finite(f"parameter {name}", value)
        for name, value in params.items()
        if name in new
    }
    return model.with_parameters(added)


def histories_from_data(
    model: Definition, data: pd.DataFrame, history: object, t0: float
) -> dict[str, DataHistory]:
    """The states whose `history` names a column. A parameter of that name wins."""
    if not isinstance(history, Mapping):
        return {}
    columns = {str(name).lower() for name in data.columns}
    columns -= {name.lower() for name in model.parameters}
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
    known = (*model.parameters, *model.states)
    free = [as_defined(name, known) for name in free]
    require_known("free parameter or state", free, known)
    if len(set(free)) < len(free):
        raise JaxdelayError("free names a parameter twice")
    if bounds is not None and not isinstance(bounds, Mapping):
        raise JaxdelayError('bounds must be a dict such as {"tau": (8, 20)}')
    bounds = respelled(bounds or {}, free)
    require_known("free parameter in bounds", bounds, free)

    eq = model.equations
    starts = {**model.parameters, **probes.start(eq, model.parameters)}
    for state in eq.states:
        if state not in free:
            continue
        name = parameter_of(model, state)
        added, start = {name: starts[state]}, {state: ParameterNamed(name)}
        if eq.set_by(state) == "history":
            model = model.with_parameters(added).with_starts(history=start)
        else:
            model = model.with_parameters(added).with_starts(initial=start)
    return model, tuple(make_axis(name, starts[name], bounds) for name in free)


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
