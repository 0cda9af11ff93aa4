"""The equilibria that pictures draw, where they can be found in a moment."""

import numpy as np
import xarray as xr

from jaxdelay.analysis.analyze import Report, equilibria_of
from jaxdelay.analysis.at_rest import AtRest
from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Value, Values
from jaxdelay.core import frozen
from jaxdelay.core.dimensions import (
    coordinates,
    distinct_names,
    element_names,
    shape_of,
)
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.simulate import curves_of
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import without_idle_totals

_MOST_STATES = 12  # the equilibria of more would keep a picture waiting


def rests_of(model: Definition | None) -> list[Report]:
    """The isolated ones, as `analyze` reports them."""
    if model is None or without_idle_totals(model).equations.size > _MOST_STATES:
        return []
    try:
        found = equilibria_of(AtRest.of(model, "analyze"), {})["equilibria"]
    except JaxdelayError:
        return []
    return [each for each in found if each["isolated"]]


def values_at(rest: Report, model: Definition, names: list[str]) -> xr.Dataset:
    """Of states or definitions. They are NaN if there is none, as for a total."""
    values = xr.Dataset(dict.fromkeys(names, np.nan))
    quantities = Vocabulary(model).quantities
    known = [name for name in names if name in quantities]
    if not known:
        return values
    model, curves = curves_of(model.at_medians(), known)
    eq, x = model.equations, {}
    for state, axes in eq.axes.items():
        flat = [rest["state"].get(each, np.nan) for each in element_names(state, axes)]
        x[state] = np.reshape(flat, shape_of(axes))

    def evaluate(x: Values, p: Values) -> list[Value]:
        past = frozen.reads_along(eq, 0.0, x, p, lambda read, lag: x, is_at_rest=True)
        return [curve.of(0.0, x, past, p) for curve in curves if curve.of]

    found = on_host(evaluate, x, dict(model.parameters), lanes=0)
    for curve, value in zip(curves, found, strict=True):
        whole = np.broadcast_to(value, shape_of(curve.axes))
        dims = distinct_names(curve.axes)
        values[curve.name] = xr.DataArray(whole, coordinates(curve.axes), dims)
    return values
