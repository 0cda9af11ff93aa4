"""The numbers of a new model, from its tables of parameters, series and starts."""

from collections.abc import Mapping

from jaxdelay.core.dimensions import Numbers
from jaxdelay.core.equations import Variable
from jaxdelay.core.functions import Constant
from jaxdelay.core.supplies import ArrayParameter, Supplies
from jaxdelay.language.assigning import Assigning
from jaxdelay.language.declarations import Declared, at_entry
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.linked_files import LinkedFiles
from jaxdelay.language.scope import Scope
from jaxdelay.language.series import series_of
from jaxdelay.model.checks import Contents
from jaxdelay.model.document import Entry


def values_of(
    tables: Mapping[str, Mapping[str, Entry]],
    declared: Declared,
    scope: Scope,
    files: LinkedFiles,
) -> Contents:
    """Every name is first given a blank, and then its entry is assigned to it."""
    series = []
    for key, entry in tables["series"].items():
        name = LeftSide.of(key).name
        with at_entry("[series]", key, entry):
            series.append(series_of(name, declared.series[name], entry, scope, files))
    shapes = declared.parameters.items()
    arrays = [
        ArrayParameter(name, axes, Numbers.of(0)) for name, axes in shapes if axes
    ]
    assigning = Assigning(
        parameters={name: 0.0 for name, axes in shapes if not axes},
        supplies=Supplies(tuple(arrays), tuple(series)),
        variables=tuple(
            Variable(name, Constant(0), axes=axes)
            for name, axes in declared.states.items()
        ),
        scope=lambda: scope,
        files=files,
    )
    assigning.set_parameters(tables["parameters"], "[parameters]")
    assigning.set_starts("history", tables["history"])
    assigning.set_starts("initial", tables["initial"])
    variables = tuple(assigning.variables.values())
    return Contents(
        declared.dimensions, assigning.parameters, assigning.supplies, variables
    )
