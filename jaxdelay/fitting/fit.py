"""Maximum likelihood, with profile intervals."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Unpack

import numpy as np
import pandas as pd

from jaxdelay.arrays.types import Value
from jaxdelay.ensemble.measure import Control
from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.collapses import collapse
from jaxdelay.fitting.likelihood import MOST_PARTICLES
from jaxdelay.fitting.precision import rounding_doubt
from jaxdelay.fitting.problem import FILTER, Evaluation, Problem, build_problem
from jaxdelay.fitting.profiles import profile_all
from jaxdelay.fitting.report import fit_attrs, report
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.search import explore
from jaxdelay.fitting.space import Bounds
from jaxdelay.fitting.surface import (
    CHECKING,
    GAUGING,
    IMPOSSIBLE,
    REPORTING,
    Item,
    Label,
    Result,
    Surface,
    in_turn,
)
from jaxdelay.language.public import Model
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.workers.threads import Threads, local_workers

Task = Callable[[], Value]

_FIRST_PARTICLES = 500  # enough to rank points while the hill is being found
_TARGET_NOISE = 0.45
_WORK = 6e6  # the particle-steps of one run, at most
_STEPS_PER_ROW = 8  # what weighing and resampling at a row cost
_RUNS_TO_GAUGE = 16
_EXPLORING_SHARE = 0.4  # of the progress bar


def fit(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    free: Sequence[str],
    *,
    bounds: Bounds | None = None,
    t0: float | None = None,
    particles: int | None = None,
    starts: int = 4,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit parameters to data by maximum likelihood.

    Args:
        model: A model, a built-in name or a path. Its parameters, or `params`, are the
            start.
        data: A DataFrame indexed by time, as `read_data` returns.
        observe: By column: a state observed exactly, or normal(mean, sd),
            lognormal(median, sd_log), poisson(mean) or negbin(mean, size). change(C) is
            the growth of C since the previous row, change(C, 7) that over the last 7
            units of time, and change(C, since_last_value) that since the column's
            previous value.
        free: The parameters to fit, which may be arrays or their elements. A state's
            name frees its value at the start.
        bounds: (low, high) or (low, high, "log"), by name. Without bounds, a parameter
            that starts positive stays positive.
        t0: The time on the data's clock at which the model starts; 0 by default. The
            model's t is the time since then.
        particles: By default, enough to keep the filter's noise near 0.45, within a
            budget.
        starts: The number of searches.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial, dt, scheme, theta, max_delay, seed and
            precision. `params` may add names that only `observe` uses. A column's name
            in `history` takes that state's history from the rows up to t0.

    >>> truth = {"mu": 0.1, "lam": 0.1}
    >>> path = jd.simulate("hiv", params=truth, t_end=10, paths=1, save_every=0.02)
    >>> data = path[["S", "Ia", "Is"]].isel(path=0).to_dataframe()
    >>> observe = {"S": "S", "Ia": "Ia", "Is": "Is"}
    >>> result = jd.fit("hiv", data, observe, ["lam"], params={"mu": 0.1})
    >>> round(result.estimates["lam"], 2), result.method
    (0.1, 'transition likelihood')
    """
    problem = build_problem(model, data, observe, free, bounds, t0, options)
    if not problem.axes:
        raise JaxdelayError(
            "free must name at least one parameter; "
            "log_likelihood evaluates without fitting"
        )
    starts = whole("starts", starts, 1, 1000)
    if particles is not None:
        particles = whole("particles", particles, 2, MOST_PARTICLES)
        problem.with_particles(particles)  # refuses too many before any work is done
    with (
        progress_bar("fit", 1, progress) as advance,
        local_workers(_carry_out) as workers,
    ):
        first_particles = min(particles or _FIRST_PARTICLES, _FIRST_PARTICLES)
        problem = problem.with_particles(first_particles)
        surface = _surface(problem, workers)
        ends = explore(
            surface,
            starts,
            problem.run.seed,
            lambda share: advance(_EXPLORING_SHARE * share),
        )
        _require_possible(problem, surface, ends[0])
        if problem.method == FILTER:
            count = particles or _enough_particles(problem, _noise(surface, ends[0]))
            problem = problem.with_particles(count)
            surface = _surface(problem, workers)
            surface = surface._replace(noise=_noise(surface, ends[0]))
        peak, profiles = profile_all(
            surface, ends, lambda share: advance((1 - _EXPLORING_SHARE) * share)
        )
        labels = [(REPORTING, run) for run in range(_final_runs(surface.noise))]
        runs = surface.map(functools.partial(_evaluate, problem, peak.z), labels)
    return report(problem, peak, profiles, runs, fit_attrs(problem, observe, starts))


def _evaluate(problem: Problem, z: Floats, label: Label) -> Evaluation:
    stream = np.random.SeedSequence(problem.run.seed, spawn_key=label)
    words = stream.generate_state(2).astype(np.uint32)
    return problem.evaluate(problem.values_at(z), words)


def _carry_out(task: Task, control: Control) -> Value:
    return task()


def _surface(problem: Problem, workers: Threads[Task, Value]) -> Surface:
    """The problem's log-likelihood. A filter's noise is put at 1 until it is gauged."""

    def value(z: Floats, label: Label) -> float:
        if workers.control.stopped.is_set():
            raise CancelledError
        terms = np.asarray(_evaluate(problem, z, label).terms, float)
        return float(np.where(terms > IMPOSSIBLE, terms, IMPOSSIBLE).sum())

    def in_threads(
        function: Callable[[Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        futures = [workers.submit(functools.partial(function, item)) for item in items]
        return [future.result() for future in futures]

    origin = np.array([axis.origin for axis in problem.axes])
    if problem.method == FILTER:
        return Surface(value, in_threads, origin, noise=1.0)
    coarse = problem.plan.precision == "float32"
    # It is too quick to gain from threads.
    return Surface(value, in_turn, origin, coarse=coarse)


def _require_possible(problem: Problem, surface: Surface, best: Floats) -> None:
    if surface.value(best, (CHECKING,)) > IMPOSSIBLE:
        return
    reason = rounding_doubt(problem, [problem.values_at(best)])
    reason = reason or collapse(problem, _evaluate(problem, best, (CHECKING,)))
    raise JaxdelayError(
        "no parameters near the start give the data a likelihood: "
        + (reason or "the model is vastly far from them. Check the units and the start")
    )


def _noise(surface: Surface, z: Floats) -> float:
    """The standard deviation of one run, within the range that the search suits."""
    values = surface.batch([z] * _RUNS_TO_GAUGE, GAUGING)
    return float(np.clip(np.std(values, ddof=1), 0.05, 10))


def _enough_particles(problem: Problem, noise: float) -> int:
    """In a few sizes, so that repeated fits share their kernels."""
    cost = problem.run.steps + _STEPS_PER_ROW * len(problem.rows.times)
    affordable = _WORK / cost / _FIRST_PARTICLES
    wanted = (noise / _TARGET_NOISE) ** 2
    factor = max(min(wanted, affordable), 2)
    return _FIRST_PARTICLES << round(math.log2(factor))


def _final_runs(noise: float) -> int:
    """Enough for a standard error of a tenth or two in the reported likelihood."""
    if not noise:
        return 1
    return 32 if noise > 0.7 else 16
