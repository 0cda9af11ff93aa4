"""The invasion rate of one model, as exactly as can be had, and what it decides."""

import math
from typing import NamedTuple

import numpy as np

from jaxdelay.analysis.simulated_rate import InvasionRate, by_simulation
from jaxdelay.ensemble.invasion import rate, setting
from jaxdelay.ensemble.invasion.rate import Survey
from jaxdelay.model.definition import Definition
from jaxdelay.options import Options
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import NEUTRAL, lingering
from jaxdelay.steady.roots import AGREEMENT, spectrum
from jaxdelay.steady.scales import block


class Verdict(NamedTuple):
    rate: InvasionRate
    verdict: str
    notes: list[str]


def invasion_verdict(
    model: Definition, options: Options, progress: bool | None
) -> Verdict:
    survey = Survey.of(model, {}, 0, model.run.get("t_end", 100.0))
    found = setting.setting_of(survey.system, survey.roles)
    notes = _notes(model, survey, found.table)
    limit = float(found.table.get(setting.LIMIT, [0])[0])
    if math.isnan(limit):
        note = f"The invasion rate is undecided: {rate.UNDECIDED}."
        return Verdict(_exact(limit), "undecided", [*notes, note])
    if limit:
        note = f"The invasion rate is infinite: {rate.INFINITE}."
        return Verdict(_exact(limit), _decide(limit, 0), [*notes, note])

    if exact := _as_a_root(survey, found):
        rate.warn_of_root_noise(model.states, model.noises, tuple(found.table))
        if not _lingering(model, found.table) and _is_decay_of_start(
            survey, found, exact
        ):
            notes.append(
                "This rate does not depend on the host: it is how fast those infected "
                "at the start fade, whom the delayed exit never removes. New "
                "infections fade at least as fast."
            )
        return Verdict(exact, _decide(exact["value"], exact["bias"]), notes)
    estimate, doubt = by_simulation(model, survey, found, options, progress)
    if doubt:
        return Verdict(estimate, "undecided", [*notes, f"Undecided: {doubt}."])
    margin = 3 * estimate["se"] + estimate["bias"]
    return Verdict(estimate, _decide(estimate["value"], margin), notes)


def _exact(value: float, bias: float = 0.0) -> InvasionRate:
    return {"value": value, "se": 0.0, "bias": bias, "dt": 0.0, "t_end": 0.0}


def _decide(value: float, margin: float) -> str:
    if abs(value) <= margin:
        return "too close to call"
    return "persists" if value > 0 else "dies out"


def _lingering(model: Definition, table: setting.Table) -> list[str]:
    return [s for s in model.states if setting.projection(s, s) in table]


def _is_decay_of_start(
    survey: Survey, found: setting.Setting, exact: InvasionRate
) -> bool:
    """Whether a root is one of a fixed period with deaths, which no host changes."""
    system, roles, x = survey.system, survey.roles, found.free.x
    leaves_late = block(system.slopes(x).by_past, roles.spreading) < 0
    if exact["value"] >= 0 or not roles.host.any() or not leaves_late.any():
        return False
    fewer = np.where(roles.host, 0.9 * x, x)[0]
    roots = spectrum(system, fewer, roles.spreading).roots
    return bool(roots) and abs(roots[0].real - exact["value"]) <= exact["bias"]


def _notes(model: Definition, survey: Survey, table: setting.Table) -> list[str]:
    states, roles, notes = model.states, survey.roles, []
    if stay := _lingering(model, table):
        notes.append(
            f"As written, those in {', '.join(stay)} at the start never leave: they "
            "stay for ever. The invasion rate leaves out their root at 0."
        )
    can_stay = ~survey.system.mask(model.equations.renewed)
    if idle := np.array(states)[roles.infected & ~roles.spreading & can_stay].tolist():
        notes.append(
            f"No infected state depends on {', '.join(idle)}, so the invasion rate "
            "leaves out whoever is there, even those who stay for ever."
        )
    return notes


def _as_a_root(survey: Survey, found: setting.Setting) -> InvasionRate | None:
    """The rightmost characteristic root, if the linearised equations are constant."""
    system, roles, free, table = survey.system, survey.roles, found.free, found.table
    if not survey.is_constant(free):
        return None
    above = boundary.from_above(system, free.x, roles.spreading)
    drained = system.mask(
        tuple(s for s in system.eq.states if setting.drained(s) in table)
    )
    neutral = int(lingering(system, free.scale, roles).number[0])
    roots = spectrum(system, above.x[0], roles.spreading & ~drained, neutral)
    if not roots.complete or not roots.roots:
        return None
    root, span = roots.roots[0].real, float(system.delays(free.x).max())
    error = AGREEMENT * (abs(root) + (1 / span if span else 0))
    return _exact(root, error + NEUTRAL * max(roots.rate, survey.rates.infected))
