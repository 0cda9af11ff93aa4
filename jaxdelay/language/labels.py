"""The words that a model gives its names in pictures."""

from collections.abc import Mapping
from dataclasses import replace

from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.errors import JaxdelayError, require_known, shorten
from jaxdelay.language.vocabulary import scope_of_model
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Entry
from jaxdelay.model.freeing import places_of
from jaxdelay.names import as_defined


def with_labels(model: Definition, table: Mapping[str, Entry]) -> Definition:
    """A key is t, any name of the model, or an element such as I[adult]."""
    if not table:
        return model
    scope = scope_of_model(model)
    known = ["t", *scope.suggestions, *model.thresholds, *scope.dimensions]
    labels = {}
    for key, text in table.items():
        written, subscripts = Key.of(key)
        name = as_defined(written, known)
        require_known("name in [labels]", [name], known)
        if not isinstance(text, str):
            raise JaxdelayError(f"[labels] {shorten(key)} must be text in quotes")
        if subscripts:
            quantity = scope.quantity(name)
            axes = quantity.axes if quantity else scope.series.get(name, ())
            is_whole = isinstance(places_of(Key(name, subscripts), axes), range)
            name = name if is_whole else subscripted(name, subscripts)
        if name in labels:
            raise JaxdelayError(f"[labels] gives {name} twice, in two spellings")
        labels[name] = text
    return replace(model, labels=labels)
