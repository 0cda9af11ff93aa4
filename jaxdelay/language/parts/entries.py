"""The values in those tables: numbers, expressions, or in Python functions."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes
from jaxdelay.errors import JaxdelayError, finite, require_known, shorten
from jaxdelay.language.compiling import FIELD, compile_formula
from jaxdelay.language.graph import NodeId
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.scope import Scope, quoting
from jaxdelay.language.vocabulary import ALONG_A_PATH
from jaxdelay.model.document import Entry
from jaxdelay.model.functions import hashable

Tables = Mapping[str, Mapping[str, Entry]]  # by kind


class Subject(NamedTuple):
    """What an entry belongs to, whose indices it may use."""

    key: str = "x"  # such as infection[a]
    axes: Axes = ()


SCALAR = Subject()


@contextlib.contextmanager
def within(table: str, key: str) -> Iterator[None]:
    """Put the place before the message of any JaxdelayError."""
    try:
        yield
    except JaxdelayError as error:
        raise JaxdelayError(f"[{table}] {shorten(key)}: {error}") from None


def fields_of(
    given: Entry, known: Collection[str], example: str
) -> Mapping[str, Entry]:
    if not isinstance(given, Mapping):
        raise JaxdelayError(f"it must be a table, such as {example}")
    require_known("key", given, known)
    return given


def as_text(field: str, given: Entry) -> str:
    return given if isinstance(given, str) else repr(finite(field, given))


class Entries(NamedTuple):
    """Compiles each to a function of (t, x, past, p)."""

    scope: Scope
    lowering: Lowering

    def along_paths(self, field: str, given: Entry, of: Subject = SCALAR) -> Function:
        return self._function(field, given, of, ALONG_A_PATH)

    def fixed(self, field: str, given: Entry) -> Function:
        """One that may use only parameters."""
        if callable(given):
            raise JaxdelayError(
                f"{field} must be a number, or a text in the parameters"
            )
        return self._function(field, given, SCALAR, ())

    def compiled(self, results: NodeId) -> Function:
        return compile_formula(self.scope.graph, self.lowering.lower(results), FIELD)

    def _function(
        self, field: str, given: Entry, of: Subject, allowed: Collection[str]
    ) -> Function:
        if callable(given):
            return hashable(given)
        text = as_text(field, given)
        with quoting(field, text):
            return self.compiled(self.scope.expression(text, allowed, of.axes, of.key))
