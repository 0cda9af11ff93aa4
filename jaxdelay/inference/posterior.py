"""Bayesian posteriors."""

import functools
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxdelay.arrays.host import host, on_host
from jaxdelay.engines import FUSED, XLA, current_engine, refusal
from jaxdelay.errors import JaxdelayError, warn, whole
from jaxdelay.files import PathLike
from jaxdelay.fitting import datasets, evaluating, inputs, search
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.evaluating import FIRST_PARTICLES, gauged, surface_of
from jaxdelay.fitting.likelihood import MOST_PARTICLES
from jaxdelay.fitting.observations import dependence
from jaxdelay.fitting.precision import rounding_doubt
from jaxdelay.fitting.problem import FILTER, Problem
from jaxdelay.fitting.setting import Setting, crew_for
from jaxdelay.fitting.space import Bounds
from jaxdelay.fitting.surface import (
    CHECKING,
    IMPOSSIBLE,
    SAMPLING,
    Label,
    Peak,
    Surface,
)
from jaxdelay.fitting.thresholds import Threshold
from jaxdelay.inference import diagnostics
from jaxdelay.inference.chains import Sampled, run_chains, warm_up_for
from jaxdelay.inference.priors import Priors, read_priors, supports
from jaxdelay.inference.samplers import Metropolis, Nuts, Shape, Target
from jaxdelay.language.public import Model
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run.guards import why_not_differentiable
from jaxdelay.run.resolve import Attrs, as_definition
from jaxdelay.workers.crew import Crew, Shipped

NUTS, METROPOLIS = "NUTS", "Metropolis-Hastings"
PARTICLE_METROPOLIS = "particle marginal Metropolis-Hastings"

_TARGET_NOISE = 0.8  # at the mode; away from it there is more
_FEWEST_PARTICLES = 125
_STICKY_NOISE = 2.0
_DISPERSION = 2  # of the starts, in standard deviations
_SEARCHING_SHARE = 0.1  # of the progress bar
_MOST_DRAWS = 10**7


def posterior(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    priors: Mapping[str, str],
    *,
    draws: int = 1000,
    chains: int = 4,
    bounds: Bounds | None = None,
    t0: float | None = None,
    particles: int | None = None,
    starts: int = 2,
    progress: bool | None = None,
    store: PathLike | None = None,
    cluster: object = None,
    **options: Unpack[Options],
) -> xr.DataTree:
    """Draw from the posterior of some parameters. The chains tune themselves.

    Args:
        priors: By free parameter, array, element or starting state: normal(mean, sd),
            halfnormal(sd), lognormal(median, sd_log), gamma(shape, scale), beta(a, b)
            or uniform(a, b).
        draws: How many each chain keeps, after its warm-up.
        chains: Their number.
        bounds: (low, high) by name, to cut a prior short.
        particles: By default, enough to keep the filter's noise near 0.8, within a
            budget.
        starts: The number of searches for the mode, around which the chains start.

    The other arguments are those of `fit`.

    Returns:
        A tree that ArviZ reads. `posterior` has the parameters and thresholds, with the
        dimensions (chain, draw). `summary` has their means, medians, 95% intervals,
        `r_hat`, `ess_bulk` and `ess_tail`. Poor ones draw a warning.

    >>> data = pd.DataFrame({"y": [0.9, 1.3, 1.1, 0.7]}, index=[1.0, 2.0, 3.0, 4.0])
    >>> model = jd.Model(history={"x": 1}, drift=lambda t, x, past, p: {"x": 0})
    >>> observe, priors = {"y": "normal(x, 0.2)"}, {"x": "normal(0, 10)"}
    >>> post = jd.posterior(model, data, observe, priors, dt=1, draws=500, chains=2)
    >>> round(float(post["posterior"]["x"].mean()), 1)
    1.0
    """
    given = read_priors(priors)
    draws = whole("draws", draws, 8, _MOST_DRAWS)
    chains, starts = whole("chains", chains, 1, 1000), whole("starts", starts, 1, 1000)
    limits = supports(given, bounds)
    setting = Setting(
        as_definition(model), data, observe, list(given), limits, t0, options
    )
    problem = setting.problem()
    if particles is not None:
        particles = whole("particles", particles, 2, MOST_PARTICLES)
        problem.with_particles(particles)  # refuses too many before any work is done
    method = _method(problem)
    if method == NUTS and options.get("engine") == FUSED:
        raise refusal("NUTS takes its gradients on XLA")
    density = Priors.along(problem.axes, given)
    setting = setting.kept(problem)
    attrs = setting.attrs("posterior", problem, priors=dict(priors), starts=starts)
    attrs |= {"method": problem.method, "sampler": method, "chains": chains}
    warm_up = warm_up_for(draws)
    with (
        crew_for(problem, attrs, store, cluster, particles=particles) as crew,
        progress_bar("posterior", 1, progress) as advance,
    ):
        problem = problem.with_particles(
            min(particles or MOST_PARTICLES, FIRST_PARTICLES)
        )
        surface = _surface(problem, density, crew)
        seed = problem.run.seed
        ends = search.explore(
            surface, starts, seed, lambda s: advance(_SEARCHING_SHARE * s)
        )
        evaluating.require_possible(problem, surface, ends[0])
        surface = gauged(surface, ends[0])
        peak, _ = search.best_peak(surface, ends, 0)
        if problem.method == FILTER:
            noise = gauged(surface, peak.z).noise
            count = particles or evaluating.enough_particles(
                problem, noise, _TARGET_NOISE, _FEWEST_PARTICLES
            )
            surface = surface._replace(
                noise=noise * ((problem.particles or 1) / count) ** 0.5
            )
            problem = problem.with_particles(count)
        share = (1 - _SEARCHING_SHARE) / (chains * (warm_up + draws))
        sampled = run_chains(
            problem,
            _sampler(problem, density, method),
            _starts(surface, peak, ends, chains, seed),
            Shape(peak.z, peak.scale, peak.scale),
            draws,
            crew,
            lambda done: advance(share * done),
        )
    if method == NUTS:
        attrs["engine"] = XLA
    return _tree(setting, problem, sampled, attrs, surface.noise)


def _method(problem: Problem) -> str:
    if problem.method == FILTER:
        return PARTICLE_METROPOLIS
    model, switches = problem.run.model, dependence(problem.observed).switches
    names = [inputs.parameter_of(model, axis.name) for axis in problem.axes]
    jumps = any(why_not_differentiable(model.equations, n, switches) for n in names)
    return METROPOLIS if jumps else NUTS


def _sampler(problem: Problem, density: Priors, method: str) -> Metropolis | Nuts:
    names = tuple(inputs.parameter_of(problem.run.model, a.name) for a in problem.axes)
    if method != NUTS:
        return Metropolis(Target(problem.kernel, density, names))
    plan = replace(problem.plan, idioms=current_engine().idioms())
    return Nuts(Target(replace(problem.kernel, plan=plan), density, names))


def _surface(problem: Problem, density: Priors, crew: Crew) -> Surface:
    """The log posterior density of the coordinates."""
    surface = surface_of(problem, crew)
    likelihood = surface.value

    def value(z: Floats, label: Label) -> float:
        with host():
            prior = float(_compiled(density)(z))
        return likelihood(z, label) + max(prior, IMPOSSIBLE)

    return surface._replace(value=value)


@functools.lru_cache(maxsize=8)
def _compiled(density: Priors) -> jax.stages.Wrapped:
    return jax.jit(density)


def _starts(
    surface: Surface, peak: Peak, ends: list[Floats], chains: int, seed: int
) -> list[Floats]:
    """Scattered about each high point, so that chains which cannot mix disagree."""
    rng, centres = np.random.default_rng([seed, SAMPLING]), [peak.z, *ends[1:]]
    starts = []
    for chain in range(chains):
        centre = centres[chain % len(centres)]
        z = centre + _DISPERSION * peak.scale @ rng.normal(size=len(centre))
        starts.append(
            z if surface.value(z, (CHECKING, chain)) > IMPOSSIBLE / 2 else centre
        )
    return starts


def _values(problem: Problem, z: Floats) -> dict[str, Floats]:
    """The draws of the free parameters, and of the thresholds that vary with them."""
    values = {
        axis.name: np.array(on_host(axis.traced_value, z[..., index]))
        for index, axis in enumerate(problem.axes)
    }
    thresholds = {
        name: np.array(Threshold(Shipped(problem), name).of_values(values))
        for name in problem.run.model.thresholds
    }
    return values | {
        name: draws
        for name, draws in thresholds.items()
        if len(np.unique(draws)) > 1 and name not in values
    }


def _tree(
    setting: Setting, problem: Problem, sampled: Sampled, attrs: Attrs, noise: float
) -> xr.DataTree:
    draws, dims = sampled.draws, ("chain", "draw")
    values = _values(problem, draws.z)
    if clash := values.keys() & set(dims):
        raise JaxdelayError(f"the name '{clash.pop()}' is used by posteriors")
    summary, free = diagnostics.summary(values), [axis.name for axis in problem.axes]
    medians = {name: float(np.median(values[name])) for name in free}
    doubts = diagnostics.doubts(summary.sel(parameter=free), len(draws.z))
    doubts += _other_doubts(problem, sampled, medians, noise)
    for doubt in doubts:
        warn(doubt)
    undefined = [
        f"{name} is not finite in {count:,} draws, so its summary may not be"
        for name, each in values.items()
        if (count := int((~np.isfinite(each)).sum()))
    ]
    attrs = attrs | {
        "draws": draws.z.shape[1],
        "warm_up": sampled.warm_up,
        "thinning": sampled.thinning,
        "particles": problem.particles or 0,
        "medians": json.dumps(medians, ensure_ascii=False),
        "notes": json.dumps([*problem.notes, *problem.doubts, *undefined, *doubts]),
    }
    coords = dict(zip(dims, map(np.arange, draws.z.shape), strict=False))
    stats = {
        "lp": (dims, draws.log_density),
        "acceptance_rate": (dims, draws.acceptance),
        "diverging": (dims, draws.diverged > 0),
    }
    if problem.particles:
        stats["filter_run"] = dims, draws.filter_run.astype(np.int64)
    dimensions = problem.run.model.equations.dimensions
    observed = {
        str(name): ("time", column.to_numpy(float, na_value=np.nan))
        for name, column in setting.data.items()
        if name != "time" and "/" not in str(name)
    }
    tree = xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs=attrs),
            "posterior": xr.Dataset(
                datasets.gathered(values, dims, dimensions), coords
            ),
            "sample_stats": xr.Dataset(stats, coords),
            "observed_data": xr.Dataset(
                observed, {"time": setting.data.index.to_numpy(float)}
            ),
            "summary": summary,
        }
    )
    if not setting.model.document or problem.run.model.overrides.has_functions:
        tree.encoding = {"setting": setting}  # which no file can hold
    return tree


def _other_doubts(
    problem: Problem, sampled: Sampled, medians: dict[str, float], noise: float
) -> list[str]:
    found = [rounding_doubt(problem, [medians])]
    if count := int(sampled.draws.diverged.sum()):
        found.append(
            f"{count:,} of {sampled.draws.diverged.size:,} draws of NUTS diverged, so "
            "a narrow part of the posterior may be missed. Give tighter priors, or "
            "keep a parameter away from where the data become impossible"
        )
    if noise > _STICKY_NOISE:
        found.append(
            f"one run of the filter varies by {noise:.1f}, so the chains stick. "
            f"Use more than {problem.particles:,} particles"
        )
    return [doubt for doubt in found if doubt]
