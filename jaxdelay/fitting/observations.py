"""What the columns observe: from the text of `observe` to functions of the state."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Key, element_name
from jaxdelay.core.uses import Uses
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.fitting.laws import LAWS
from jaxdelay.language.calls import split_call
from jaxdelay.language.scope import quoting
from jaxdelay.language.tokens import tokenize
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import Definition

SINCE_LAST_VALUE = "since_last_value"
_CHANGE = "change number "


class Observation(NamedTuple):
    """A column, with its law, or else with the state that it gives exactly."""

    column: str
    law: str = ""
    arguments: tuple[Function, ...] = ()  # of (t, x, past, p)
    state: str = ""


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


class _ChangeCall(NamedTuple):
    quantity: str
    interval: str | None


def change_name(index: int) -> str:
    """The name in `past` under which a law reads the value of a change."""
    return f"{_CHANGE}{index}"


def compile_observations(model: Definition, observe: Mapping[str, str]) -> Observed:
    is_dict = isinstance(observe, Mapping) and len(observe) > 0
    if not is_dict or not all(isinstance(text, str) for text in observe.values()):
        raise JaxdelayError(
            "observe must be a dict from data column to text, "
            'such as {"cases": "poisson(I)"}'
        )
    vocabulary = Vocabulary(model)
    observations: list[Observation] = []
    changes: list[Change] = []
    for position, (name, text) in enumerate(observe.items()):
        with quoting(name, text):
            if "(" not in text and Key.of(text.strip()).name.isidentifier():
                observations.append(
                    Observation(name, state=_element(model, text.strip()))
                )
                continue
            law, inside = split_call(text, "an observation law", LAWS)
            arguments = _compile_arguments(vocabulary, inside, position, changes)
            wanted = LAWS[law].arguments
            if len(arguments) != len(wanted):
                raise JaxdelayError(f"the form is {law}({', '.join(wanted)})")
            observations.append(Observation(name, law, arguments))
    return Observed(vocabulary.model, tuple(observations), tuple(changes))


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


def _compile_arguments(
    vocabulary: Vocabulary, text: str, position: int, changes: list[Change]
) -> tuple[Function, ...]:
    """The arguments of a law. Each change(...) among them is added to `changes`."""
    graph = vocabulary.scope.graph
    text, calls = _take_out_intervals(text)

    def change(node: int) -> int:
        inside = [graph.nodes[index] for index in graph.under([node])]
        if any(n.op == "read" and n.value.startswith(_CHANGE) for n in inside):
            raise JaxdelayError("change(...) cannot hold another change(...)")
        quantity, interval = calls.pop(0)
        accrues = interval == SINCE_LAST_VALUE
        span = None if interval is None or accrues else _span(vocabulary, interval)
        function = vocabulary.compile(node)
        changes.append(Change(function, quantity, position, span, accrues))
        return graph.leaf("read", change_name(len(changes) - 1))

    arguments = vocabulary.along_paths(text, {"change": change})
    if axes := next((each.axes for each in arguments if each.axes), None):
        raise JaxdelayError(
            f"a column holds one number, and this law has one for each {axes[0].name}. "
            f"Pick a label, as in I[{axes[0].labels[0]}], or take a sum"
        )
    return tuple(argument.function for argument in arguments)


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


def dependence(observed: Observed) -> Dependence:
    """What the laws' arguments use, and what the quantities under change(...) use."""
    eq = observed.model.equations
    functions = [change.function for change in observed.changes]
    for observation in observed.observations:
        functions.extend(observation.arguments)
    zeros = {change_name(index): 0.0 for index in range(len(observed.changes))}
    traced = eq.trace(
        lambda t, x, past, p: [f(t, x, past | zeros, p) for f in functions],
        "observe",
        eq.nonnegative,
    )
    return Dependence(frozenset().union(*traced.outputs), traced.switches)
