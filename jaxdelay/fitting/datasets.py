"""From named arrays to the datasets of filtered states, forecasts and posteriors."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.core.dimensions import (
    Axes,
    Dimension,
    Key,
    coordinates,
    distinct_names,
    element_names,
    shape_of,
    subscripted,
)
from jaxdelay.core.equations import Equations
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.following import Quantity
from jaxdelay.model.definition import RESERVED

_SECONDS_PER_DAY = 86_400


def over_time(
    first: str,
    times: Floats,
    eq: Equations,
    quantities: Mapping[Quantity, Floats],
    columns: Mapping[str, Floats],
    calendar: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Of arrays over (`first`, time, any axes of their own).

    The attribute `columns` says what each column of the data is called here.
    """
    dims = first, "time"
    roles = dict.fromkeys(eq.states, "state") | dict.fromkeys(eq.regimes, "regime")
    roles |= dict.fromkeys(eq.totals, "running total")
    variables = {
        each.name: labelled(values, dims, each.axes).assign_attrs(
            role=roles.get(each.name, "definition")
        )
        for each, values in quantities.items()
    }
    taken = {*variables, *eq.states, *RESERVED, first, *(d.name for d in eq.dimensions)}
    names = {}
    for column in columns:
        name, subscripts = Key.of(column)
        names[column] = (
            subscripted(f"{name}_observed", subscripts) if name in taken else column
        )
    renamed = {names[column]: values for column, values in columns.items()}
    for name, array in gathered(renamed, dims, eq.dimensions).items():
        variables[name] = array.assign_attrs(role="observation")
    attrs = {"columns": json.dumps(names, ensure_ascii=False)}
    result = xr.Dataset(variables, {"time": times}, attrs)
    if calendar and "date" not in result.variables:
        days = np.datetime_as_string(dates_of(times, calendar), unit="auto")
        result = result.assign_coords(date=("time", days.astype(object)))
    return result


def dates_of(times: Floats, calendar: Mapping[str, Any]) -> np.ndarray:
    """To the second, by the calendar that `read_data` has found."""
    seconds = np.round(np.asarray(times) * calendar["days"] * _SECONDS_PER_DAY)
    origin = np.datetime64(calendar["origin"].replace(" ", "T"), "s")
    return np.asarray(origin + seconds.astype("timedelta64[s]"))


def labelled(values: Floats, dims: Sequence[str], axes: Axes) -> xr.DataArray:
    return xr.DataArray(values, coordinates(axes), (*dims, *distinct_names(axes)))


def gathered(
    scalars: Mapping[str, Floats], dims: Sequence[str], dimensions: Axes
) -> dict[str, xr.DataArray]:
    """Such as N[child] and N[adult] as one array N, if every element is there."""
    families: dict[str, list[str]] = {}
    for name in scalars:
        families.setdefault(Key.of(name).name, []).append(name)
    arrays = {}
    for family, members in families.items():
        if axes := _axes_filled(family, members, dimensions):
            values = np.stack(
                [scalars[name] for name in element_names(family, axes)], -1
            )
            values = values.reshape(*values.shape[:-1], *shape_of(axes))
            arrays[family] = labelled(values, dims, axes)
        else:
            arrays |= {name: labelled(scalars[name], dims, ()) for name in members}
    return arrays


def _axes_filled(family: str, members: list[str], dimensions: Axes) -> Axes:
    """Those whose elements are just these members, if there are such."""
    axes: list[Dimension] = []
    for labels in zip(*(Key.of(name).subscripts for name in members), strict=False):
        alike = (d for d in dimensions if set(map(str, d.labels)) == set(labels))
        axes.extend(list(alike)[:1])
    is_whole = set(element_names(family, tuple(axes))) == set(members)
    return tuple(axes) if is_whole else ()


def element(result: xr.Dataset, name: str) -> xr.DataArray:
    """A variable, or the part of an array that `gathered` has made of it."""
    if name in result:
        return result[name]
    family, subscripts = Key.of(name)
    array = result[family]
    own = array.dims[-len(subscripts) :]
    places = {
        dim: list(map(str, array[dim].values)).index(label)
        for dim, label in zip(own, subscripts, strict=True)
    }
    return array.isel(places, drop=True)
