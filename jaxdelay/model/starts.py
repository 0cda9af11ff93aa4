"""Making a parameter of a state's value at t = 0, for a job to vary or to fit."""

from jaxdelay.core.dimensions import element_name
from jaxdelay.core.functions import ParameterNamed
from jaxdelay.model.definition import Definition

AT_ZERO = "(0)"  # follows the element in such a parameter's name, as in I(0)


def with_free_starts(
    model: Definition, state: str, kind: str, values: dict[int, float]
) -> Definition:
    """`values` are by place in the state. `kind` is "history" or "initial"."""
    axes = model.equations.axes[state]
    for place, value in values.items():
        name = element_name(state, axes, place) + AT_ZERO
        model = model.with_parameters({name: value})
        model = model.with_start(
            kind, state, ParameterNamed(name), place if axes else None
        )
    return model
