"""From the parts of a model, as a user or a file gives them, to its definition."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from jaxdelay.arrays.host import takes_numpy
from jaxdelay.arrays.types import Function
from jaxdelay.core.delays import Lag, Read, Window
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.functions import ParameterNamed, StateNamed
from jaxdelay.core.structure import structure_of
from jaxdelay.core.tracing import trace
from jaxdelay.errors import JaxdelayError, finite, require_known
from jaxdelay.model.definition import RESERVED, Definition, Starts
from jaxdelay.model.document import Entry
from jaxdelay.model.functions import as_function, hashable
from jaxdelay.names import as_defined, respelled
from jaxdelay.options import RUN_KEYS

Item = TypeVar("Item")


def define(
    *,
    history: Starts,
    drift: Function,
    diffusion: Function | None,
    parameters: Mapping[str, float] | None,
    delays: Mapping[str, Lag | Window | Read] | None,
    initial: Starts | None,
    infected: Sequence[str],
    nonnegative: bool,
    thresholds: Mapping[str, Function] | None,
    run: Mapping[str, Entry] | None,
    title: str,
) -> Definition:
    """The arguments are those of `Model`."""
    values = {
        name: finite(f"parameter {name}", value)
        for name, value in _by_name("parameters", parameters).items()
    }
    formulas = {k: hashable(f) for k, f in _by_name("thresholds", thresholds).items()}
    defaults = _by_name("run", run)
    require_known("option in run", defaults, RUN_KEYS)
    states = tuple(_by_name("history", history))
    _check_names(states, values, formulas)
    infected = _infected(infected, states)
    variables = _variables(history, initial)
    reads = [
        _read(name, delay, states, values) for name, delay in dict(delays or {}).items()
    ]
    equations = Equations(
        variables=variables,
        parameters=tuple(values),
        reads=tuple(reads),
        drift=hashable(drift),
        diffusion=None if diffusion is None else hashable(diffusion),
        nonnegative=bool(nonnegative),
    )
    _dry_run(equations, formulas)
    return Definition(equations, values, formulas, defaults, infected, str(title))


def _by_name(place: str, items: Mapping[str, Item] | None) -> dict[str, Item]:
    if items is not None and not isinstance(items, Mapping):
        raise JaxdelayError(
            f"{place} must be a dict by name, not {type(items).__name__}"
        )
    for name in items or {}:
        if not isinstance(name, str) or not name.isidentifier():
            raise JaxdelayError(
                f"{place}: {name!r} is not a name "
                "(letters, digits and _, not starting with a digit)"
            )
    return dict(items or {})


def _check_names(
    states: Collection[str], parameters: Collection[str], thresholds: Collection[str]
) -> None:
    if not states:
        raise JaxdelayError("history is empty: a model needs at least one state")
    seen = set()
    for name in (*states, *parameters, *thresholds):
        if name in RESERVED:
            raise JaxdelayError(f"the name '{name}' is used by results; choose another")
        if name in seen:
            raise JaxdelayError(
                f"'{name}' names more than one state, parameter or threshold"
            )
        seen.add(name)


def _infected(given: Sequence[str], states: tuple[str, ...]) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) else given
    infected = tuple(dict.fromkeys(as_defined(name, states) for name in listed))
    require_known("infected state", infected, states)
    return infected


def _variables(history: Starts, initial: Starts | None) -> tuple[Variable, ...]:
    at_zero = respelled(_by_name("initial", initial), history)
    require_known("state in initial", at_zero, history)
    jumps = {name: as_function(f"initial {name}", v) for name, v in at_zero.items()}
    return tuple(
        Variable(name, as_function(f"history of {name}", before), jumps.get(name))
        for name, before in history.items()
    )


def _read(
    name: str, delay: object, states: Collection[str], parameters: Collection[str]
) -> Read:
    if isinstance(delay, Read):
        return delay
    place = f"delays['{name}']"
    if not isinstance(delay, Lag | Window):
        raise JaxdelayError(f"{place} must be a jd.Lag or a jd.Window")

    def bound(given: float | str | Function) -> Function:
        if not isinstance(given, str):
            return as_function(f"delay {name}", given)
        require_known(f"parameter in {place}", [given], parameters)
        return ParameterNamed(given)

    if not callable(delay.of):
        require_known(f"state in {place}", [delay.of], states)
    signal = hashable(delay.of) if callable(delay.of) else StateNamed(delay.of)
    if isinstance(delay, Lag):
        return Read(name, (signal,), (bound(delay.delay),))
    kernel = None if delay.kernel is None else hashable(delay.kernel)
    return Read(name, (signal,), (bound(delay.start), bound(delay.end)), kernel)


def _dry_run(equations: Equations, thresholds: Mapping[str, Function]) -> None:
    """Call every function once, so that a faulty one is refused before any run."""
    structure_of(equations)
    for name, threshold in thresholds.items():
        if not takes_numpy(threshold):
            trace(threshold, f"the threshold {name}", p=equations.parameters)
