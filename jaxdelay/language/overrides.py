"""Replacing a model's parameters, history and initial values by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from jaxdelay.core.dimensions import Key
from jaxdelay.core.functions import ConstantArray
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.assigning import Assigning
from jaxdelay.language.linked_files import LinkedFiles
from jaxdelay.language.vocabulary import scope_of_model
from jaxdelay.model.definition import Definition, Overrides
from jaxdelay.model.document import Entry
from jaxdelay.names import as_defined

# New values by name, as a user gives them: see `assigning`.
Changes: TypeAlias = Mapping[str, Entry]


def override(
    model: Definition,
    params: Changes | None = None,
    history: Changes | None = None,
    initial: Changes | None = None,
) -> Definition:
    """The model with values replaced."""
    _check_by_name("params", params)
    _check_by_name("history", history)
    _check_by_name("initial", initial)
    if not (params or history or initial):
        return model
    eq = model.equations
    values = Assigning(
        model.parameters,
        eq.supplies,
        eq.variables,
        lambda: scope_of_model(model),
        LinkedFiles(),
    )
    values.set_parameters(params or {})
    values.set_starts("history", history or {})
    values.set_starts("initial", initial or {})
    variables = tuple(values.variables.values())
    changed = model.with_values(values.parameters, values.supplies, variables)
    record = Overrides(
        history=_recorded(changed, "history", history or {}),
        initial=_recorded(changed, "initial", initial or {}),
    )
    return replace(changed, overrides=record)


def _check_by_name(argument: str, values: object) -> None:
    if values is not None and not isinstance(values, Mapping):
        raise JaxdelayError(
            f"{argument} must be a dict by name, not {type(values).__name__}"
        )


def _recorded(model: Definition, kind: str, starts: Changes) -> dict[str, Entry]:
    """All the starts replaced so far as a result records them: None for a function."""
    recorded = dict(getattr(model.overrides, kind))
    for key, start in starts.items():
        name, subscripts = Key.of(key.removesuffix("(t)"))
        state = as_defined(name, model.states)
        axes = model.equations.axes[state]
        pairs = zip(subscripts, axes, strict=False)
        if not any(axis.find(text) is not None for text, axis in pairs):
            recorded = {k: v for k, v in recorded.items() if Key.of(k).name != state}
        recorded[key if subscripts else state] = _plain(model, kind, state, start)
    return recorded


def _plain(model: Definition, kind: str, state: str, start: Entry) -> Entry:
    if callable(start):
        return None
    if isinstance(start, str):
        return start
    if not isinstance(start, Mapping | list | tuple) and not np.ndim(start):
        return float(start)
    function = getattr(model.equations.variables[model.states.index(state)], kind)
    return (
        function.numbers.values.tolist()
        if isinstance(function, ConstantArray)
        else start
    )
