"""The same flows under another demography."""

from dataclasses import replace

from jaxdelay.core.flows.coefficients import WholeDiffusion
from jaxdelay.core.flows.flow import CONTINUOUS, DEMOGRAPHIES
from jaxdelay.core.supplies import bare
from jaxdelay.core.uses import names, union
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.model.definition import Definition


def with_demography(model: Definition, demography: str) -> Definition:
    """It is also the default of the copy's runs."""
    eq = model.equations
    require_known("demography", [demography], DEMOGRAPHIES)
    if not eq.flows:
        if demography == CONTINUOUS:
            return model
        raise JaxdelayError(
            f'demography = "{demography}" acts on [flows], and the model has none'
        )
    if demography != eq.demography:
        diffusion = eq.diffusion and bare(eq.diffusion)
        if isinstance(diffusion, WholeDiffusion):
            diffusion = eq.supplies.supply(replace(diffusion, demography=demography))
        eq = replace(eq, diffusion=diffusion, demography=demography)
    return replace(model, equations=eq, run={**model.run, "demography": demography})


def without_idle_totals(model: Definition) -> Definition:
    """Without the running totals that nothing reads. They would never come to rest."""
    eq = model.equations
    structure = eq.structure
    used = names(union([structure.coefficients, *structure.reads.values()]), "x")
    idle = set(eq.totals) - {*used, *model.infected}
    if not idle:
        return model
    variables = tuple(each for each in eq.variables if each.name not in idle)
    return replace(model, equations=replace(eq, variables=variables))
