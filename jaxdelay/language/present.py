"""The tables of a text model as they stand, for showing it."""

import numpy as np

from jaxdelay.core.dimensions import Key
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.scope import Scope
from jaxdelay.language.vocabulary import scope_of_model
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Entry, Table


def present_tables(model: Definition) -> dict[str, Table]:
    """Those of its file. A model from a result or a fit has that one's values."""
    assert model.document is not None
    tables, scope = dict(model.document.tables), scope_of_model(model)
    values, parameters, seen = model.every_parameter, {}, set()
    for key, entry in tables["parameters"].items():
        name = LeftSide.of(key).name
        value = values.get(name, entry)
        if isinstance(value, np.ndarray):
            if name not in seen:  # a later key sets one element
                parameters[key] = value.tolist()
        else:
            parameters[key] = entry if _is_still(entry, value, scope) else value
        seen.add(name)
    return tables | {
        "parameters": parameters,
        "history": _replaced(tables["history"], dict(model.overrides.history)),
        "initial": _replaced(tables["initial"], dict(model.overrides.initial)),
    }


def _is_still(entry: Entry, value: Entry, scope: Scope) -> bool:
    """Whether an entry such as "1/70" gives this value, and so can stand for it."""
    if not isinstance(entry, str) or isinstance(value, str):
        return bool(entry == value)
    try:
        return bool(scope.constant(entry) == value)
    except JaxdelayError:  # it was a draw
        return False


def _replaced(table: Table, changes: Table) -> Table:
    """A new start for all of a state also replaces those of its elements."""
    result, done = {}, set()
    for key, entry in table.items():
        name = LeftSide.of(key).name
        if name not in changes:
            result[key] = entry
        elif name not in done:
            result[key] = changes[name]
            done.add(name)
    return result | {
        key: entry
        for key, entry in changes.items()
        if Key.of(key).subscripts or key not in done
    }
