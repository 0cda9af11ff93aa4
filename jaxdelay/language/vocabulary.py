"""The names of a model, and compiling further expressions in them."""

import functools
from collections.abc import Collection, Mapping

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.calls import ExtraFunctions
from jaxdelay.language.compiling import FIELD, START, compile_formula
from jaxdelay.language.formula import Formula
from jaxdelay.language.graph import NodeId
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.scope import Scope, quoting
from jaxdelay.model.definition import Definition, Starts
from jaxdelay.model.document import Document, Entry

# What an expression may depend on, besides parameters, if it is taken along a path.
ALONG_A_PATH = ("t", "state", "past", "read")


class Vocabulary:
    """Compiles statistics, observations and overrides in the names of any model.

    A text model offers its definitions and thresholds, and a Python model the names of
    its delays.
    """

    def __init__(self, model: Definition) -> None:
        self._model = model
        self.scope = _scope_of_model(model)
        self._lowering = Lowering(self.scope.graph, model.equations.reads)

    def starts(self, kind: str, values: Mapping[str, Entry]) -> Starts:
        return compile_starts(self.scope, kind, values)

    def compile(self, node: NodeId) -> Formula:
        """A function of (t, x, past, p)."""
        lowered = self._lowering.lower(node)
        return compile_formula(self.scope.graph, lowered, FIELD)

    def along_paths(
        self, text: str, calls: ExtraFunctions | None = None
    ) -> list[Formula]:
        """The expressions of a list separated by commas."""
        nodes = self.scope.expressions(text, ALONG_A_PATH, calls)
        return [self.compile(node) for node in nodes]

    @property
    def model(self) -> Definition:
        """The model, with any further past values that its expressions read."""
        return self._model.with_reads(list(self._lowering.reads.values()))


def compile_starts(scope: Scope, kind: str, values: Mapping[str, Entry]) -> Starts:
    """The values by state, with a function of (t, p) in the place of each text.

    `kind` is "history" or "initial", for messages.
    """
    starts = dict(values)
    for state, value in values.items():
        if isinstance(value, str):
            with quoting(f"{kind} {state}", value):
                node = scope.expression(value, allowed=("t",))
                starts[state] = compile_formula(scope.graph, node, START)
    return starts


def scope_of_document(document: Document, parameters: Collection[str]) -> Scope:
    """The names of a model file. Its thresholds and equations count as definitions."""
    _check_tables_share_no_name(document)
    _check_differentials_are_distinct(document)
    tables = document.tables
    definitions = tables["define"] | tables["thresholds"] | tables["equations"]
    noises = None if document.noises is None else tuple(document.noises)
    names = tuple(tables["history"]), tuple(parameters)
    return _parsed(*names, tuple(definitions.items()), noises).copy()


@functools.lru_cache(maxsize=8)
def _parsed(
    states: tuple[str, ...],
    parameters: tuple[str, ...],
    definitions: tuple[tuple[str, str], ...],
    noises: tuple[str, ...] | None,
) -> Scope:
    """Every job needs a model's scope, and parsing may take longer than the job."""
    return Scope(states, parameters, dict(definitions), noises)


def _scope_of_model(model: Definition) -> Scope:
    if model.document:
        return scope_of_document(model.document, model.parameters)
    reads = [read.name for read in model.equations.reads]
    return Scope(model.states, model.parameters, definitions={}, noises=(), reads=reads)


def _check_tables_share_no_name(document: Document) -> None:
    table_of: dict[str, str] = {}
    for table in ("parameters", "history", "define", "thresholds"):
        for name in document.tables[table]:
            if name in table_of:
                raise JaxdelayError(
                    f"'{name}' is named in both [{table_of[name]}] and [{table}]"
                )
            table_of[name] = table


def _check_differentials_are_distinct(document: Document) -> None:
    """Refuse a second meaning for the name of a listed noise, or of an equation."""
    noises = document.noises or ()
    equations = document.tables["equations"]
    parameters = document.tables["parameters"]
    definitions = document.tables["define"]
    for name in (*equations, *parameters, *definitions):
        if name in noises or (name in equations and name in definitions):
            raise JaxdelayError(
                f"'{name}' is named twice, "
                "among noises, equations, parameters and definitions"
            )
