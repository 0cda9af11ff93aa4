"""The reproduction numbers of one model, without its noise and with it."""

import math
from dataclasses import dataclass
from typing import TypedDict

from jaxdelay.analysis.simulated_rate import PASSED_ON, InvasionRate
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion.reproduction import GROWS_ANYWAY
from jaxdelay.ensemble.job import Job
from jaxdelay.ensemble.moments import Columns
from jaxdelay.ensemble.recorder import REPRODUCTION, Statistic
from jaxdelay.jobs.execute import Where, execute
from jaxdelay.model.definition import Definition
from jaxdelay.model.noise_free import noise_free
from jaxdelay.model.transmission import scalars_of_transmission
from jaxdelay.options import Options
from jaxdelay.run.resolve import resolve

_NAME = "number_"


class ReproductionNumber(TypedDict):
    noise_free: float
    with_noise: float
    se: float  # of the second


@dataclass(frozen=True)
class _Unjudged(Job):
    """It leaves its doubts to the notes."""

    def doubts(self, chunk: Columns) -> dict[str, int]:
        return {}


def reproduction_numbers(
    model: Definition, rate: InvasionRate, options: Options, progress: bool | None
) -> tuple[ReproductionNumber, list[str]]:
    """With notes. A simulation has the step and the horizon of the invasion `rate`."""
    model, names = scalars_of_transmission(model)
    statistic = Statistic(_NAME, REPRODUCTION, None, transmission=tuple(names))
    dt = rate["dt"] or 1.0
    grid = {"dt": dt, "t_end": rate["t_end"] or 2 * dt, "burn_in": 0, "save_every": dt}
    given = {name: options.get(name) for name in PASSED_ON} | grid | {"scheme": "euler"}

    def number_of(definition: Definition) -> list[float]:
        run, design = resolve(definition, given), Design({})
        job = _Unjudged.build(run, design, (statistic,), {_NAME: f"{REPRODUCTION}()"})
        result = execute(
            job, run, design, run.attrs("analyze"), Where(progress=progress)
        )
        return [float(result[_NAME + end]) for end in ("", "_se", "_bias")]

    quiet, _, bias = noisy = number_of(noise_free(model))
    if model.is_random and rate["dt"]:
        noisy = number_of(model)
    value, se, bias = noisy
    notes = []
    if math.isinf(quiet) or math.isinf(value):
        notes.append(f"A reproduction number is infinite: {GROWS_ANYWAY}.")
    elif math.isnan(quiet) or math.isnan(value):
        notes.append("A reproduction number is undecided, as the rate near it is.")
    elif bias > 0.02 * value + 3 * se:
        notes.append(
            f"The reproduction number may be off by {bias:.2g}; give a longer t_end."
        )
    if value - 3 * se > 1 and rate["value"] + 3 * rate["se"] + rate["bias"] < 0:
        notes.append(
            "The reproduction number is above 1, and yet the infection fades: the "
            "invasion rate falls again at such high transmission. Go by that rate."
        )
    if model.equations.regimes:
        notes.append("The regimes switch in the noise-free reproduction number too.")
    return {"noise_free": quiet, "with_noise": value, "se": se}, notes
