"""A fit as JSON. docs/formats.md describes the format."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import xarray as xr

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.result import Fit, remember
from jaxdelay.fitting.thresholds import Estimate

_TEXT_FIELDS = ("method", "notes", "attrs")  # all others hold numbers
_MOST_STORED = 2_000_000  # values of states, if they can be worked out again


def fit_fields(fit: Fit) -> dict[str, Any]:
    """With the thresholds and the filtered states, where it has or can get them."""
    fields = dataclasses.asdict(fit)
    with contextlib.suppress(JaxdelayError):
        fields["thresholds"] = dict(fit.thresholds)
    with contextlib.suppress(JaxdelayError):
        size = sum(each.size for each in fit.states.values())
        if size <= _MOST_STORED or not fit.attrs["model_source"]:
            fields["states"] = fit.states.to_dict()
    return fields


def to_json(fit: Fit) -> dict[str, Any]:
    return strict(fit_fields(fit))


def strict(fields: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = _map_leaves(fields, _to_strict_json)
    return result


def from_json(fields: dict[str, Any]) -> Fit:
    """Format 1 is the same, but that it lacks what is optional."""
    states = fields.pop("states", None)
    for key in set(fields) - set(_TEXT_FIELDS):
        fields[key] = _map_leaves(fields[key], _from_strict_json)
    thresholds = fields.pop("thresholds", None)
    intervals = {name: tuple(pair) for name, pair in fields.pop("intervals").items()}
    fit = Fit(intervals=intervals, **fields)
    if thresholds is not None:
        remember(fit, thresholds={k: Estimate(*v) for k, v in thresholds.items()})
    if states is not None:
        for variable in states["data_vars"].values():
            variable["data"] = _map_leaves(variable["data"], _from_strict_json)
        remember(fit, states=xr.Dataset.from_dict(states))
    return fit


def _map_leaves(value: Any, function: Callable[[object], object]) -> Any:
    """Nested dicts and lists, with `function` applied to all that they hold."""
    if isinstance(value, dict):
        return {key: _map_leaves(item, function) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_map_leaves(item, function) for item in value]
    return function(value)


def _to_strict_json(value: object) -> object:
    """Strict JSON has no such numbers, so they become "inf", "-inf" and "nan"."""
    is_special = isinstance(value, float) and not math.isfinite(value)
    return str(value) if is_special else value


def _from_strict_json(value: object) -> object:
    return float(value) if isinstance(value, str) else value
