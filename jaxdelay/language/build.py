"""From a checked document to a Model, and further expressions in a model's names."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from jaxdelay.core.model import Model, derive
from jaxdelay.core.spelling import respelled
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.document import Document
from jaxdelay.language.formula import Formula, formula
from jaxdelay.language.lowering import Lowering, coefficients
from jaxdelay.language.scope import Scope, quoting

ALONG_A_PATH = ("t", "state", "past", "read")
_FIELD = ("t", "x", "past", "p")


def _scope(document: Document, parameters: Mapping[str, float]) -> Scope:
    tables, seen = document.tables, dict[str, str]()
    for table in ("parameters", "history", "define", "thresholds"):
        for name in tables[table]:
            if seen.setdefault(name, table) != table:
                raise JaxdelayError(
                    f"'{name}' is named in both [{seen[name]}] and [{table}]"
                )
    for name in (*tables["equations"], *tables["parameters"], *tables["define"]):
        if name in (document.noises or ()) or (
            name in tables["equations"] and name in tables["define"]
        ):
            raise JaxdelayError(
                f"'{name}' is named twice, "
                "among noises, equations, parameters and definitions"
            )
    definitions = tables["define"] | tables["thresholds"] | tables["equations"]
    return Scope(tables["history"], parameters, definitions, document.noises)


def build(document: Document) -> Model:
    keys = [f"d{state}" for state in document.tables["history"]]
    equations = respelled(document.tables["equations"], keys)
    tables = document.tables | {"equations": equations}
    document = replace(document, tables=tables)
    require_known(
        "equation (each is d and a state of [history])", tables["equations"], keys
    )
    for key in keys:
        if key not in tables["equations"]:
            raise JaxdelayError(f"[equations] has no {key} for the state {key[1:]}")
    scope = _scope(document, tables["parameters"])
    graph, lowering = scope.graph, Lowering(scope.graph)
    drift: dict[str, list[int]] = {}
    diffusion: dict[str, dict[str, int]] = {}
    for key in keys:
        with quoting(key, tables["equations"][key]):
            parts = coefficients(
                graph, scope.check(scope.nodes[key], (*ALONG_A_PATH, "differential"))
            )
            terms = graph.summands(parts.pop("dt", graph.number(0)))
            drift[key[1:]] = [
                lowering.lower(graph.scaled(term, count)) for term, count in terms
            ]
            for noise, coefficient in parts.items():
                diffusion.setdefault(noise, {})[key[1:]] = lowering.lower(coefficient)
    for noise in document.noises or ():
        if noise not in diffusion:
            raise JaxdelayError(f"noises lists '{noise}', but no equation uses it")
    thresholds = {}
    for name, text in tables["thresholds"].items():
        with quoting(name, text):
            thresholds[name] = formula(
                graph, scope.check(scope.nodes[name], ()), ("p",)
            )
    reads: dict[str, Any] = lowering.reads
    model = Model(
        parameters=tables["parameters"],
        history=_starts(scope, "history", tables["history"]),
        initial=_starts(scope, "initial", tables["initial"]),
        drift=formula(graph, drift, _FIELD),
        diffusion=formula(graph, diffusion, _FIELD),
        delays=reads,
        infected=document.infected,
        nonnegative=document.nonnegative,
        thresholds=thresholds,
        run=tables["run"],
        title=document.title,
    )
    model._document = document
    return model


def _starts(scope: Scope, kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(values)
    for state, text in values.items():
        if isinstance(text, str):
            with quoting(f"{kind} {state}", text):
                result[state] = formula(
                    scope.graph, scope.expression(text, ("t",)), ("t", "p")
                )
    return result


class Vocabulary:
    """Compiles statistics, observations and overrides in the names of any model.

    A text model offers its definitions and thresholds, and a Python model the names of
    its delays.
    """

    def __init__(self, model: Model) -> None:
        self._model, reads = model, model._equations.reads
        if model._document:
            self.scope = _scope(model._document, model.parameters)
        else:
            self.scope = Scope(
                model.states, model.parameters, {}, (), [read.name for read in reads]
            )
        self._lowering = Lowering(self.scope.graph, reads)

    def starts(self, kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
        return _starts(self.scope, kind, values)

    def compile(self, node: int) -> Formula:
        """A function of (t, x, past, p)."""
        return formula(self.scope.graph, self._lowering.lower(node), _FIELD)

    def along_paths(
        self, text: str, calls: dict[str, Callable[[int], int]] | None = None
    ) -> list[Formula]:
        """The expressions of a list separated by commas."""
        return [
            self.compile(node)
            for node in self.scope.expressions(text, ALONG_A_PATH, calls)
        ]

    @property
    def model(self) -> Model:
        """The model, with any further past values that its expressions read."""
        return derive(self._model, reads=list(self._lowering.reads.values()))
