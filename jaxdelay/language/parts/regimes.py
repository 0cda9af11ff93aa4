"""[regimes]: Markov chains in continuous time. Each is a state and a dimension."""

import numpy as np

from jaxdelay.core.events.changes import Leaving, Switching
from jaxdelay.core.events.event import SWITCH, Event
from jaxdelay.core.functions import Constant
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.declarations import dimensions_of
from jaxdelay.language.parts.entries import Entries, fields_of
from jaxdelay.model.document import Entry

_MOST_REGIMES = 32  # each rate is compiled apart
_EXAMPLE = "[[0, 0.6], [0.9, 0]]"


def labels_and_start(name: str, given: Entry) -> tuple[Entry, int]:
    """Its entries as a dimension and as a state."""
    count = len(_rates(given))
    labels = given.get("labels", count)
    (dimension,) = dimensions_of({name: labels})
    if dimension.size != count:
        raise JaxdelayError(f"it has {dimension.size} labels and {count} rows of rates")
    start = given.get("start", dimension.labels[0])
    is_position = dimension.find(str(start)) is None and start in range(1, count + 1)
    return labels, int(start) if is_position else dimension.position(str(start)) + 1


def regime_of(name: str, given: Entry, entries: Entries) -> Event:
    rates = tuple(
        tuple(
            Constant(0) if i == j else entries.along_paths(f"rates[{i}, {j}]", rate)
            for j, rate in enumerate(row, 1)
        )
        for i, row in enumerate(_rates(given), 1)
    )
    switching = Switching(name, rates)
    return Event(name, SWITCH, Leaving(switching), switching, positions=len(rates))


def _rates(given: Entry) -> list[list[Entry]]:
    fields = fields_of(given, ("rates", "start", "labels"), f"{{ rates = {_EXAMPLE} }}")
    rows = fields.get("rates")
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    is_matrix = isinstance(rows, list | tuple) and 0 < len(rows) <= _MOST_REGIMES
    if rows is None or not is_matrix:
        raise JaxdelayError(
            f"it needs rates, as a square matrix of up to {_MOST_REGIMES} rows, "
            f"such as {_EXAMPLE}"
        )
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list | tuple) or len(row) != len(rows):
            raise JaxdelayError(
                f"rates must be square, such as {_EXAMPLE}: with {len(rows)} rows, "
                f"row {number} needs {len(rows)} entries"
            )
    return [list(row) for row in rows]
