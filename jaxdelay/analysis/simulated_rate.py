"""The invasion rate of one model by simulation, for as long as it needs."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from jaxdelay.analysis.time_scales import STEPS_IN_A_PERIOD, time_scales
from jaxdelay.arrays.types import Values
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion import rate, setting
from jaxdelay.ensemble.invasion.rate import Survey
from jaxdelay.ensemble.job import Description, Job
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.recorder import INVASION, Statistic
from jaxdelay.jobs.execute import Where, execute
from jaxdelay.model.definition import Definition
from jaxdelay.options import Options
from jaxdelay.run.resolve import positive, resolve

PASSED_ON = (
    "engine",
    "max_delay",
    "paths",
    "seed",
    "precision",
)  # the options that it uses as given
# The first run's length in steps, and in delays. A kernel makes each step costly.
_FIRST_STEPS, _FIRST_STEPS_WITH_KERNELS, _FIRST_DELAYS = 24_000, 4_000, 12
# No run is begun that costs more path-steps than this: about a minute on two cores.
_MOST_WORK = 2e9
_MOST_STEPS, _MOST_STEPS_WITH_NOISE = 30_000_000, 2_000_000
_FIRST_RELAXATIONS = 8  # of a host that moves, if that costs little more
_ROUND_NUMBERS = (1, 1.25, 1.6, 2, 2.5, 4, 5, 8)  # each divides a power of ten
_SETTLED = 3e-4  # the share of the growth rates by which the rate may yet move


class InvasionRate(TypedDict):
    value: float
    se: float
    bias: float
    dt: float  # this and t_end are 0 if nothing was simulated
    t_end: float


@dataclass(frozen=True)
class _Judged(Job):
    """It tells how far the rate has settled, and leaves its doubts to the verdict."""

    def variables(self) -> dict[str, Description]:
        return super().variables() | {"unsettled_": Description((), {})}

    def summarise(self, moments: Moments, p: Values) -> Columns:
        unsettled = self.invasions[0].estimate(moments, self.noisy).unsettled
        return super().summarise(moments, p) | {"unsettled_": unsettled}

    def doubts(self, chunk: Columns) -> dict[str, int]:
        return {}


class _Trial(NamedTuple):
    rate: InvasionRate
    unsettled: float
    work: float  # in path-steps


def by_simulation(
    model: Definition,
    survey: Survey,
    found: setting.Setting,
    options: Options,
    progress: bool | None,
) -> tuple[InvasionRate, str]:
    """Double the horizon until the rate has settled. The text is a doubt, if any."""
    period, needed = time_scales(survey, found.free.x)
    needed = max(needed, survey.rates.horizon)
    dt = _step(model, survey, period, options.get("dt"))
    horizon = _first_horizon(survey, found, dt, options.get("t_end"))
    most = _MOST_STEPS_WITH_NOISE if model.is_random else _MOST_STEPS
    horizon = max(horizon, min(needed, most * dt))
    count = 2 * math.ceil(horizon / dt / 2)
    while True:
        trial = _simulated(model, dt, count, options, progress)
        allowed = max(_SETTLED * survey.rates.growth, trial.rate["se"])
        settled = not trial.unsettled > allowed
        if settled or 2 * trial.work > _MOST_WORK or 2 * count > most:
            return trial.rate, _doubt(
                trial, settled, needed, bool(model.equations.events)
            )
        count *= 2


def _doubt(trial: _Trial, settled: bool, needed: float, has_events: bool) -> str:
    value, se, t_end = trial.rate["value"], trial.rate["se"], trial.rate["t_end"]
    end = f"t_end = {t_end:g}"
    if math.isnan(value):
        cleared = ", or an event clears the infection," if has_events else ""
        return (
            f"the disease-free process diverges or is undefined{cleared} before {end}"
        )
    if math.isnan(se):
        return "one path says nothing of the noise's spread; use more paths"
    if t_end < needed * (1 - 1e-9):
        slow = "a regime or an event" if has_events else "the model's dependence on t"
        return f"{slow} has not run its course by {end}"
    if not settled and abs(value) < 3 * (se + trial.rate["bias"]):
        return f"{rate.UNSETTLED} by {end}; give a longer one"
    return ""


def _step(
    model: Definition, survey: Survey, period: float, longest: float | None
) -> float:
    dt = min(survey.rates.step, period / STEPS_IN_A_PERIOD)
    dt = dt if longest is None else min(dt, positive("dt", longest))
    if math.isfinite(period) and "dt" in model.run:
        # The model's own step is taken to suit its windows in t.
        usual = positive("dt", model.run["dt"])
        return usual / math.ceil(usual / dt)
    # A round step puts round times on the grid.
    decade = 10.0 ** math.floor(math.log10(dt))
    round_steps = [size * decade for size in _ROUND_NUMBERS]
    return max(step for step in round_steps if step <= dt * 1.001)


def _first_horizon(
    survey: Survey, found: setting.Setting, dt: float, given: float | None
) -> float:
    if given is not None:
        return max(positive("t_end", given), 2000 * dt)
    eq = survey.system.eq
    summed = eq.has_sums
    usual = dt * (_FIRST_STEPS_WITH_KERNELS if summed else _FIRST_STEPS)
    delays = _FIRST_DELAYS * float(survey.system.delays(found.free.x).max())
    horizon = max(usual, min(delays, _MOST_STEPS_WITH_NOISE * dt))
    if setting.RELAXATION in found.table and not summed:
        relaxed = _FIRST_RELAXATIONS / float(found.table[setting.RELAXATION][0])
        horizon = max(horizon, min(relaxed, 8 * usual))
    return horizon


def _simulated(
    model: Definition, dt: float, count: int, options: Options, progress: bool | None
) -> _Trial:
    """One run of so many steps."""
    passed_on = {name: options.get(name) for name in PASSED_ON}
    grid = {"dt": dt, "t_end": count * dt, "burn_in": count // 2 * dt, "save_every": dt}
    run, design = resolve(model, {**passed_on, **grid, "scheme": "euler"}), Design({})
    texts = {"rate_": "invasion_rate()"}
    job = _Judged.build(run, design, (Statistic("rate_", INVASION, None),), texts)
    result = execute(job, run, design, run.attrs("analyze"), Where(progress=progress))
    estimate: InvasionRate = {
        "value": float(result["rate_"]),
        "se": float(result["rate__se"]),
        "bias": float(result["rate__bias"]),
        "dt": job.passes[0].plan.dt,
        "t_end": run.t_end,
    }
    work = job.paths * job.cost
    return _Trial(estimate, float(result["unsettled_"]), work)
