"""The parameters whose scaling defines the reproduction number."""

from collections.abc import Sequence
from dataclasses import replace

from jaxdelay.errors import JaxdelayError
from jaxdelay.model.definition import Definition
from jaxdelay.model.freeing import Freed, freed


def with_transmission(
    model: Definition, names: Sequence[str] | str | None
) -> Definition:
    """With these parameters, arrays or elements in the place of the model's own."""
    if names is None:
        return model
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not all(
        isinstance(n, str) for n in listed
    ):
        raise JaxdelayError('transmission must be a list of names, such as ["beta"]')
    for name in set(listed) & {each.name for each in model.equations.supplies.series}:
        raise JaxdelayError(
            f"{name} is a series. Multiply it by a parameter that is 1, and give that "
            "as the transmission"
        )
    for name in listed:
        if name not in model.every_parameter:
            freed(model, [name], "transmission parameter")  # which refuses a wrong one
    return replace(model, transmission=tuple(listed))


def scalars_of_transmission(model: Definition) -> Freed:
    """The model with a scalar for each of their elements, and those scalars."""
    if not model.transmission:
        raise JaxdelayError(
            "the reproduction number needs the parameters that scale transmission. "
            'Give transmission=["beta"] or --transmission beta, or write that key at '
            "the top of the model's file"
        )
    model, names = freed(model, model.transmission, "transmission parameter")
    return Freed(model, list(dict.fromkeys(names)))
