"""The invasion rate of one model, as exactly as can be had, and what it decides."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypedDict

import numpy as np

from jaxdelay.core.model import Model
from jaxdelay.core.types import Floats, Values
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion import rate, setting, steps
from jaxdelay.ensemble.invasion.rate import Survey
from jaxdelay.ensemble.job import Job, Variable
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns
from jaxdelay.ensemble.statistics import INVASION, Statistic
from jaxdelay.ensemble.sweep import execute
from jaxdelay.options import Options
from jaxdelay.run.resolve import positive, resolve
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import NEUTRAL, lingering
from jaxdelay.steady.roots import AGREEMENT, spectrum
from jaxdelay.steady.scales import FAR_TIMES, block, finite, is_forced

PASSED_ON = (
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
_SETTLED = 3e-4  # the share of the growth rates by which the rate may yet move
_PERIODS = 8  # of a forcing, in the first run
_STEPS_IN_A_PERIOD = 200


class InvasionRate(TypedDict):
    value: float
    se: float
    bias: float
    dt: float  # this and t_end are 0 if nothing was simulated
    t_end: float


class Verdict(NamedTuple):
    rate: InvasionRate
    verdict: str
    notes: list[str]


def invasion_verdict(model: Model, options: Options, progress: bool | None) -> Verdict:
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
                "This rate does not depend on the host: it is how fast those infected at "
                "the start fade, whom the delayed exit never removes. New infections "
                "fade at least as fast."
            )
        return Verdict(exact, _decide(exact["value"], exact["bias"]), notes)
    estimate, doubt = _by_simulation(model, survey, found, options, progress)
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


def _lingering(model: Model, table: setting.Table) -> list[str]:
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


def _notes(model: Model, survey: Survey, table: setting.Table) -> list[str]:
    states, roles, notes = model.states, survey.roles, []
    if stay := _lingering(model, table):
        notes.append(
            f"As written, those in {', '.join(stay)} at the start never leave: they "
            "stay for ever. The invasion rate leaves out their root at 0."
        )
    if idle := np.array(states)[roles.infected & ~roles.spreading].tolist():
        notes.append(
            f"No infected state depends on {', '.join(idle)}, so the invasion rate "
            "leaves out whoever is there, even those who stay for ever."
        )
    return notes


def _as_a_root(survey: Survey, found: setting.Setting) -> InvasionRate | None:
    """The rightmost characteristic root, if the linearised equations are constant."""
    system, roles, free, table = survey.system, survey.roles, found.free, found.table
    forced = is_forced(system, free.scale, roles.spreading, np.zeros_like(roles.host))
    if survey.host_moves or forced:
        return None
    above = boundary.from_above(system, free.x, roles.spreading)
    counted = [setting.omitted(*entry) not in table for entry in system.noise_entries]
    on_infected = steps.noise_on(system, roles.spreading) & np.array(counted, bool)
    host_noise = system.flows(free.x).noise[0, steps.noise_on(system, roles.host)]
    noise_slopes = above.slopes.noise_size[0][on_infected][:, roles.spreading]
    rates = survey.rates.infected
    if host_noise.any() or not np.all(noise_slopes**2 <= NEUTRAL * rates):
        return None
    if not above.linear[0]:
        return None
    drained = system.mask(
        tuple(s for s in system.eq.states if setting.drained(s) in table)
    )
    neutral = int(lingering(system, free.scale, roles).number[0])
    roots = spectrum(system, above.x[0], roles.spreading & ~drained, neutral)
    if not roots.complete or not roots.roots:
        return None
    root, span = roots.roots[0].real, float(system.delays(free.x).max())
    error = AGREEMENT * (abs(root) + (1 / span if span else 0))
    return _exact(root, error + NEUTRAL * max(roots.rate, rates))


@dataclass(frozen=True)
class _Judged(Job):
    """It tells how far the rate has settled, and leaves its doubts to the verdict."""

    def variables(self) -> dict[str, Variable]:
        return super().variables() | {"unsettled_": Variable((), {})}

    def summarise(self, moments: Moments, p: Values) -> Columns:
        unsettled = self.invasions[0].estimate(moments, self.noisy).unsettled
        return super().summarise(moments, p) | {"unsettled_": unsettled}

    def doubts(self, chunk: Columns) -> dict[str, int]:
        return {}


class _Trial(NamedTuple):
    rate: InvasionRate
    unsettled: float
    work: float  # in path-steps


def _by_simulation(
    model: Model,
    survey: Survey,
    found: setting.Setting,
    options: Options,
    progress: bool | None,
) -> tuple[InvasionRate, str]:
    """Double the horizon until the rate has settled. The text is a doubt, if any."""
    period, needed = _forcing(survey, found.free.x)
    dt = _step(model, survey, period, options.get("dt"))
    horizon = _first_horizon(survey, found, dt, options.get("t_end"))
    most = _MOST_STEPS_WITH_NOISE if model.noises else _MOST_STEPS
    horizon = max(horizon, min(needed, most * dt))
    count = 2 * math.ceil(horizon / dt / 2)
    while True:
        trial = _simulated(model, dt, count, options, progress)
        allowed = max(_SETTLED * survey.rates.growth, trial.rate["se"])
        settled = not trial.unsettled > allowed
        if settled or 2 * trial.work > _MOST_WORK or 2 * count > most:
            return trial.rate, _doubt(trial, settled, needed)
        count *= 2


def _doubt(trial: _Trial, settled: bool, needed: float) -> str:
    value, se, t_end = trial.rate["value"], trial.rate["se"], trial.rate["t_end"]
    end = f"t_end = {t_end:g}"
    if math.isnan(value):
        return f"the disease-free process diverges or is undefined before {end}"
    if math.isnan(se):
        return "one path says nothing of the noise's spread; use more paths"
    if t_end < needed * (1 - 1e-9):
        return f"the model's dependence on t has not run its course by {end}"
    if not settled and abs(value) < 3 * (se + trial.rate["bias"]):
        return f"{rate.UNSETTLED} by {end}; give a longer one"
    return ""


def _step(model: Model, survey: Survey, period: float, longest: float | None) -> float:
    dt = min(survey.rates.step, period / _STEPS_IN_A_PERIOD)
    dt = dt if longest is None else min(dt, positive("dt", longest))
    if math.isfinite(period) and "dt" in model.run:
        # The model's own step is taken to suit its windows in t.
        own_step = positive("dt", model.run["dt"])
        return own_step / math.ceil(own_step / dt)
    # A round step puts round times on the grid.
    decade = 10.0 ** math.floor(math.log10(dt))
    return (
        max(
            size
            for size in (1, 1.25, 1.6, 2, 2.5, 4, 5, 8)
            if size * decade <= dt * 1.001
        )
        * decade
    )


def _first_horizon(
    survey: Survey, found: setting.Setting, dt: float, given: float | None
) -> float:
    if given is not None:
        return max(positive("t_end", given), 2000 * dt)
    eq = survey.system.eq
    summed = any(map(eq.is_summed, eq.reads))
    usual = dt * (_FIRST_STEPS_WITH_KERNELS if summed else _FIRST_STEPS)
    delays = _FIRST_DELAYS * float(survey.system.delays(found.free.x).max())
    horizon = max(usual, min(delays, _MOST_STEPS_WITH_NOISE * dt))
    if setting.RELAXATION in found.table and not summed:
        relaxed = _FIRST_RELAXATIONS / float(found.table[setting.RELAXATION][0])
        horizon = max(horizon, min(relaxed, 8 * usual))
    return horizon


def _simulated(
    model: Model, dt: float, count: int, options: Options, progress: bool | None
) -> _Trial:
    """One run of so many steps."""
    passed_on = {name: options.get(name) for name in PASSED_ON}
    grid = {"dt": dt, "t_end": count * dt, "burn_in": count // 2 * dt, "save_every": dt}
    run, design = resolve(model, {**passed_on, **grid, "scheme": "euler"}), Design({})
    texts = {"rate_": "invasion_rate()"}
    job = _Judged.build(run, design, (Statistic("rate_", INVASION, None),), texts)
    result = execute(job, run, design, run.attrs("analyze"), {}, None, None, progress)
    estimate: InvasionRate = {
        "value": float(result["rate_"]),
        "se": float(result["rate__se"]),
        "bias": float(result["rate__bias"]),
        "dt": job.passes[0].plan.dt,
        "t_end": run.t_end,
    }
    work = job.paths * sum(each.cost for each in job.passes)
    return _Trial(estimate, float(result["unsettled_"]), work)


def _forcing(survey: Survey, x: Floats) -> tuple[float, float]:
    """Roughly the period of the model's forcing, and the horizon that it needs.

    A stretch from T/2 to T is typical if the rates range over it as they do in the far
    future. The first such T stands for the period; the run must go well past the last
    that is not. With no forcing, the period is infinite and the horizon 0.
    """
    system, roles = replace(survey.system, times=(0.0,), weights=(1.0,)), survey.roles
    if not system.reads_time:
        return math.inf, 0.0
    seeded = np.where(roles.spreading, 1e-60, np.where(roles.host, 1.1 * x, x))
    slopes = system.slopes(np.repeat(seeded, len(FAR_TIMES), 0), FAR_TIMES)
    couplings = block(slopes.at_rest, roles.spreading).sum(2)
    noise = slopes.noise_size.sum((1, 2))[:, None]
    values = finite(np.concatenate([couplings, slopes.drift[:, roles.host], noise], 1))
    values = values[:, np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(0)]
    if not values.size:
        return math.inf, 0.0
    octave = int(np.searchsorted(FAR_TIMES, 2 * FAR_TIMES[0]))
    stretches = np.lib.stride_tricks.sliding_window_view(values, octave, axis=0)
    ranges = np.quantile(stretches, [0.1, 0.9], axis=2)
    future = np.quantile(values[-8 * octave :], [0.1, 0.9], axis=0)[:, None]
    typical = (np.abs(ranges - future) <= 0.35 * np.ptp(values, axis=0)).all((0, 2))
    ends = FAR_TIMES[octave - 1 :]
    if not typical.any():
        return math.inf, math.inf
    # A lone stretch that is not typical has only been sampled in step with the period.
    lasting = np.convolve(~typical, np.ones(octave // 2), "same") >= octave // 2
    period = float(ends[np.argmax(typical)])
    last = float(ends[lasting].max(initial=0))
    if not typical[0]:
        return period, max(
            _PERIODS * period if np.ptp(future, axis=0).any() else 0, 4 * last
        )
    # Pulses are too brief to show in the ranges, so go by the first of them.
    first = float(FAR_TIMES[np.argmax((values != values[0]).any(1))])
    return max(first, survey.rates.step * _STEPS_IN_A_PERIOD / 10), max(
        _PERIODS * first, 4 * last
    )
