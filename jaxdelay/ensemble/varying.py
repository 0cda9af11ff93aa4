"""From the names that a caller varies to scalar parameters of the model."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Floats
from jaxdelay.core.dimensions import Key, element_name
from jaxdelay.core.functions import ParameterNamed
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.overrides import override
from jaxdelay.model.definition import Definition
from jaxdelay.model.freeing import Freed, freed, places_of
from jaxdelay.model.starts import AT_ZERO, with_free_starts
from jaxdelay.names import as_defined
from jaxdelay.run import probes


class Varied(NamedTuple):
    model: Definition
    names: list[str]  # of its scalar parameters, in the order that was asked for
    spellings: dict[str, str]  # by name: the state that a caller gave for its start


def with_varied(
    model: Definition, keys: Collection[str], fixed: Collection[str] = ()
) -> Varied:
    """A key is a parameter, or a state for its start, or an element of either.

    `fixed` holds the parameters that the caller set, which cannot also vary.
    """
    given, names, spellings = model, [], {}
    for key in keys:
        if (start := _start_named(given, key)) is None:
            names.append(key)
            continue
        eq, (state, place) = given.equations, start
        value = float(np.ravel(probes.start(eq, given.parameters)[state])[place])
        model = with_free_starts(model, state, eq.set_by(state), {place: value})
        element = element_name(state, eq.axes[state], place)
        names.append(element + AT_ZERO)
        if not key.endswith(AT_ZERO):
            spellings[names[-1]] = element
    return Varied(*with_varied_parameters(model, names, fixed), spellings)


def check_regime_starts(model: Definition, values: Mapping[str, Floats]) -> None:
    for regime in model.equations.dimensions:
        starts = values.get(regime.name + AT_ZERO, np.ones(1))
        if not np.isin(starts, np.arange(1, regime.size + 1)).all():
            raise JaxdelayError(
                f"the regime {regime.name} starts at a position among its labels, "
                f"which is a whole number from 1 to {regime.size}"
            )


def _start_named(model: Definition, key: object) -> tuple[str, int] | None:
    """The state and the place in it, if a key such as I or I[adult](0) names one."""
    if not isinstance(key, str) or key in model.parameters:
        return None
    eq, (name, subscripts) = model.equations, Key.of(key.removesuffix(AT_ZERO))
    state = as_defined(name, [*model.every_parameter, *eq.states])
    if state not in eq.states:
        return None
    if state in eq.renewed and eq.set_by(state) == "initial":
        raise JaxdelayError(
            f"{state} takes its start from its definition. Vary a parameter of its "
            "history"
        )
    places = places_of(Key(state, subscripts), eq.axes[state])
    if len(places) > 1:
        raise JaxdelayError(
            f"{state} is an array: name one element, as in "
            f"{element_name(state, eq.axes[state], 0)}. To move all of it, write its "
            "start with a parameter"
        )
    return state, places[0]


def with_varied_parameters(
    model: Definition, keys: Collection[str], fixed: Collection[str] = ()
) -> Freed:
    """A parameter that was drawn is not drawn while it is varied."""
    draws = [draw.name for draw in model.equations.supplies.draws if not draw.axes]
    for name in set(draws) & {as_defined(key, draws) for key in keys}:
        value = model.equations.supplies.supply(ParameterNamed(name))
        model = override(model, {name: float(on_host(value, dict(model.parameters)))})
    model, names = freed(model, keys, "parameter to vary", whole_arrays=False)
    already_set = {as_defined(key, names).replace(" ", "") for key in fixed}
    for name in names:
        if name.replace(" ", "") in already_set:
            raise JaxdelayError(f"{name} is both set and varied; give it once")
        if names.count(name) > 1:
            raise JaxdelayError(f"'{name}' is given twice, in two spellings")
    return Freed(model, names)
