"""From a checked document to a definition."""

import contextlib
import graphlib
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from jaxdelay.core.dimensions import Key, declared
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.coefficients import coefficients
from jaxdelay.language.compiling import FIELD, THRESHOLD, compile_formula
from jaxdelay.language.declarations import Declared, at_entry
from jaxdelay.language.formula import Formula
from jaxdelay.language.graph import NodeId
from jaxdelay.language.labels import with_labels
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.linked_files import LinkedFiles
from jaxdelay.language.lowering import Lowering
from jaxdelay.language.noise_terms import compile_diffusion
from jaxdelay.language.parts.assembly import Outline
from jaxdelay.language.parts.entries import Entries
from jaxdelay.language.scope import Scope, quoting
from jaxdelay.language.sums import scaled, summands_by_element
from jaxdelay.language.values import values_of
from jaxdelay.language.vocabulary import ALONG_A_PATH, scope_of_document
from jaxdelay.model.checks import Dynamics, define
from jaxdelay.model.definition import Definition
from jaxdelay.model.document import Document, Table
from jaxdelay.model.transmission import with_transmission
from jaxdelay.names import as_defined

_IN_AN_EQUATION = (*ALONG_A_PATH, "differential")
_RUN_OPTIONS_IN_WORDS = ("scheme", "precision", "demography")


class _Equation(NamedTuple):
    """dX = (the sum of the terms) dt + the sum over the noises of factor dW."""

    terms: list[NodeId]
    factors: dict[str, NodeId]  # by noise


class _System(NamedTuple):
    """All equations, arranged as the core takes them."""

    drift: dict[str, list[NodeId]]  # by state
    diffusion: dict[str, dict[str, NodeId]]  # by noise, then by state
    renewal: dict[str, NodeId]  # by state


def build(document: Document, files: LinkedFiles) -> Definition:
    _check_tables_share_no_name(document)
    outline = Outline.of(document.tables)
    document = replace(document, tables=outline.tables)
    names = Declared.by(document.tables)
    renewed = [name for name in _names_in(document, "define") if name in names.states]
    document = _with_checked_equations(document, names.states, renewed, outline)
    _check_differentials_are_distinct(document)
    scope = scope_of_document(document, names)
    graph, lowering = scope.graph, Lowering(scope.graph)
    given = [name[1:] for name in _names_in(document, "equations")]
    states = [state for state in names.states if state in (*given, *renewed)]
    system = _system(scope, lowering, states, renewed)
    _check_noises_are_used(document, scope, system)
    thresholds = _thresholds(document, scope)
    dynamics = Dynamics(
        drift=compile_formula(graph, system.drift, FIELD),
        diffusion=compile_diffusion(scope, system.diffusion),
        delays=lowering.reads,
        renewed=tuple(renewed),
        renewal=compile_formula(graph, system.renewal, FIELD) if renewed else None,
        calculus=document.calculus,
    )
    model = define(
        values_of(document.tables, names, scope, files),
        outline.completed(dynamics, scope.noise_axes, Entries(scope, lowering)),
        infected=document.infected,
        nonnegative=document.nonnegative,
        thresholds=thresholds,
        run=_run_options(document.tables["run"], scope),
        title=document.title,
    )
    model = with_transmission(model, document.transmission)
    model = replace(model, document=document, files=files.read)
    return with_labels(model, document.tables["labels"])


def _names_in(document: Document, table: str) -> list[str]:
    return list(dict.fromkeys(LeftSide.of(key).name for key in document.tables[table]))


def _with_checked_equations(
    document: Document, states: Collection[str], renewed: list[str], outline: Outline
) -> Document:
    """The document with its equations' keys checked, and spelled as the states are."""
    wanted = [f"d{state}" for state in states if state not in renewed]
    equations, given = {}, set()
    for key, text in document.tables["equations"].items():
        written = LeftSide.of(key).name
        name = as_defined(written, wanted)
        if name.removeprefix("d") in renewed:
            raise JaxdelayError(
                f"'{name[1:]}' is named in both [history] and [define], and has an "
                "equation too. Keep either the definition or the equation"
            )
        if reason := outline.without_equation.get(name.removeprefix("d")):
            raise JaxdelayError(
                f"[equations] {key}: {name[1:]} {reason}, so it can have no equation"
            )
        require_known("equation (each is d and a state of [history])", [name], wanted)
        if (respelled := key.replace(written, name, 1)) in equations:
            raise JaxdelayError(f"'{name}' is given twice, in two spellings")
        if LeftSide.of(key).arguments:
            raise JaxdelayError(f"[equations] {key}: write {name} or {name}(t)")
        equations[respelled] = text
        given.add(name)
    for name in wanted:
        is_spared = name[1:] in (*outline.without_equation, *outline.set_by_events)
        if name not in given and not is_spared:
            raise JaxdelayError(f"[equations] has no {name} for the state {name[1:]}")
    return replace(document, tables={**document.tables, "equations": equations})


def _quoted(scope: Scope, name: str) -> contextlib.AbstractContextManager[None]:
    texts = scope.texts_of(name)
    return quoting(" and ".join(texts), '" and "'.join(texts.values()))


def _system(
    scope: Scope, lowering: Lowering, states: Collection[str], renewed: list[str]
) -> _System:
    system = _System({}, {}, {})
    for state in states:
        if state in renewed:
            with _quoted(scope, state):
                node = scope.check(scope.definitions[state].node, ALONG_A_PATH)
                system.renewal[state] = lowering.lower(node)
            continue
        with _quoted(scope, f"d{state}"):
            equation = _equation(scope, lowering, state)
        system.drift[state] = equation.terms
        for noise, factor in equation.factors.items():
            by_state = system.diffusion.setdefault(noise, {})
            by_state[state] = factor
    _check_renewal_reads_the_past(scope, system.renewal)
    return system


def _equation(scope: Scope, lowering: Lowering, state: str) -> _Equation:
    """Split one equation. The drift stays in terms, for schemes that sort them."""
    graph, right_side = scope.graph, scope.definitions[f"d{state}"]
    if right_side.axes != scope.axes_of(state):
        raise JaxdelayError(f"{state} has no dimension, so its equation takes no index")
    factors = coefficients(graph, scope.check(right_side.node, _IN_AN_EQUATION))
    drift = summands_by_element(graph, factors.pop("dt", graph.number(0)))
    return _Equation(
        terms=[lowering.lower(scaled(graph, term)) for term in drift],
        factors={noise: lowering.lower(factor) for noise, factor in factors.items()},
    )


def _check_renewal_reads_the_past(scope: Scope, renewal: dict[str, NodeId]) -> None:
    graph, needs = scope.graph, {}
    for state, root in renewal.items():
        nodes = (graph.nodes[index] for index in graph.under([root]))
        needs[state] = [
            n.value for n in nodes if n.op == "state" and n.value in renewal
        ]
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise JaxdelayError(
            f"definitions form a cycle: {' -> '.join(cycle)}. One that is named in "
            f"both [history] and [define] may read only its past, as in "
            f"{cycle[0]}(t - d)"
        ) from None


def _check_noises_are_used(document: Document, scope: Scope, system: _System) -> None:
    for noise in document.noises or ():
        name = Key.of(noise).name
        if declared(name, scope.noise_axes.get(name, ())) not in system.diffusion:
            raise JaxdelayError(f"noises lists '{noise}', but no equation uses it")


def _thresholds(document: Document, scope: Scope) -> dict[str, Formula]:
    thresholds = {}
    for key, text in document.tables["thresholds"].items():
        with quoting(key, text):
            if not key.isidentifier():
                raise JaxdelayError("a threshold is one number, with a plain name")
            node = scope.check(scope.definitions[key].node, allowed=())
            thresholds[key] = compile_formula(scope.graph, node, THRESHOLD)
    return thresholds


def _run_options(table: Table, scope: Scope) -> Table:
    """With any arithmetic worked out. A run checks the values."""
    options = dict(table)
    for name, value in table.items():
        if isinstance(value, str) and name not in _RUN_OPTIONS_IN_WORDS:
            with at_entry("[run]", name, value):
                options[name] = scope.constant(value)
    return options


def _check_tables_share_no_name(document: Document) -> None:
    """But a definition that reads its own past has a history."""
    table_of: dict[str, str] = {}
    for table in (
        "dimensions",
        "parameters",
        "series",
        "history",
        "define",
        "thresholds",
    ):
        for name in _names_in(document, table):
            if name in table_of and (table_of[name], table) != ("history", "define"):
                raise JaxdelayError(
                    f"'{name}' is named in both [{table_of[name]}] and [{table}]"
                )
            table_of[name] = table


def _check_differentials_are_distinct(document: Document) -> None:
    """Refuse a second meaning for the name of a listed noise, or of an equation."""
    noises = [Key.of(noise).name for noise in document.noises or ()]
    equations = _names_in(document, "equations")
    definitions = _names_in(document, "define")
    for name in (*equations, *_names_in(document, "parameters"), *definitions):
        if name in noises or (name in equations and name in definitions):
            raise JaxdelayError(
                f"'{name}' is named twice, "
                "among noises, equations, parameters and definitions"
            )
