"""[events]: new values for some states, at set times or on a condition."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes, declared
from jaxdelay.core.events.changes import Listed, Setting
from jaxdelay.core.events.event import AT, EVERY, WHEN, Event
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.parts.entries import Entries, as_text, fields_of
from jaxdelay.language.reading import single
from jaxdelay.language.scope import quoting
from jaxdelay.language.vocabulary import ALONG_A_PATH
from jaxdelay.model.document import Entry
from jaxdelay.names import as_defined

_KINDS = (EVERY, AT, WHEN)
_EXAMPLE = '{ every = 7, set = { S = "0.9*S" } }'
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{1,2}/[0-9]{1,2}/[0-9]{4}")
_MOST_TIMES = 1000  # each is compared with the present at every step


def states_set(given: Entry, states: Collection[str]) -> dict[str, dict[str, Entry]]:
    """An event's new values, by state and then by key."""
    values = fields_of(given, (*_KINDS, "start", "set"), _EXAMPLE).get("set")
    if not isinstance(values, Mapping) or not values:
        raise JaxdelayError('it needs new values, such as set = { S = "0.9*S" }')
    by_state: dict[str, dict[str, Entry]] = {}
    for key, value in values.items():
        state = as_defined(LeftSide.of(key).name, states)
        require_known("state to set", [state], states)
        by_state.setdefault(state, {})[key] = value
    return by_state


def event_of(
    name: str, given: Entry, states: Collection[str], entries: Entries
) -> Event:
    by_state = states_set(given, states)
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) != 1:
        raise JaxdelayError("it needs exactly one of every, at and when")
    if "start" in given and kinds != [EVERY]:
        raise JaxdelayError("start goes with every")
    (kind,) = kinds
    axes: Axes = ()
    if kind == WHEN:
        trigger, axes = _condition(given[WHEN], entries)
    else:
        trigger = Listed(tuple(entries.fixed(*time) for time in _times(kind, given)))
    for state in by_state:
        if axes and entries.scope.axes_of(state) != axes:
            raise JaxdelayError(
                f"its condition has a free index, so it can set only arrays such as "
                f"{declared(state, axes)}. For one condition, take a sum or a label"
            )
    values = [(s, _new_value(s, by_key, entries)) for s, by_key in by_state.items()]
    return Event(name, kind, trigger, Setting(tuple(values)), axes)


def _times(kind: str, given: Entry) -> list[tuple[str, Entry]]:
    if date := _DATE.search(str([given[kind], given.get("start")])):
        raise JaxdelayError(
            f"{date[0]} is a date. Give the time since the model's start"
        )
    if kind == EVERY:
        return [(EVERY, given[EVERY]), ("start", given.get("start", given[EVERY]))]
    is_list = isinstance(given[AT], list | tuple | range | np.ndarray)
    times = list(given[AT]) if is_list else [given[AT]]
    if not 0 < len(times) <= _MOST_TIMES:
        raise JaxdelayError(f"at takes from 1 to {_MOST_TIMES:,} times")
    return [(AT, time) for time in times]


def _condition(given: Entry, entries: Entries) -> tuple[Function, Axes]:
    if not isinstance(given, str):
        if not callable(given):
            raise JaxdelayError(
                'when takes a condition, such as "I > 0.1". For a time, use at'
            )
        return entries.along_paths(WHEN, given), ()
    with quoting(WHEN, given):
        node, axes = single(entries.scope.expressions(given, ALONG_A_PATH))
        return entries.compiled(node), axes


def _new_value(state: str, by_key: dict[str, Entry], entries: Entries) -> Function:
    if list(by_key) == [state] and callable(by_key[state]):
        return entries.along_paths(state, by_key[state])
    texts = {key: as_text(key, value) for key, value in by_key.items()}
    return entries.compiled(entries.scope.replacement(state, texts, ALONG_A_PATH))
