"""Replacing a model's parameters, history and initial values by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import Definition, Overrides, Starts
from jaxdelay.model.document import Entry
from jaxdelay.names import respelled

# New values by name, as a user gives them. A start may be a number, text or function.
Changes: TypeAlias = Mapping[str, Entry]


def override(
    model: Definition,
    params: Changes | None = None,
    history: Changes | None = None,
    initial: Changes | None = None,
) -> Definition:
    """The model with values replaced. A history or initial value may be a text."""
    _check_by_name("params", params)
    _check_by_name("history", history)
    _check_by_name("initial", initial)
    params = respelled(params or {}, model.parameters)
    require_known("parameter", params, model.parameters)
    history = respelled(history or {}, model.states)
    initial = respelled(initial or {}, model.states)

    new_history = _compiled(model, "history", history)
    new_initial = _compiled(model, "initial", initial)
    numbers = {
        name: finite(f"parameter {name}", value) for name, value in params.items()
    }
    changed = model.with_parameters(numbers).with_starts(new_history, new_initial)
    record = Overrides(
        history={**model.overrides.history, **_as_recorded(history)},
        initial={**model.overrides.initial, **_as_recorded(initial)},
    )
    return replace(changed, overrides=record)


def _check_by_name(argument: str, values: object) -> None:
    if values is not None and not isinstance(values, Mapping):
        raise JaxdelayError(
            f"{argument} must be a dict by name, not {type(values).__name__}"
        )


def _compiled(model: Definition, kind: str, starts: Changes) -> Starts:
    """The starts with functions for texts. Only a text makes the model parse again."""
    if any(isinstance(start, str) for start in starts.values()):
        return Vocabulary(model).starts(kind, starts)
    return starts


def _as_recorded(starts: Changes) -> dict[str, str | float | None]:
    """The starts as a result records them, with None for a function."""
    recorded: dict[str, str | float | None] = {}
    for state, start in starts.items():
        if callable(start):
            recorded[state] = None
        elif isinstance(start, str):
            recorded[state] = start
        else:
            recorded[state] = float(start)
    return recorded
