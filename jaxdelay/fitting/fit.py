"""Maximum likelihood, with profile intervals."""

import functools
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxdelay.errors import JaxdelayError, whole
from jaxdelay.files import PathLike
from jaxdelay.fitting import evaluating, iterated, search, survey
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.evaluating import FIRST_PARTICLES, gauged, surface_of
from jaxdelay.fitting.likelihood import MOST_PARTICLES
from jaxdelay.fitting.problem import FILTER, Problem
from jaxdelay.fitting.profiles import Profile, profile_all
from jaxdelay.fitting.report import report
from jaxdelay.fitting.result import Fit, remember
from jaxdelay.fitting.setting import Setting, crew_for
from jaxdelay.fitting.space import Bounds
from jaxdelay.fitting.surface import CHECKING, IMPOSSIBLE, REPORTING, Peak, Surface
from jaxdelay.fitting.thresholds import estimate_thresholds
from jaxdelay.language.public import Model
from jaxdelay.options import Options
from jaxdelay.progress import Advance, progress_bar
from jaxdelay.run.resolve import as_definition
from jaxdelay.workers.crew import Crew

_TARGET_NOISE = 0.45
_FEWEST_PARTICLES = 1000
_EXPLORING_SHARE, _PROFILING_SHARE = 0.3, 0.65  # of the progress bar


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
    store: PathLike | None = None,
    cluster: object = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit parameters to data by maximum likelihood.

    Args:
        model: A model, a built-in name or a path. Its parameters, or `params`, are the
            start.
        data: A DataFrame indexed by time, as `read_data` returns.
        observe: By column: a state observed exactly, or normal(mean, sd),
            lognormal(median, sd_log), poisson(mean), negbin(mean, size),
            binomial(n, p), betabinomial(n, p, size) or rounded_normal(mean, sd). A law
            of counts takes zero=p for extra zeros. A law may read other columns, and a
            key may have an index, as in cases[a]. change(C) is the growth of C since
            the previous row, change(C, 7) that over the last 7 units of time, and
            change(C, since_last_value) that since the column's previous value.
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
        store: A folder that keeps the work as it is done. The same call resumes there.
        cluster: A Dask client, cluster or scheduler address, to do that work.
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
    setting = Setting(as_definition(model), data, observe, free, bounds, t0, options)
    problem = setting.problem()
    if not problem.axes:
        raise JaxdelayError(
            "free must name at least one parameter; "
            "log_likelihood evaluates without fitting"
        )
    starts = whole("starts", starts, 1, 1000)
    if particles is not None:
        particles = whole("particles", particles, 2, MOST_PARTICLES)
        problem.with_particles(particles)  # refuses too many before any work is done
    setting = setting.kept(problem)
    attrs = setting.attrs("fit", problem, starts=starts)
    with (
        crew_for(problem, attrs, store, cluster, particles=particles) as crew,
        progress_bar("fit", 1, progress) as advance,
    ):
        problem, ends = find_hills(
            problem, starts, particles, crew, lambda s: advance(_EXPLORING_SHARE * s)
        )
        if problem.method == FILTER and particles is None:
            noise = gauged(surface_of(problem, crew), ends[0]).noise
            particles = evaluating.enough_particles(
                problem, noise, _TARGET_NOISE, _FEWEST_PARTICLES
            )
        problem = problem.with_particles(particles or 1)
        surface = gauged(surface_of(problem, crew), ends[0])
        noise = surface.noise
        surface, peak, profiles = _profile(
            surface, ends, lambda share: advance(_PROFILING_SHARE * share)
        )
        labels = [(REPORTING, run) for run in range(_final_runs(noise))]
        runs = crew.here(
            functools.partial(evaluating.evaluate, problem, peak.z), labels
        )
        result = report(problem, peak, profiles, runs, attrs)
        thresholds = estimate_thresholds(
            problem, peak.z, result.intervals, lambda: (surface, peak)
        )
        advance(1 - _EXPLORING_SHARE - _PROFILING_SHARE)
    return remember(result, _setting=setting, thresholds=thresholds)


def find_hills(
    problem: Problem, starts: int, particles: int | None, crew: Crew, advance: Advance
) -> tuple[Problem, list[Floats]]:
    """The problem with the particles that searched, and its high points, best first."""
    seed = problem.run.seed
    if iterated.suits(problem):
        problem = problem.with_particles(
            min(particles or MOST_PARTICLES, iterated.PARTICLES)
        )
        surface = surface_of(problem, crew)
        points = search.scattered(surface.origin, starts, np.random.default_rng(seed))
        ends = iterated.iterate(
            problem, points, particles, crew, lambda ends: advance(1 / iterated.PASSES)
        )
        ends = search.shortlist(surface, ends)
        # Where no particle explains a row, resampling gives the parameters no lead.
        if surface.value(ends[0], (CHECKING,)) > IMPOSSIBLE:
            return problem, ends
    problem = problem.with_particles(min(particles or MOST_PARTICLES, FIRST_PARTICLES))
    surface = surface_of(problem, crew)
    ends = search.explore(surface, starts, seed, advance)
    evaluating.require_possible(problem, surface, ends[0])
    return problem, ends


def _profile(
    surface: Surface, ends: list[Floats], advance: Advance
) -> tuple[Surface, Peak, list[Profile]]:
    """With the surface that was profiled, which may be a surrogate."""
    if survey.suits(surface):
        smooth, top = survey.survey(surface, ends[0], advance)
        if smooth:
            return smooth, *profile_all(smooth, [top], lambda _: None)
        # The filter may be far noisier where the search ended than at the top.
        ends = search.shortlist(surface, [top, *ends])
        surface = gauged(surface, ends[0])
    return surface, *profile_all(surface, ends, advance)


def _final_runs(noise: float) -> int:
    """Enough for a standard error of a tenth or two in the reported likelihood."""
    if not noise:
        return 1
    return 32 if noise > 0.7 else 16
