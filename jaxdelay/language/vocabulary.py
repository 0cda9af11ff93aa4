"""The names of a model, and compiling further expressions in them."""

import functools
from typing import NamedTuple

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes, Dimension, Key
from jaxdelay.language.compiling import FIELD, compile_formula
from jaxdelay.language.declarations import Declared
from jaxdelay.language.graph import NodeId
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.reading import Additions
from jaxdelay.language.scope import Leaf, Names, Scope
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Document

# What an expression may depend on, besides parameters, if it is taken along a path.
ALONG_A_PATH = ("t", "state", "past", "read")


class AlongPaths(NamedTuple):
    function: Function  # of (t, x, past, p); its value broadcasts to the axes
    axes: Axes


class Vocabulary:
    """Compiles statistics and observations in the names of any model.

    A text model offers its definitions and thresholds, and a Python model the names of
    its delays and definitions.
    """

    def __init__(self, model: Definition) -> None:
        self._model = model
        self.scope = scope_of_model(model)
        self._lowering = Lowering(self.scope.graph, model.equations.reads)

    @property
    def quantities(self) -> list[str]:
        """The names that have a value along a path."""
        scope, parameters = self.scope, self._model.parameters
        return [
            name
            for name in filter(str.isidentifier, scope.suggestions)
            if name in scope.series
            or (
                (found := scope.quantity(name))
                and name not in parameters
                and "differential" not in scope.graph.uses[found.node]
            )
        ]

    def compile(self, node: NodeId) -> Function:
        """A function of (t, x, past, p)."""
        lowered = self._lowering.lower(node)
        formula = compile_formula(self.scope.graph, lowered, FIELD)
        return self._model.equations.supplies.supply(formula)

    def along_paths(
        self, text: str, additions: Additions | None = None
    ) -> list[AlongPaths]:
        """The expressions of a list separated by commas."""
        found = self.scope.expressions(text, ALONG_A_PATH, additions)
        return [AlongPaths(self.compile(node), axes) for node, axes in found]

    @property
    def model(self) -> Definition:
        """The model, with any further past values that its expressions read."""
        return self._model.with_reads(list(self._lowering.reads.values()))


def scope_of_document(
    document: Document, declared: Declared, added: tuple[str, ...] = ()
) -> Scope:
    """The names of a model file. Its thresholds and equations count as definitions."""
    tables = document.tables
    definitions = tables["define"] | tables["thresholds"] | tables["equations"]
    noises = document.noises and tuple(Key.of(noise).name for noise in document.noises)
    leaves = (*declared.leaves, *(Leaf(name, "parameter") for name in added))
    names = Names(
        leaves=leaves,
        dimensions=declared.dimensions,
        definitions=tuple(definitions.items()),
        noises=noises,
        jumps=tuple(Key.of(key).name for key in tables["jumps"]),
        regimes=tuple(tables["regimes"]),
    )
    return _parsed(names).copy()


@functools.lru_cache(maxsize=8)
def _parsed(names: Names) -> Scope:
    """Every job needs a model's scope, and parsing may take longer than the job."""
    return Scope(names)


def scope_of_model(model: Definition) -> Scope:
    eq, scalars = model.equations, filter(str.isidentifier, model.parameters)
    if model.document:
        declared = Declared.by(model.document.tables)
        added = tuple(name for name in scalars if name not in declared.parameters)
        return scope_of_document(model.document, declared, added)
    series = {each.name: each.axes for each in eq.supplies.series}
    supplied = {k: v for k, v in eq.supplies.axes.items() if k not in series}
    parameters = dict.fromkeys(scalars, ()) | supplied
    declared = Declared(eq.dimensions, eq.axes, parameters, series)
    leaves = [
        Leaf(read.name, "read", _axes_of_read(model, read.name)) for read in eq.reads
    ]
    leaves += [
        Leaf(name, "function", *each) for name, each in model.definitions.items()
    ]
    every = (*leaves, *declared.leaves)
    return Scope(Names(every, eq.dimensions, noises=(), regimes=eq.regimes))


def _axes_of_read(model: Definition, read: str) -> Axes:
    """Those of a state that it reads, or else the dimensions of the same lengths."""
    eq = model.equations
    shape = eq.structure.read_shapes[read]
    for used in sorted(eq.structure.reads[read]):
        if used.argument == "x" and eq.shapes[used.name] == shape:
            return eq.axes[used.name]
    by_size = {dimension.size: dimension for dimension in reversed(eq.dimensions)}
    return tuple(
        by_size.get(size, Dimension(read, range(1, size + 1))) for size in shape
    )
