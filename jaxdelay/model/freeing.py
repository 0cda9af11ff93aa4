"""Making scalar parameters of the names that a job varies, differentiates or fits."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from jaxdelay.core.dimensions import Axes, Key, size_of
from jaxdelay.errors import JaxdelayError, unknown
from jaxdelay.model.definition import Definition
from jaxdelay.names import as_defined

MAX_FREE = 2500  # each is compiled apart


class Freed(NamedTuple):
    model: Definition
    names: list[str]  # of the scalar parameters, in the order that was asked for


def freed(
    model: Definition, keys: Iterable[str], what: str, whole_arrays: bool = True
) -> Freed:
    """A key is a scalar, an element such as N[adult], or perhaps a whole array.

    `what` says in messages what the keys are.
    """
    supplies = model.equations.supplies
    arrays = {array.name: array for array in supplies.arrays}
    parameters, names = dict(model.parameters), []
    for key in keys:
        if (name := as_defined(key, parameters)) in model.parameters:
            names.append(name)
            continue
        name = _array_of(model, key, what)
        array = arrays[name]
        places = places_of(Key(name, Key.of(key).subscripts), array.axes)
        if len(places) > 1 and not whole_arrays:
            raise JaxdelayError(
                f"{name} is an array: name one element, as in {array.element(0)}. To "
                "scale all of it, multiply it by a new parameter in the model"
            )
        if len(names) + len(places) > MAX_FREE:
            raise JaxdelayError(
                f"with the elements of {name}, that is past the limit of {MAX_FREE:,} "
                f"parameters. Name single ones, such as {array.element(0)}"
            )
        arrays[name] = array._replace(free=tuple(sorted({*array.free, *places})))
        for place in places:
            names.append(array.element(place))
            parameters[names[-1]] = float(array.numbers.values.flat[place])
    supplies = replace(supplies, arrays=tuple(arrays.values()))
    return Freed(model.with_values(parameters, supplies), names)


def places_of(key: Key, axes: Axes) -> range | list[int]:
    """In the flattened array: every place, or the one that the labels pick."""
    if key.subscripts in ((), tuple(dimension.name for dimension in axes)):
        return range(size_of(axes))
    return [key.place_in(axes)]


def _array_of(model: Definition, key: object, what: str) -> str:
    supplies, known = model.equations.supplies, model.every_parameter
    name = as_defined(Key.of(key).name, known) if isinstance(key, str) else ""
    for draw in supplies.draws:
        if draw.name == name:
            raise JaxdelayError(
                f'{name} is drawn for each path, as "{draw.text}". Use parameters as '
                f"its arguments and name those, or set {name} to a number"
            )
    if name in model.parameters:
        Key.of(str(key)).place_in(())  # which refuses its subscripts
    if name not in known:
        raise unknown(what, key, known)
    return name
