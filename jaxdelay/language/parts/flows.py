"""[flows]: what moves from one state to another, or in or out of the system."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import (
    Axes,
    Key,
    Numbers,
    distinct_names,
    shape_of,
    size_of,
    subscripted,
)
from jaxdelay.core.flows.flow import NOWHERE, End, Flow
from jaxdelay.core.functions import StateNamed
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.compiling import PRESENT, compile_formula
from jaxdelay.language.declarations import Declared
from jaxdelay.language.graph import Graph
from jaxdelay.language.indexing import MAX_TERMS, Indexing, Subscript
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.parts.entries import Entries, Subject, as_text, fields_of
from jaxdelay.language.scope import quoting
from jaxdelay.model.document import Entry
from jaxdelay.names import as_defined

_FIELDS = ("from", "to", "rate", "noise", "delay")
_EXAMPLE = '{ from = "S", to = "I", rate = "beta*S*I" }'


class Route(NamedTuple):
    """All of a flow that can be told before any expression is read."""

    name: str
    indices: tuple[str, ...]
    axes: Axes
    ends: dict[str, End]  # by "from" and "to"

    @classmethod
    def of(cls, key: str, given: Entry, declared: Declared) -> "Route":
        """Its indices are those of its key, or else those of its ends."""
        name, indices, _ = LeftSide.of(key)
        fields = fields_of(given, _FIELDS, _EXAMPLE)
        indexing = Indexing(Graph(), {d.name: d for d in declared.dimensions})
        written = {}
        for side in ("from", "to"):
            if side in fields:
                written[side] = _end(side, fields[side], indices, declared, indexing)
        if not written:
            raise JaxdelayError("it needs from, to, or both")
        used = list(indexing.dimension_of)
        indices = indices or tuple(used)
        for index in set(used) - set(indices):
            raise JaxdelayError(f"its ends use the index {index}, so its name must too")
        axes = indexing.axes(indices)
        ends = {
            side: _placed(state, declared.states[state], parts, indices, axes)
            for side, (state, parts) in written.items()
        }
        return cls(name, indices, axes, ends)

    @property
    def key(self) -> str:
        return subscripted(self.name, self.indices)


def _end(
    side: str,
    given: Entry,
    indices: tuple[str, ...],
    declared: Declared,
    indexing: Indexing,
) -> tuple[str, list[Subscript]]:
    """A bare array stands for all its elements."""
    if not isinstance(given, str):
        raise JaxdelayError(f'{side} must name a state, such as "S"')
    with quoting(side, given):
        name, subscripts = Key.of(given.strip())
        state = as_defined(name, declared.states)
        require_known("state", [state], declared.states)
        axes = declared.states[state]
        if axes and not subscripts:
            subscripts = indices or distinct_names(axes)
        return state, indexing.subscripts(state, axes, subscripts)


def _placed(
    state: str, own: Axes, parts: list[Subscript], indices: tuple[str, ...], axes: Axes
) -> End:
    if size_of(axes) > MAX_TERMS:
        raise JaxdelayError(f"it is past the limit of {MAX_TERMS:,} elements")
    along = dict(zip(indices, np.indices(shape_of(axes)), strict=True))
    places = np.zeros(shape_of(axes), int)
    is_inside = np.ones(shape_of(axes), bool)
    for part, dimension in zip(parts, own, strict=True):
        at = along[part.name] + part.offset if part.position is None else part.position
        places = places * dimension.size + at
        is_inside &= (at >= 0) & (at < dimension.size)
    return End(state, shape_of(own), Numbers.of(np.where(is_inside, places, NOWHERE)))


def flow_of(route: Route, fields: Mapping[str, Entry], entries: Entries) -> Flow:
    if ("rate" in fields) == ("delay" in fields):
        raise JaxdelayError("it needs either a rate or a delay")
    subject = Subject(route.key, route.axes)
    rate, intensity = (
        entries.along_paths(field, fields[field], subject) if field in fields else None
        for field in ("rate", "noise")
    )
    delay = _delay(route, fields, entries) if "delay" in fields else None
    source, target = route.ends.get("from"), route.ends.get("to")
    return Flow(route.name, route.axes, source, target, rate, intensity, delay)


def _delay(route: Route, fields: Mapping[str, Entry], entries: Entries) -> str:
    """The name of a new lag, by which runs size the queue and check the delay."""
    source, scope = route.ends.get("from"), entries.scope
    if "noise" in fields:
        raise JaxdelayError("noise acts on a rate, and a delayed flow has none")
    if source is None or not source.is_one_to_one:
        raise JaxdelayError(
            "a delayed flow takes all who enter a state, so from must be all of one, "
            "with the flow's own indices"
        )
    text = as_text("delay", fields["delay"])
    with quoting("delay", text):
        node = scope.expression(text, (), route.axes, route.key)
    name = f"of the flow {route.name}"
    delay = compile_formula(scope.graph, node, PRESENT)
    entries.lowering.reads[name] = Read(name, (StateNamed(source.state),), (delay,))
    return name
