"""The invasion rate as a statistic of a sweep."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Values
from jaxdelay.core.uses import names
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion import setting, steps
from jaxdelay.ensemble.invasion.form import Form
from jaxdelay.ensemble.invasion.growth import RATE, TREND, Renormalising, Stepper
from jaxdelay.ensemble.invasion.linearised import linearise
from jaxdelay.ensemble.invasion.setting import Settings, Table
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes, measure, rehearse
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import INVASION, Measured, Statistic
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.model.definition import Definition
from jaxdelay.model.mean_field import mean_field, why_no_mean_field
from jaxdelay.run.probes import typical_level
from jaxdelay.run.resolve import MAX_STEPS, Run
from jaxdelay.run.timing import window_error
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import (
    NEUTRAL,
    DiseaseFree,
    Roles,
    averaged,
    disease_free,
)
from jaxdelay.steady.scales import FAR_TIMES, is_forced, typical_sizes
from jaxdelay.steady.system import System

# Steps between renormalisations: long enough to cost little, short enough that the
# perturbation cannot overflow and the window is smooth. Few choices mean few kernels.
_STRIDES = (256, 32, 4)
_STOPS_IN_A_WINDOW = 48
# A transient that fades as 1/t leaves about three times its trend.
_BIAS_PER_TREND = 4


def drawn_in_the_dynamics(model: Definition) -> str | None:
    """The name of a drawn parameter that matters after the start, if there is one."""
    eq = model.equations
    used = names(eq.expand(eq.structure.coefficients), "p")
    return next((draw.name for draw in eq.supplies.draws if draw.number in used), None)


def why_no_invasion_rate(model: Definition, points: Table | None = None) -> str | None:
    """The infected states must stay at zero once they are there, at some point."""
    if not model.infected:
        return (
            "the model names no infected states. "
            'Add, at the top of the file: infected = ["I"]'
        )
    if draw := drawn_in_the_dynamics(model):
        return (
            f"each path has its own {draw}, and so a rate of its own. "
            "Set it to a number, or sweep over it"
        )
    system = System.of(model.equations, {**model.parameters, **(points or {})})
    scale, roles = (
        typical_sizes(system, system.start()),
        Roles.of(system, model.infected),
    )
    count = max(len(FAR_TIMES) // len(scale), 32) if system.reads_time else 32
    leaves = setting.leaves_zero(system, scale, roles, count)
    if not leaves.any(1).all():
        return None
    unlisted = [name for name in model.equations.renewed if name not in model.infected]
    hint = (
        f". If {unlisted[0]} counts infections, list it as infected" if unlisted else ""
    )
    return (
        f"{model.states[np.argmax(leaves[0])]} does not stay at zero without "
        f"infection, so there is no disease-free process{hint}"
    )


class Survey(NamedTuple):
    """The disease-free process at the probes of a design."""

    system: System
    roles: Roles
    forced_host: bool
    host_moves: bool
    slows: bool
    rates: steps.Rates

    @classmethod
    def of(cls, model: Definition, probes: Table, begin: float, end: float) -> "Survey":
        system = System.of(model.equations, {**model.parameters, **probes})
        roles = Roles.of(system, model.infected)
        scale = typical_sizes(system, system.start())
        forced = is_forced(system, scale, roles.host, roles.infected)
        system = averaged(system, begin, end) if forced else system
        free = disease_free(system, roles)
        moves = forced or not free.rests.all() or bool(system.eq.events)
        slows = steps.noise_outgrows(system, roles, free)
        rates = steps.rates_of(system, roles, free, moves, end)
        return cls(system, roles, forced, moves, slows, rates)

    def is_constant(self, free: DiseaseFree) -> bool:
        """Whether the linearised equations have no noise, and constant coefficients."""
        system, roles = self.system, self.roles
        nothing = np.zeros_like(roles.host)
        if self.host_moves or is_forced(system, free.scale, roles.spreading, nothing):
            return False
        above = boundary.from_above(system, free.x, roles.spreading)
        counted = ~boundary.rarity(system, free.x, roles.spreading).root_noise
        counted &= steps.noise_on(system, roles.spreading)
        slopes = above.slopes.noise_size[counted][:, roles.spreading]
        host_noise = system.flows(free.x).noise[:, steps.noise_on(system, roles.host)]
        is_faint = np.all(slopes**2 <= NEUTRAL * self.rates.infected)
        return bool(is_faint and not host_noise.any() and above.linear.all())


def surveyed(run: Run, design: Design, wanted: str) -> tuple[Run, Survey]:
    """The run as plain equations in scalars, and its disease-free process."""
    if reason := why_no_mean_field(run.model):
        raise JaxdelayError(f"no {wanted}: {reason}")
    run = replace(run, model=mean_field(run.model))
    probes, run = distinct(design.probe()), run.written_out(f"the {wanted}")
    if reason := why_no_invasion_rate(run.model, probes):
        raise JaxdelayError(f"no {wanted}: {reason}")
    run = replace(run, scheme="euler", burn=run.burn or run.steps // 2)
    return run, Survey.of(run.model, probes, run.time(run.burn), run.t_end)


class Estimate(NamedTuple):
    """Over the points."""

    value: Floats
    sd: Floats
    se: Floats
    step_bias: Floats  # a bound, as is the next
    unsettled: Floats  # what the rate may yet move by


@dataclass(frozen=True)
class Invasion:
    name: str
    form: Form
    settings: Settings
    rates: steps.Rates
    coarse: Pass
    fine: Pass
    split: int  # the coarse pass takes so many steps for one of the run
    window_error: float  # the share by which they cut any window in t

    @classmethod
    def of(cls, run: Run, design: Design, name: str, method: Method) -> "Invasion":
        """Without a burn_in, the first half of the run is left out."""
        run, survey = surveyed(run, design, "invasion rate")
        probes = distinct(design.probe())
        split = math.ceil(run.dt / survey.rates.step - 1e-9)
        if 2 * split * run.steps > MAX_STEPS:
            raise JaxdelayError(
                f"an unbiased invasion rate needs dt = {run.dt / split:.3g} here; "
                "shorten t_end"
            )
        wrt = method.wrt
        settings = Settings.of(survey.system.take([0]), survey.roles, probes, wrt)
        form = _form(run.model, survey, settings.at(probes), wrt)
        warn_of_root_noise(form.eq.states, form.eq.noises, form.settings)

        level = typical_level(run.model.equations, run.model.parameters)
        cut = window_error(run.finer(split), probes, level)

        added = dict.fromkeys(form.settings, 0.0) | {setting.END: run.t_end}
        parameters = {**run.model.parameters, **added}
        model = replace(run.model, parameters=parameters, equations=linearise(form))
        run = replace(run, model=model).finer(split)
        stepper = Stepper(form, survey.host_moves, run.dt)
        coarse, fine = (
            _pass(run, factor, design, stepper, method) for factor in (1, 2)
        )
        return cls(name, form, settings, survey.rates, coarse, fine, split, cut)

    @property
    def known_bias(self) -> float:
        """Extrapolation can triple what the steps do to a window."""
        from_windows = (
            3 * self.window_error * max(self.rates.growth, self.rates.infected)
        )
        return self.rates.bias(self.coarse.plan.dt) + from_windows

    def _key(self, part: str) -> str:
        return f"{part} of {self.name}"

    def rehearse(self, lanes: Lanes) -> None:
        lanes = self._with_settings(lanes, self.settings.at(lanes.points))
        rehearse(self.coarse, lanes)
        rehearse(self.fine, lanes)

    def _with_settings(self, lanes: Lanes, table: Values) -> Lanes:
        zero = np.zeros(lanes.point_count)
        used = [name for name in self.form.settings if name != setting.END]
        settings = {name: table.get(name, zero) for name in used}
        return lanes._replace(points=lanes.points | settings)

    def measure(self, lanes: Lanes, control: Control) -> Measured:
        """Each path's rate, and what `estimate` needs to judge their mean."""
        table = self.settings.at(lanes.points)
        zero = np.zeros(lanes.point_count)
        lanes = self._with_settings(lanes, table)
        coarse = measure(self.coarse, lanes, control)
        fine = measure(self.fine, lanes, control)

        def on_every_path(by_point: Floats) -> Floats:
            return np.broadcast_to(by_point[:, None], fine.diverged.shape)

        limit = on_every_path(self._limit(table, zero))
        values = {
            self.name: 2 * fine.values[RATE] - coarse.values[RATE],
            self._key(TREND): 2 * fine.values[TREND] - coarse.values[TREND],
            self._key("gap"): fine.values[RATE] - coarse.values[RATE],
            self._key("sign"): np.sign(limit),
            self._key("relaxation"): on_every_path(table.get(setting.RELAXATION, zero)),
        }
        slopes = {}
        if self.form.wrt:
            slope = 2 * fine.slopes[RATE] - coarse.slopes[RATE]
            slopes[self.name] = np.where(limit == 0, slope, np.nan)
        diverged = (coarse.diverged | fine.diverged) & (limit == 0)
        return Measured(values, slopes, np.zeros_like(diverged), diverged)

    def rates_of_paths(
        self, lanes: Lanes, control: Control
    ) -> tuple[Floats, Floats, Floats]:
        """Each path's rate, perhaps infinite; its trend; and whether it diverged."""
        measured = self.measure(lanes, control)
        sign, trend = (measured.values[self._key(part)] for part in ("sign", TREND))
        rates = np.where(sign == 0, measured.values[self.name], sign * np.inf)
        return rates.astype(float), trend, measured.diverged

    def _limit(self, table: Table, zero: Floats) -> Floats:
        """For each point: the rate if it is infinite, NaN if it is undecided, or 0."""
        limit = table.get(setting.LIMIT, zero)
        scales = map(setting.scale_of, self.form.host)
        # A point unlike every probe may need what the equations were written without.
        for name in table.keys() - {*self.form.settings, *_FOR_THE_HOST, *scales}:
            limit = np.where((table[name] != 0) & (limit == 0), np.nan, limit)
        return limit

    def estimate(self, moments: Moments, noisy: bool) -> Estimate:
        def beyond_noise(part: str) -> Floats:
            se = np.nan_to_num(moments.se(self._key(part), noisy), nan=np.inf)
            result: Floats = np.maximum(
                np.abs(moments.mean[self._key(part)]) - 4 * se, 0
            )
            return result

        step = self.coarse.plan.dt
        half_window = (self.coarse.steps - self.coarse.burn) * step / 2
        # A host that relaxes more slowly than the window will go on drifting.
        relaxed = moments.mean[self._key("relaxation")] * half_window
        still_to_come = 1 / np.clip(np.where(relaxed > 0, relaxed, 1), 0, 1)
        fastest = max(self.rates.infected, self.rates.host)
        simulated = Estimate(
            value=moments.mean[self.name],
            sd=moments.sd(self.name, noisy),
            se=moments.se(self.name, noisy),
            step_bias=self.known_bias + beyond_noise("gap") * step * fastest,
            unsettled=beyond_noise(TREND) * _BIAS_PER_TREND * still_to_come,
        )
        sign = moments.mean[self._key("sign")]
        known = Estimate(sign * np.inf, *[0 * sign] * 4)
        pairs = zip(simulated, known, strict=True)
        return Estimate(*(np.where(sign == 0, *pair) for pair in pairs))

    def doubts(self, chunk: Columns) -> dict[str, int]:
        """Warnings, each with the number of points concerned."""
        value, se, bias = (chunk[self.name + end] for end in ("", "_se", "_bias"))
        allowed = (
            0.02 * np.abs(value) + 3 * np.nan_to_num(se) + 1e-3 * self.rates.growth
        )
        unsettled = bias > allowed + self.known_bias
        return {
            f"{UNSETTLED} (see {self.name}_bias). Use a longer t_end": int(
                unsettled.sum()
            ),
            f"the invasion rate is infinite: {INFINITE}": int(np.isinf(value).sum()),
            f"the invasion rate is undecided, and NaN: {UNDECIDED}": int(
                np.sum(np.isnan(value) & (chunk["diverged"] == 0))
            ),
        }


UNSETTLED = "the invasion rate has not settled"
INFINITE = "a term such as I^0.9 or (I > 0) outweighs every linear one near 0"
UNDECIDED = (
    "infection arises there from nothing, or terms with no slope at 0 pull both ways"
)
_FOR_THE_HOST = (setting.LIMIT, setting.IMPORTED, setting.RELAXATION)


def warn_of_root_noise(
    states: tuple[str, ...], noises: tuple[str, ...], settings: tuple[str, ...]
) -> None:
    for state in states:
        if any(setting.omitted(noise, state) in settings for noise in noises):
            warn(
                f"d{state} has noise like sqrt({state}), with no linearisation; "
                "the invasion rate omits it"
            )


def distinct(probes: Table) -> Table:
    rows = (
        np.unique(np.array(list(probes.values())).T, axis=0)
        if probes
        else np.zeros((0, 0))
    )
    return dict(zip(probes, rows.T, strict=True))


def _form(
    model: Definition, survey: Survey, table: Table, wrt: tuple[str, ...]
) -> Form:
    states = np.array(model.states)
    host = tuple(states[survey.roles.host].tolist())
    scales = {setting.scale_of(state) for state in host}
    always = {setting.END, setting.RESTS, *map(setting.start_of, host)}
    used = always | (table.keys() - scales - {*_FOR_THE_HOST})
    used |= scales if survey.slows else set()
    spreading = tuple(states[survey.roles.spreading].tolist())
    return Form(
        model.equations, spreading, host, tuple(sorted(used)), wrt, survey.slows
    )


def _pass(
    run: Run, factor: int, design: Design, stepper: Stepper, method: Method
) -> Pass:
    """The run at its step over `factor`, on the noise of the run at half its step."""
    statistics = (Statistic(RATE, INVASION, None),)
    method = replace(method, recorder=Renormalising(stepper.form), refine=2 // factor)
    result = Pass.of(run.finer(factor), statistics, design.spread(), method=method)
    window = run.steps - run.burn
    stride = next(
        (s for s in _STRIDES if window >= _STOPS_IN_A_WINDOW * s), _STRIDES[-1]
    )
    plan = replace(result.plan, stepper=stepper)
    return replace(result, plan=plan, stride=stride * factor)
