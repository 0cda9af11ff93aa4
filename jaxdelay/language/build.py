"""From a checked document to a definition."""

from dataclasses import replace
from typing import NamedTuple

from jaxdelay.core.delays import Read
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.coefficients import coefficients
from jaxdelay.language.compiling import FIELD, THRESHOLD, compile_formula
from jaxdelay.language.formula import Formula
from jaxdelay.language.graph import NodeId
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.scope import Scope, quoting
from jaxdelay.language.sums import scaled, summands
from jaxdelay.language.vocabulary import (
    ALONG_A_PATH,
    compile_starts,
    scope_of_document,
)
from jaxdelay.model.checks import define
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Document
from jaxdelay.names import respelled

_IN_AN_EQUATION = (*ALONG_A_PATH, "differential")


class _Equation(NamedTuple):
    """dX = (the sum of the terms) dt + the sum over the noises of factor dW."""

    terms: list[NodeId]
    factors: dict[str, NodeId]  # by noise


class _System(NamedTuple):
    """All equations, arranged as the core takes them."""

    drift: dict[str, list[NodeId]]  # by state
    diffusion: dict[str, dict[str, NodeId]]  # by noise, then by state
    reads: dict[str, Read]


def build(document: Document) -> Definition:
    document = _with_an_equation_for_each_state(document)
    tables = document.tables
    scope = scope_of_document(document, tables["parameters"])
    system = _system(document, scope)
    _check_noises_are_used(document, system)
    thresholds = _thresholds(document, scope)
    model = define(
        parameters=tables["parameters"],
        history=compile_starts(scope, "history", tables["history"]),
        initial=compile_starts(scope, "initial", tables["initial"]),
        drift=compile_formula(scope.graph, system.drift, FIELD),
        diffusion=compile_formula(scope.graph, system.diffusion, FIELD),
        delays=system.reads,
        infected=document.infected,
        nonnegative=document.nonnegative,
        thresholds=thresholds,
        run=tables["run"],
        title=document.title,
    )
    return replace(model, document=document)


def _equation_key(state: str) -> str:
    return f"d{state}"


def _with_an_equation_for_each_state(document: Document) -> Document:
    """The document with its equations' keys checked, and spelled as the states are."""
    states = document.tables["history"]
    keys = [_equation_key(state) for state in states]
    equations = respelled(document.tables["equations"], keys)
    require_known("equation (each is d and a state of [history])", equations, keys)
    for state, key in zip(states, keys, strict=True):
        if key not in equations:
            raise JaxdelayError(f"[equations] has no {key} for the state {state}")
    return replace(document, tables={**document.tables, "equations": equations})


def _system(document: Document, scope: Scope) -> _System:
    lowering = Lowering(scope.graph)
    drift: dict[str, list[NodeId]] = {}
    diffusion: dict[str, dict[str, NodeId]] = {}
    for state in document.tables["history"]:
        key = _equation_key(state)
        with quoting(key, document.tables["equations"][key]):
            equation = _equation(scope, lowering, key)
        drift[state] = equation.terms
        for noise, factor in equation.factors.items():
            by_state = diffusion.setdefault(noise, {})
            by_state[state] = factor
    return _System(drift, diffusion, lowering.reads)


def _equation(scope: Scope, lowering: Lowering, key: str) -> _Equation:
    """Split one equation. The drift stays in terms, for schemes that sort them."""
    graph = scope.graph
    right_side = scope.check(scope.nodes[key], _IN_AN_EQUATION)
    factors = coefficients(graph, right_side)
    drift = factors.pop("dt", graph.number(0))
    return _Equation(
        terms=[lowering.lower(scaled(graph, term)) for term in summands(graph, drift)],
        factors={noise: lowering.lower(factor) for noise, factor in factors.items()},
    )


def _check_noises_are_used(document: Document, system: _System) -> None:
    for noise in document.noises or ():
        if noise not in system.diffusion:
            raise JaxdelayError(f"noises lists '{noise}', but no equation uses it")


def _thresholds(document: Document, scope: Scope) -> dict[str, Formula]:
    thresholds = {}
    for name, text in document.tables["thresholds"].items():
        with quoting(name, text):
            node = scope.check(scope.nodes[name], allowed=())
            thresholds[name] = compile_formula(scope.graph, node, THRESHOLD)
    return thresholds
