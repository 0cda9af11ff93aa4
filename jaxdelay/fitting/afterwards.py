"""What a fit works out on request: filtered states, free runs and thresholds."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxdelay.errors import warn
from jaxdelay.fitting import datasets
from jaxdelay.fitting.climbing import climb
from jaxdelay.fitting.evaluating import gauged, stream, surface_of
from jaxdelay.fitting.following import Follower
from jaxdelay.fitting.predictions import DRAWS, LEVELS, predictions, quantiles
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.setting import Setting, recorded_setting
from jaxdelay.fitting.surface import FOLLOWING, Peak, Surface
from jaxdelay.fitting.thresholds import Estimate, estimate_thresholds
from jaxdelay.language.public import Model
from jaxdelay.workers.crew import assembled

_PARTICLES = 16_000  # which place a 2.5% quantile to a few hundredths of a deviation
_FEWEST_PARTICLES = 200
_WORK = 5e7  # particle-steps
_MOST_VALUES = 2**24  # that are shown, over all rows and particles
_MOST_BYTES = 2**27  # of the particles' rings


def setting_of(fit: Fit, model: Model | str | None = None) -> Setting:
    """The fit's own while it lasts, or else that of its record."""
    if model is None and "_setting" in vars(fit):
        setting: Setting = vars(fit)["_setting"]
        return setting
    return recorded_setting(fit.attrs, fit.estimates, model, fit.predictions)


def with_ample_particles(follower: Follower, fewest: int | None) -> Follower:
    """As many as serve for quantiles, within a budget."""
    problem = follower.problem
    steps = problem.run.steps + len(problem.rows.times) * problem.plan.recorded / 8
    affordable = min(_WORK / steps, _MOST_BYTES / problem.plan.bytes_per_lane)
    count = int(max(min(_PARTICLES, affordable), fewest or 0, _FEWEST_PARTICLES))
    return follower._replace(problem=problem.with_particles(count).on_every_core())


def filtered_states(fit: Fit) -> xr.Dataset:
    setting = setting_of(fit)
    follower = with_ample_particles(Follower.of(setting), fit.particles)
    problem, rows = follower.problem, follower.problem.rows
    room = _MOST_VALUES // (len(rows.times) * follower.values_per_row)
    words = stream(problem.run.seed, (FOLLOWING,))
    _, shown = follower.run(fit.estimates, words, max(room, _FEWEST_PARTICLES))
    if (lost := ~np.isfinite(shown.terms)).any():
        warn(
            f"no particle explains the row at time {rows.times[lost][0]:g}, so the "
            "filtered states take no account of it"
        )
    given = np.isin(rows.times, setting.data.index.to_numpy(float))
    copies = math.ceil(DRAWS / shown.arguments[0][0].shape[-1])
    draws = follower.observations(shown, np.random.default_rng(words), copies)
    for values, shown_rows in zip(draws.values(), rows.shown.T, strict=True):
        values[~shown_rows] = np.nan  # a change(...) over a part of its interval
    pairs = zip(follower.quantities, shown.values, strict=True)
    result = datasets.over_time(
        "quantile",
        rows.times[given],
        problem.plan.equations,
        {each: quantiles(np.asarray(values, float)[given]) for each, values in pairs},
        {column: quantiles(values[given]) for column, values in draws.items()},
        setting.data.attrs.get("calendar"),
    )
    return result.assign_coords(quantile=LEVELS)


def free_runs(fit: Fit, paths: int) -> xr.Dataset:
    """The columns, as the fitted model makes them when it is shown no data."""
    setting = setting_of(fit)
    follower = Follower.of(setting)._replace(quantities=())
    problem = follower.problem.with_particles(paths)
    words = stream(problem.run.seed, (FOLLOWING, 1))
    _, shown = follower._replace(problem=problem).run(
        fit.estimates, words, paths, False
    )
    copies = 1 if problem.particles else paths
    draws = follower.observations(shown, np.random.default_rng(words), copies)
    rows = problem.rows
    columns = {
        column: np.where(rows.shown[:, position], values.T, np.nan)
        for position, (column, values) in enumerate(draws.items())
    }
    return datasets.over_time(
        "path", rows.times, problem.plan.equations, {}, columns, None
    )


def thresholds_of(fit: Fit) -> dict[str, Estimate]:
    """For a stored fit that lacks them. It climbs its hill again if it needs to."""
    problem = setting_of(fit).problem_again().with_particles(fit.particles or 1)
    axes = tuple(a._replace(start=fit.estimates[a.name]) for a in problem.axes)
    problem = replace(problem, axes=axes)
    z = np.array([axis.origin for axis in axes])
    with assembled(problem.run.engine) as crew:

        def hill() -> tuple[Surface, Peak]:
            surface = gauged(surface_of(problem, crew), z)
            return surface, climb(surface, z, 0)._replace(z=z)

        return estimate_thresholds(problem, z, fit.intervals, hill)


def with_residuals(fit: Fit) -> dict[str, dict[str, Any]]:
    """Its predictions, which are made again for a stored fit whose own lack them."""
    if all("residuals" in each for each in fit.predictions.values()):
        return fit.predictions
    problem = setting_of(fit).problem_again().with_particles(fit.particles or 1)
    words = stream(problem.run.seed, (FOLLOWING, 2))
    return predictions(problem, problem.evaluate(fit.estimates, words))
