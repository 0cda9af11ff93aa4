"""Maximum likelihood, with profile intervals."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxdelay.core.model import Model
from jaxdelay.ensemble.workers import Workers, local_workers
from jaxdelay.errors import JaxdelayError, warn, whole
from jaxdelay.fitting import profiles
from jaxdelay.fitting.likelihood import collapses
from jaxdelay.fitting.particles import predictive_quantiles
from jaxdelay.fitting.problem import FILTER, TRANSITION, Problem, build_problem
from jaxdelay.fitting.profiles import Point, Profile
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.search import REACH, Peak, Surface, best_peak, explore, pooled
from jaxdelay.fitting.space import Axis
from jaxdelay.options import Options
from jaxdelay.progress import Advance, progress_bar

_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_FIRST_PARTICLES = 500
_TARGET_NOISE = 0.45
_WORK = 6e6  # the particle-steps of one run, at most, counting a row as eight steps
_IMPOSSIBLE = (
    -1e12
)  # for each row, so that a search still prefers fewer impossible rows


def fit(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    free: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    t0: float | None = None,
    particles: int | None = None,
    starts: int = 4,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit parameters to data by maximum likelihood.

    Args:
        model: A model, a built-in name or a path. Its parameters, or `params`, are the start.
        data: A DataFrame indexed by time, as `read_data` returns.
        observe: By column: a state observed exactly, or normal(mean, sd), lognormal(median, sd_log),
            poisson(mean) or negbin(mean, size). change(C) is the growth of C since the previous row.
        free: The parameters to fit. A state's name frees its value at the start.
        bounds: (low, high) by name. Without bounds, a parameter that starts positive stays positive.
        t0: The time on the data's clock at which the model starts; 0 by default.
        particles: By default, enough to keep the filter's noise near 0.45, within a budget.
        starts: The number of searches.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.
        **options: params, history, initial, dt, scheme, theta, max_delay, seed and precision. `params`
            may add names that only `observe` uses. A column's name in `history` takes that state's
            history from the rows up to t0.

    >>> path = jd.simulate("hiv", params={"mu": 0.1, "lam": 0.1}, t_end=10, paths=1, save_every=0.02)
    >>> data = path[["S", "Ia", "Is"]].isel(path=0).to_dataframe()
    >>> result = jd.fit("hiv", data, {"S": "S", "Ia": "Ia", "Is": "Is"}, ["lam"], params={"mu": 0.1})
    >>> round(result.estimates["lam"], 2), result.method
    (0.1, 'transition likelihood')
    """
    problem = build_problem(model, data, observe, free, bounds, t0, options)
    if not problem.axes:
        raise JaxdelayError(
            "free must name at least one parameter; log_likelihood evaluates without fitting"
        )
    starts, fixed = (
        whole("starts", starts, 1, 1000),
        None if particles is None else whole("particles", particles, 2, 2**30),
    )
    problem.with_particles(fixed or 1)
    with (
        progress_bar("fit", 1, progress) as advance,
        local_workers(lambda task, _: task()) as workers,
    ):
        rough = problem.with_particles(min(fixed or _FIRST_PARTICLES, _FIRST_PARTICLES))
        surface = _surface(rough, workers)._replace(
            noise=float(problem.method == FILTER)
        )
        ends = explore(
            surface, starts, problem.run.seed, lambda share: advance(0.3 * share)
        )
        z = ends[0]
        if surface.value(z, (5,)) <= _IMPOSSIBLE:
            reason = collapses(
                rough, rough.evaluate(_values(problem, z), _words(problem, (5,)))
            )
            raise JaxdelayError(
                f"no parameters near the start give the data a likelihood: {'; '.join(reason)}"
            )
        if problem.method == FILTER:
            problem = problem.with_particles(
                fixed or _enough(problem, _noise(surface, z))
            )
            surface = _surface(problem, workers)
            surface = surface._replace(noise=_noise(surface, z))
        peak, found = _profile(surface, ends, advance)
        labels = [
            (6, index)
            for index in range(
                32 if surface.noise > 0.7 else 16 if surface.noise else 1
            )
        ]
        runs = surface.map(
            lambda label: problem.evaluate(
                _values(problem, peak.z), _words(problem, label)
            ),
            labels,
        )
    limits = {
        axis.name: [v if math.isfinite(v) else None for v in axis[2:]]
        for axis in problem.axes
    }
    attrs = problem.run.attrs(
        "fit", observe=dict(observe), bounds=limits, t0=problem.t0, starts=starts
    )
    return _result(
        problem,
        peak,
        found,
        runs,
        {k: v for k, v in attrs.items() if k not in ("paths", "save_every", "burn_in")},
    )


def _values(problem: Problem, z: np.ndarray) -> dict[str, float]:
    pairs = zip(problem.axes, z, strict=True)
    return {
        a.name: a.value(min(max(float(own), a.origin - REACH), a.origin + REACH))
        for a, own in pairs
    }


def _words(problem: Problem, label: tuple[int, ...]) -> np.ndarray:
    return np.random.SeedSequence(problem.run.seed, spawn_key=label).generate_state(2)


def _surface(problem: Problem, workers: Workers) -> Surface:
    def value(z: np.ndarray, label: tuple[int, ...]) -> float:
        if workers.control.stopped.is_set():
            raise CancelledError
        terms = np.asarray(
            problem.evaluate(_values(problem, z), _words(problem, label)).terms, float
        )
        return float(np.where(terms > _IMPOSSIBLE, terms, _IMPOSSIBLE).sum())

    def each(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if problem.method != FILTER:  # too quick to gain from threads
            return [function(item) for item in items]
        futures = [workers.submit(functools.partial(function, item)) for item in items]
        return [future.result() for future in futures]

    return Surface(value, each, np.array([axis.origin for axis in problem.axes]))


def _noise(surface: Surface, z: np.ndarray) -> float:
    return float(np.clip(np.std(surface.batch([z] * 16, 7), ddof=1), 0.05, 10))


def _enough(problem: Problem, noise: float) -> int:
    """In a few sizes, so that repeated fits share their kernels."""
    most = _WORK / (problem.run.steps + 8 * len(problem.rows.times))
    wanted = min(max((noise / _TARGET_NOISE) ** 2, 2), max(most / _FIRST_PARTICLES, 2))
    return _FIRST_PARTICLES * 2 ** round(math.log2(wanted))


def _profile(
    surface: Surface, ends: list[np.ndarray], advance: Advance
) -> tuple[Peak, list[Profile]]:
    """Climb to the top and profile it. If a profile finds higher ground, begin again from there."""
    size = len(surface.origin)
    walks = [(index, side) for index in range(size) for side in (-1, 1)]
    for attempt in range(2 if surface.noise else 4):
        peak, top = best_peak(surface, ends, attempt)
        advance(0.2 * (not attempt))

        def one(
            walk: tuple[int, int],
            peak: Peak = peak,
            top: float = top,
            attempt: int = attempt,
        ) -> list[Point]:
            points = profiles.walk(surface, peak, top, *walk, attempt)
            advance(0.5 / len(walks) * (not attempt))
            return points

        sides = surface.map(one, walks)
        best = max(
            (point for side in sides for point in side), key=lambda point: point.value
        )
        bettered = best.value > top + (
            0.3 + 2 * surface.noise if surface.noise else 0.02
        )
        if not bettered:
            break
        ends = [best.z]
    joined = [
        [*sides[2 * index], Point(peak.z, top), *sides[2 * index + 1]]
        for index in range(size)
    ]
    found = [
        profiles.interval(points, index, surface.noise)
        for index, points in enumerate(joined)
    ]
    return peak._replace(converged=peak.converged and not bettered), found


def _identification(axis: Axis, profile: Profile) -> str | None:
    """An interval that reaches 0 is an answer, as for a faint noise. Any other open side is a warning."""
    sides = [
        side
        for side, end in (("below", profile.low), ("above", profile.high))
        if math.isinf(end)
    ]
    if not sides or (sides == ["below"] and axis.low == 0):
        return None
    if len(sides) == 2:
        return (
            f"the data cannot identify {axis.name}: its profile is flat. "
            "Fix it, or a parameter that it trades off with"
        )
    return f"the data cannot identify {axis.name} from {sides[0]}: its interval is open on that side, up to its bound"


def _result(
    problem: Problem,
    peak: Peak,
    found: list[Profile],
    runs: list[Any],
    attrs: dict[str, Any],
) -> Fit:
    totals = np.array([np.asarray(run.terms, float).sum() for run in runs])
    value = pooled(totals)
    filtered, pairs = (
        problem.method == FILTER,
        list(zip(problem.axes, found, strict=True)),
    )
    typical = runs[int(np.argsort(totals)[len(runs) // 2])]
    doubts = [
        *collapses(problem, typical),
        *filter(None, (_identification(*pair) for pair in pairs)),
    ]
    if not peak.converged:
        doubts.append(
            "the search did not settle. Start again from these estimates, or use more starts or particles"
        )
    for message in doubts:
        warn(message)
    spread = float(np.std(totals)) if np.isfinite(value) else 0.0
    rough = [
        f"one run of the filter varies by {spread:.1f}, so the intervals are rough; more particles sharpen them"
    ]
    rough = rough if spread > 0.75 else []
    if problem.method == TRANSITION:
        bands = [
            mean + ndtri(_LEVELS)[:, None] * np.sqrt(v)
            for mean, v in zip(*map(np.asarray, typical[1:]), strict=True)
        ]
    else:
        bands = predictive_quantiles(problem.observations, typical, _LEVELS)
    return Fit(
        estimates=_values(problem, peak.z),
        intervals={
            a.name: (
                a.low if math.isinf(f.low) else a.value(f.low),
                a.high if math.isinf(f.high) else a.value(f.high),
            )
            for a, f in pairs
        },
        log_likelihood=value,
        log_likelihood_se=float(
            np.std(np.exp(totals - value), ddof=1) / len(runs) ** 0.5
        )
        if filtered
        else 0.0,
        aic=2 * len(pairs) - 2 * value,
        converged=bool(peak.converged),
        method=problem.method,
        particles=problem.kernel.particles if filtered else None,
        effective_sample_size=float(np.asarray(typical.effective).min())
        if filtered
        else None,
        largest_shift=problem.rows.shift,
        profiles={
            a.name: {
                "value": [a.value(point.z[index]) for point in f.points],
                "log_likelihood": [point.value for point in f.points],
                "level": f.level,
            }
            for index, (a, f) in enumerate(pairs)
        },
        predictions={
            str(one.column): {
                "time": problem.rows.times.tolist(),
                "observed": y.tolist(),
                "quantiles": band.tolist(),
            }
            for one, y, band in zip(
                problem.observations, problem.rows.values.T, bands, strict=True
            )
        },
        notes=[*problem.notes, *rough, *doubts],
        attrs=attrs,
    )
