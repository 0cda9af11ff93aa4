"""What the columns observe: from the text of `observe` to functions of the state."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import pandas as pd
from jax import Array
from jax.typing import DTypeLike

from jaxdelay.arrays.types import Function, Named
from jaxdelay.core.dimensions import Key, element_name, subscripted
from jaxdelay.core.uses import Uses, union
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.fitting.frames import find_column, limits_of
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.laws.densities import mean_count
from jaxdelay.fitting.laws.scoring import Scoring
from jaxdelay.language.calls import split_call
from jaxdelay.language.reading import Additions
from jaxdelay.language.scope import quoting
from jaxdelay.language.tokens import tokenize
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import Definition

SINCE_LAST_VALUE = "since_last_value"
_CHANGE, _COVARIATE = "change number ", "covariate number "
_ZERO = re.compile(r"(?<=,)\s*zero\s*=(?!=)")
_MOST_COLUMNS = 500  # each adds to the time to compile


class Observation(NamedTuple):
    """A column, with its law, or else with the state that it gives exactly."""

    column: str
    scoring: Scoring = Scoring("")
    arguments: tuple[Function, ...] = ()  # of (t, x, past, p)
    state: str = ""
    covariates: tuple[int, ...] = ()  # the positions of those that its law reads

    @property
    def law(self) -> str:
        return self.scoring.law

    def arguments_at(self, dtype: DTypeLike, *point: Array | Named) -> list[Array]:
        """Those of its law, at (t, x, past, p)."""
        values = [jnp.asarray(function(*point), dtype) for function in self.arguments]
        if self.law and LAWS[self.law].counts:
            values[0] = mean_count(values[0])
        return values


class Change(NamedTuple):
    """A `change(...)`. By default its interval begins at the previous row."""

    function: Function  # of (t, x, past, p): what grows
    text: str  # the same, as it was written
    observation: int  # the position of the observation that holds it
    span: float | None  # a fixed length of the interval
    since_last_value: bool  # whether the interval runs on through blank rows


class Observed(NamedTuple):
    model: Definition  # with any further past values that the observations read
    observations: tuple[Observation, ...]
    changes: tuple[Change, ...]
    covariates: tuple[str, ...]  # the other columns that the laws read


class _ChangeCall(NamedTuple):
    quantity: str
    interval: str | None


def change_name(index: int) -> str:
    """The name in `past` under which a law reads the value of a change."""
    return f"{_CHANGE}{index}"


def covariate_name(index: int) -> str:
    """The same for a column of the data."""
    return f"{_COVARIATE}{index}"


def compile_observations(
    model: Definition, observe: Mapping[str, str], data: pd.DataFrame
) -> Observed:
    is_dict = isinstance(observe, Mapping) and len(observe) > 0
    if not is_dict or not all(isinstance(text, str) for text in observe.values()):
        raise JaxdelayError(
            "observe must be a dict from data column to text, "
            'such as {"cases": "poisson(I)"}'
        )
    compiler = _Compiler(model, data)
    for key, text in observe.items():
        with quoting(key, text):
            for column in compiler.columns_of(key, text):
                compiler.add(column, text)
    return Observed(
        compiler.vocabulary.model,
        tuple(compiler.observations),
        tuple(compiler.changes),
        tuple(compiler.covariates),
    )


class _Column(NamedTuple):
    """One of those that a key such as cases[a] stands for."""

    name: str
    positions: dict[str, int]  # by index
    labels: dict[str, str]

    def picked(self, name: str, subscripts: Sequence[str]) -> str:
        """Such as tested[child], from tested[a]."""
        return subscripted(name, (self.labels.get(part, part) for part in subscripts))


class _Compiler:
    """Collects the observations, with the changes and covariates that they read."""

    def __init__(self, model: Definition, data: pd.DataFrame) -> None:
        self.model, self.data, self.vocabulary = model, data, Vocabulary(model)
        self.observations: list[Observation] = []
        self.changes: list[Change] = []
        self.covariates: list[str] = []

    def columns_of(self, key: str, text: str) -> Iterator[_Column]:
        """The column of this name, or one for each label of its indices."""
        scope = self.vocabulary.scope
        name, subscripts = Key.of(key) if isinstance(key, str) else Key(key, ())
        dimensions = scope.dimensions.values()
        indices = [
            part
            for part in dict.fromkeys(subscripts)
            if part.isidentifier() and all(d.find(part) is None for d in dimensions)
        ]
        if not indices or not dimensions or find_column(self.data, key) is not None:
            yield _Column(key, {}, {})
            return
        axes = scope.dimensions_of(indices, _ZERO.sub("", text))
        for places in itertools.product(*(range(axis.size) for axis in axes)):
            labels = (str(a.labels[at]) for a, at in zip(axes, places, strict=True))
            column = _Column(
                name,
                dict(zip(indices, places, strict=True)),
                dict(zip(indices, labels, strict=True)),
            )
            yield column._replace(name=column.picked(name, subscripts))

    def add(self, column: _Column, text: str) -> None:
        if any(each.column == column.name for each in self.observations):
            raise JaxdelayError(f"{column.name} is observed twice")
        if len(self.observations) == _MOST_COLUMNS:
            raise JaxdelayError(f"that is past the limit of {_MOST_COLUMNS} columns")
        key = Key.of(text.strip())
        if "(" not in text and key.name.isidentifier():
            state = _element(self.model, column.picked(*key))
            self.observations.append(Observation(column.name, state=state))
        else:
            self.observations.append(self._with_law(column, text))

    def _with_law(self, column: _Column, text: str) -> Observation:
        name, inside = split_call(text, "an observation law", LAWS)
        law, zero = LAWS[name], _ZERO.search(inside)
        if zero and not law.is_discrete:
            raise JaxdelayError(f"zero= needs a law of counts, and {name} is not one")
        used: list[int] = []
        # Spaces keep the columns that errors give.
        inside = _ZERO.sub(lambda found: " " * len(found[0]), inside, count=1)
        arguments = self._arguments(column, inside, used)
        is_last = not zero or not _has_comma(inside[zero.end() :])
        if len(arguments) != len(law.arguments) + bool(zero) or not is_last:
            form = f"the form is {name}({', '.join(law.arguments)})"
            ending = ", with zero=... last for extra zeros" if law.is_discrete else ""
            raise JaxdelayError(form + ending)
        has_limits = bool(limits_of(self.data, column.name))
        scoring = Scoring(name, bool(zero), has_limits)
        return Observation(column.name, scoring, arguments, covariates=tuple(used))

    def _arguments(
        self, column: _Column, text: str, used: list[int]
    ) -> tuple[Function, ...]:
        """Those of a law. The covariates that they read are added to `used`."""
        vocabulary, graph = self.vocabulary, self.vocabulary.scope.graph
        text, calls = _take_out_intervals(text)

        def change(node: int) -> int:
            inside = [graph.nodes[index] for index in graph.under([node])]
            reads = [each.value for each in inside if each.op == "read"]
            if any(name.startswith(_CHANGE) for name in reads):
                raise JaxdelayError("change(...) cannot hold another change(...)")
            if any(name.startswith(_COVARIATE) for name in reads):
                raise JaxdelayError(
                    "change(...) cannot hold a column of the data; put that outside"
                )
            quantity, interval = calls.pop(0)
            accrues = interval == SINCE_LAST_VALUE
            span = None if interval is None or accrues else _span(vocabulary, interval)
            function, position = vocabulary.compile(node), len(self.observations)
            self.changes.append(Change(function, quantity, position, span, accrues))
            return graph.leaf("read", change_name(len(self.changes) - 1))

        def covariate(name: str, subscripts: Sequence[str]) -> int | None:
            found = find_column(self.data, column.picked(name, subscripts))
            if found is None:
                return None
            if found == find_column(self.data, column.name):
                raise JaxdelayError(
                    f"the law of {found} cannot read that column itself, and the model "
                    f"has no '{name}'"
                )
            if found not in self.covariates:
                self.covariates.append(found)
            used.append(self.covariates.index(found))
            return graph.leaf("read", covariate_name(used[-1]))

        additions = Additions({"change": change}, covariate, column.positions)
        arguments = vocabulary.along_paths(text, additions)
        if axes := next((each.axes for each in arguments if each.axes), None):
            raise JaxdelayError(
                "a column holds one number, and this law has one for each "
                f"{axes[0].name}. Pick a label, as in I[{axes[0].labels[0]}], take a "
                "sum, or observe a column for each, as in cases[a]"
            )
        return tuple(argument.function for argument in arguments)


def _has_comma(text: str) -> bool:
    """One that is outside all brackets."""
    depths = itertools.accumulate((c in "([{") - (c in ")]}") for c in text)
    return any(c == "," and not depth for c, depth in zip(text, depths, strict=True))


def _element(model: Definition, text: str) -> str:
    """The state, or the element of one, that a column gives exactly."""
    key = Key.of(text)
    require_known("state", [key.name], model.states)
    axes = model.equations.axes[key.name]
    return (
        element_name(key.name, axes, key.place_in(axes))
        if axes or key.subscripts
        else text
    )


def _take_out_intervals(text: str) -> tuple[str, list[_ChangeCall]]:
    """The text with spaces for the second argument of each change(...), and the calls.

    An interval describes the data, and is no expression of the model. The calls come
    in the order in which their brackets close, which is the parser's order.
    """
    calls: list[_ChangeCall] = []
    # For each open bracket: whether it is a change's, its place, and its commas.
    brackets: list[tuple[bool, int, list[int]]] = []
    previous = ""
    for token in tokenize(text):
        place = token.column - 1
        if token.text == "(":
            brackets.append((previous == "change", place, []))
        elif token.text == "," and brackets:
            brackets[-1][2].append(place)
        elif token.text == ")" and brackets:
            is_change, opening, commas = brackets.pop()
            if is_change:
                end = commas[0] if commas else place
                interval = text[end + 1 : place].strip() if commas else None
                calls.append(_ChangeCall(text[opening + 1 : end].strip(), interval))
                text = text[:end].ljust(place) + text[place:]
        previous = token.text
    return text, calls


def _span(vocabulary: Vocabulary, text: str) -> float:
    problem = JaxdelayError(
        "the second argument of change(...) must be a positive number, the length of "
        f"the interval, or the word {SINCE_LAST_VALUE}; not '{text}'"
    )
    scope = vocabulary.scope
    try:
        node = scope.graph.nodes[scope.expression(text, ())]
    except JaxdelayError:
        raise problem from None
    if node.op != "number" or node.value <= 0:
        raise problem
    return float(node.value)


class Dependence(NamedTuple):
    inputs: Uses
    switches: Uses  # the inputs that reach a comparison or a rounding
    of_changes: Uses


def dependence(observed: Observed) -> Dependence:
    """What the laws' arguments use, and what the quantities under change(...) use."""
    eq = observed.model.equations
    functions = [change.function for change in observed.changes]
    for observation in observed.observations:
        functions.extend(observation.arguments)
    zeros = {change_name(index): 0.0 for index in range(len(observed.changes))}
    zeros |= {covariate_name(index): 0.0 for index in range(len(observed.covariates))}
    traced = eq.trace(
        lambda t, x, past, p: [f(t, x, past | zeros, p) for f in functions],
        "observe",
        eq.nonnegative,
    )
    of_changes = union(traced.outputs[: len(observed.changes)])
    return Dependence(union(traced.outputs), traced.switches, of_changes)
