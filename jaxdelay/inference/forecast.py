"""Forecasts from a fit or a posterior."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxdelay.errors import JaxdelayError, warn, whole
from jaxdelay.fitting import datasets, frames, inputs
from jaxdelay.fitting.afterwards import setting_of, with_ample_particles
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.evaluating import FIRST_PARTICLES, stream
from jaxdelay.fitting.following import Follower, Shown
from jaxdelay.fitting.particles import Swarm
from jaxdelay.fitting.problem import FILTER
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.setting import Setting, recorded_setting
from jaxdelay.fitting.surface import FORECASTING
from jaxdelay.inference import future
from jaxdelay.inference.chains import words_of
from jaxdelay.language.public import Model
from jaxdelay.progress import progress_bar
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import MAX_PATHS, Attrs, positive
from jaxdelay.workers.threads import local_workers

_MOST_DRAWS = 1000  # of a posterior, each of which needs a filter of its own
_MOST_FILTERS = 16  # of a fit
_BYTES_PER_VALUE = 24  # with the copies on the way


class _Source(NamedTuple):
    setting: Setting
    attrs: Attrs
    draws: dict[str, Floats]  # of each free parameter; a fit has one
    particles: int | None
    filters: list[tuple[int, int]]  # of each draw by a filter: its chain and transition


def forecast(
    result: Fit | xr.DataTree,
    horizon: float,
    *,
    paths: int = 1000,
    params: Mapping[str, Any] | None = None,
    keep: Sequence[str] | str | None = None,
    seed: int = 0,
    model: Model | str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run on from the last row of the data, from states and pasts that explain them.

    Args:
        result: A fit, or a posterior, whose uncertainty the paths then carry.
        horizon: How far past the last row, in the data's units of time.
        paths: Their number.
        params: New values from the last row on. They may also give the future of a
            column that a law reads: one number, or one for each row ahead.
        keep: The states and definitions to save; by default all.
        seed: Scenarios with one seed share their starts and their noise.
        model: The model, if it is of Python functions and `result` came from a file.
        progress: Whether to show a bar.

    Returns:
        States, definitions and observed columns, with the dimensions (path, time), at
        the data's spacing. A column named like a state is NAME_observed.

    >>> data = pd.DataFrame({"cases": [180, 150, 130]}, index=[1.0, 2.0, 3.0])
    >>> quiet = {"sigma1": 0, "sigma2": 0, "sigma3": 0}
    >>> observe = {"cases": "poisson(1000*I)"}
    >>> fit = jd.fit("svir", data, observe, ["beta1"], params=quiet)
    >>> ahead = jd.forecast(fit, horizon=2, paths=100, params={"beta1": 5})
    >>> ahead["cases"].shape, ahead["time"].values.tolist()
    ((100, 2), [4.0, 5.0])
    """
    horizon, paths = positive("horizon", horizon), whole("paths", paths, 1, MAX_PATHS)
    seed = whole("seed", seed, 0, 2**63 - 1024)
    if params is not None and not isinstance(params, Mapping):
        raise JaxdelayError('params must be a dict by name, such as {"cut": 0.5}')
    source, changes = _source(result, model), dict(params or {})
    data = source.setting.data
    fitted = source.setting.problem_again(following=True)
    times = future.times_ahead(data, fitted, horizon)
    extended = future.with_rows_ahead(data, fitted, times, changes)
    follower = Follower.of(replace(source.setting, data=extended), keep)
    _require_memory(follower, paths, len(times))

    typical = {name: float(np.median(draws)) for name, draws in source.draws.items()}
    last = frames.times_of(data)[-1]
    before, after = future.split(follower.problem, last, typical, changes)
    # Paths differ by their starts and parameters, even if the model has no noise.
    after = replace(after, method=FILTER).with_particles(paths).on_every_core()
    start = _starts(Follower(before, ()), source, paths, seed, changes, progress)
    numbers = after.plan.equations.supplies.random_numbers
    known = (*numbers, *after.run.model.parameters)
    start = start._replace(drawn={k: v for k, v in start.drawn.items() if k in known})
    words, follower = stream(seed, (FORECASTING,)), follower._replace(problem=after)
    _, shown = follower.run({}, words, paths, weighs=False, start=start)

    ahead = _dataset(follower, shown, times, np.random.default_rng(words), source)
    record = {
        k: v
        for k, v in source.attrs.items()
        if k in ("data", "calendar", "observe", "t0")
    }
    scenario = {
        name: np.asarray(value).tolist() for name, value in (params or {}).items()
    }
    attrs = after.run.attrs(
        "forecast",
        engine=after.run.engine,
        source=source.attrs["job"],
        horizon=horizon,
        scenario=scenario,
        paths=paths,
        seed=seed,
        save_every=None,
        burn_in=None,
    )
    return ahead.assign_attrs(attrs | record)


def _source(result: object, model: Model | str | None) -> _Source:
    if isinstance(result, Fit):
        draws = {name: np.array([value]) for name, value in result.estimates.items()}
        return _Source(
            setting_of(result, model), result.attrs, draws, result.particles, []
        )
    if not isinstance(result, xr.DataTree) or result.attrs.get("job") != "posterior":
        raise JaxdelayError("forecast takes the result of fit or of posterior")
    attrs: Attrs = {str(name): value for name, value in result.attrs.items()}
    medians, sampled = json.loads(attrs["medians"]), result["posterior"].to_dataset()
    draws = {name: datasets.element(sampled, name).values.ravel() for name in medians}
    setting = result.encoding.get("setting") if model is None else None
    setting = setting or recorded_setting(attrs, medians, model)
    stats, filters = result["sample_stats"].to_dataset(), []
    if "filter_run" in stats:
        runs = stats["filter_run"].sel(chain=sampled["chain"], draw=sampled["draw"])
        chains = np.repeat(runs["chain"].values, runs.sizes["draw"])
        filters = list(zip(chains.tolist(), runs.values.ravel().tolist(), strict=True))
    return _Source(setting, attrs, draws, int(attrs["particles"]), filters)


def _require_memory(follower: Follower, paths: int, rows: int) -> None:
    needed = _BYTES_PER_VALUE * paths * rows * follower.values_per_row
    if needed > free_memory():
        raise JaxdelayError(
            f"{paths:,} paths of {rows:,} rows need {needed / 1e9:,.1f} GB, which is "
            "not free. Use fewer paths, or keep less"
        )


def _starts(
    follower: Follower,
    source: _Source,
    paths: int,
    seed: int,
    changes: Mapping[str, Any],
    progress: bool | None,
) -> Swarm:
    """A particle for each path, from filters that have seen all the data.

    A draw's filter is the very run that its chain accepted. Its particles are then
    draws from the joint posterior, whereas those of a fresh run would be biased.
    """
    (available,) = {len(draws) for draws in source.draws.values()}
    rng = np.random.default_rng([seed, FORECASTING])
    if available == 1:
        follower = with_ample_particles(follower, source.particles)
        wanted = math.ceil(paths / (follower.problem.particles or paths))
        picks = np.zeros(min(wanted, _MOST_FILTERS), int)
    else:
        count = source.particles or FIRST_PARTICLES
        follower = follower._replace(problem=follower.problem.with_particles(count))
        picks = rng.permutation(available)[: min(paths, _MOST_DRAWS)]
    shares = np.diff(np.linspace(0, paths, len(picks) + 1).round().astype(int))
    problem = follower.problem

    def from_one_filter(number: int, control: object) -> tuple[Swarm, bool]:
        values = {name: draws[picks[number]] for name, draws in source.draws.items()}
        words = stream(seed, (FORECASTING, number))
        of_filter = words
        if source.filters:
            of_filter = words_of(problem.run.seed, *source.filters[picks[number]])
        carry, shown = follower.run(values, of_filter, kept=1)
        parents = np.random.default_rng(words).permutation(np.asarray(carry.parents))
        chosen = np.resize(parents, shares[number])
        swarm = jax.tree.map(lambda a: a[..., chosen] if a.ndim else a, carry.swarm)
        own = {
            name: np.full(len(chosen), value, problem.plan.dtype)
            for name, value in values.items()
            if available > 1 and not future.is_set_by(changes, name)
        }
        of_model = functools.partial(inputs.parameter_of, problem.run.model)
        drawn = swarm.drawn | {of_model(name): value for name, value in own.items()}
        return swarm._replace(drawn=drawn), bool(np.isfinite(shown.terms).all())

    swarms, lost = [], 0
    with (
        progress_bar("forecast", len(picks), progress) as advance,
        local_workers(from_one_filter) as workers,
    ):
        for _, (swarm, explains) in workers.map(range(len(picks))):
            swarms.append(swarm)
            lost += not explains
            advance(1)
    if lost:
        warn(
            f"in {lost:,} of {len(picks):,} runs of the filter no particle explains "
            "some row, so their paths take no account of it"
        )
    joined: Swarm = jax.tree.map(
        lambda *parts: np.concatenate(parts, -1) if parts[0].ndim else parts[0], *swarms
    )
    return joined


def _dataset(
    follower: Follower,
    shown: Shown,
    times: Floats,
    rng: np.random.Generator,
    source: _Source,
) -> xr.Dataset:
    rows, eq = follower.problem.rows, follower.problem.plan.equations
    ahead = np.isin(rows.times, times)
    quantities = {
        each: np.moveaxis(np.asarray(values)[ahead], -1, 0)
        for each, values in zip(follower.quantities, shown.values, strict=True)
    }
    columns, draws = {}, follower.observations(shown, rng)
    paths = follower.filter.particles
    diverged = np.zeros(paths, bool)
    for each, values in quantities.items():
        if each.name in eq.states:
            diverged |= ~np.isfinite(values).reshape(paths, -1).all(1)
    if diverged.any():
        warn(
            f"{diverged.sum():,} of {paths:,} paths of the forecast diverged. Fit with "
            "a smaller dt or the scheme positive, or check params"
        )
    for position, (column, values) in enumerate(draws.items()):
        is_exact = not follower.filter.observations[position].law
        due = ~np.isnan(rows.values[ahead, position]) | is_exact
        columns[column] = np.where(due, values[ahead].T, np.nan)
        if count := int((np.isnan(columns[column]) & due)[~diverged].sum()):
            warn(
                f"{count:,} values of {column} are NaN, where its law has impossible "
                "arguments, such as a mean below 0. Fit with the scheme positive, or "
                "write max(..., 0) in the law"
            )
    calendar = source.setting.data.attrs.get("calendar")
    result = datasets.over_time("path", times, eq, quantities, columns, calendar)
    return result.assign(diverged=("path", diverged)).assign_coords(
        path=np.arange(paths)
    )
