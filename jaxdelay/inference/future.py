"""The rows and the model that lie beyond the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdelay.arrays.host import on_host
from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.core.events.event import AT, Event
from jaxdelay.errors import JaxdelayError, finite, warn
from jaxdelay.fitting import frames, inputs
from jaxdelay.fitting.arrays import Floats, Mask
from jaxdelay.fitting.between import Position
from jaxdelay.fitting.datasets import dates_of
from jaxdelay.fitting.particles import Filter, Schedule
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.spacing import usual_gap
from jaxdelay.language.overrides import override
from jaxdelay.model.definition import Definition
from jaxdelay.names import plain_form
from jaxdelay.run.part_checks import times_of
from jaxdelay.run.series_reach import check_series

_MOST_ROWS = 1_000_000
_SHORTEST_MONTH = 28
_SAME = 1e-4  # relative: a gap or a horizon that is typed to a few digits


def times_ahead(data: pd.DataFrame, problem: Problem, horizon: float) -> Floats:
    """After the last row, at the usual gap between rows."""
    times, dt = frames.times_of(data), problem.run.dt
    gaps = np.diff(times) if len(times) > 1 else [times[0] - problem.t0 or dt]
    gap = float(np.quantile(gaps, 0.5, method="lower"))
    if abs(gap / dt - round(gap / dt)) < _SAME * gap / dt:
        gap = round(gap / dt) * dt
    if "calendar" in data.attrs:
        by_month = _months_ahead(times, data.attrs["calendar"], horizon + gap / 10)
        if len(by_month):
            return by_month
    count = math.floor(horizon / gap * (1 + _SAME))
    if not 1 <= count <= _MOST_ROWS:
        raise JaxdelayError(
            f"the horizon must hold from 1 to {_MOST_ROWS:,} rows, which are {gap:g} "
            f"apart in the data's units of time; it is {horizon:g}"
        )
    ahead = times[-1] + gap * np.arange(1, count + 1)
    return np.array([float(f"{time:.14g}") for time in ahead])


def _months_ahead(times: Floats, calendar: Mapping[str, Any], horizon: float) -> Floats:
    """If the rows all lie alike in their months, the next such times. Or else none."""
    dates = dates_of(times, calendar)
    months = dates.astype("datetime64[M]")
    apart = np.diff(months).astype(int)
    for anchor in (0, 1):  # the start of their month, or that of the next
        offsets = dates - (months + anchor).astype(dates.dtype)
        if len(apart) and apart.all() and (offsets == offsets[0]).all():
            step = int(np.quantile(apart, 0.5, method="lower"))
            most = min(
                horizon * calendar["days"] / (_SHORTEST_MONTH * step), _MOST_ROWS
            )
            later = months[-1] + anchor + step * np.arange(1, int(most) + 2)
            days = (later + offsets[0] - dates[-1]) / np.timedelta64(1, "D")
            spans = days / calendar["days"]
            return np.asarray(times[-1] + spans[spans <= horizon])
    return times[:0]


def due_rows(problem: Problem, position: int, times: Floats) -> Mask:
    """Where a column will have values. Weekly totals in a daily file stay weekly."""
    rows, changes = problem.rows, problem.observed.changes
    own = [change for change in changes if change.observation == position]
    if not any(change.span or change.since_last_value for change in own):
        return np.ones(len(times), bool)
    given = rows.times[~np.isnan(rows.values[:, position])]
    gap = max(change.span or usual_gap(np.diff(given)) or 0 for change in own)
    step = times[1] - times[0] if len(times) > 1 else gap
    due, last = np.zeros(len(times), bool), given[-1] if len(given) else problem.t0
    for row, time in enumerate(times):
        if time - last >= gap - min(step / 2, gap / 10):
            due[row], last = True, time
    return due


def with_rows_ahead(
    data: pd.DataFrame, problem: Problem, times: Floats, params: dict[str, Any]
) -> pd.DataFrame:
    """With a stand-in wherever a value is due, so that its interval is worked out.

    Values for the columns that laws read are taken out of `params`.
    """
    ahead = pd.DataFrame(np.nan, times, data.columns)
    for position, observation in enumerate(problem.observed.observations):
        if observation.law:
            label = frames.find_column(data, observation.column)
            ahead[label] = np.where(due_rows(problem, position, times), 1, np.nan)
    known = problem.run.model.every_parameter
    given = {key: value for key, value in params.items() if key not in known}
    for name in problem.observed.covariates:
        keys = [key for key in given if frames.find_column(data, key) == name]
        keys += [key for key in given if key == Key.of(name).name]
        ahead[name] = _covariate(
            data, name, len(times), given[keys[0]] if keys else None
        )
        for key in keys:
            params.pop(key, None)
    return pd.concat([data.astype(float), ahead])


def _covariate(
    data: pd.DataFrame, name: str, rows: int, given: Any
) -> list[float] | float:
    if given is None:
        last = float(data[name].dropna().iloc[-1])
        warn(
            f"the forecast holds the column {name} at its last value, {last:g}. Set it "
            "in params (--set), to a number or to one for each row ahead"
        )
        return last
    if not np.ndim(given):
        return finite(name, given)
    if len(given) != rows:
        raise JaxdelayError(
            f"{name} needs one number, or one for each of the {rows} rows ahead, "
            f"not {len(given)}"
        )
    return [finite(name, value) for value in given]


def is_set_by(params: Mapping[str, Any], name: str) -> bool:
    """Whether `params` replace a free parameter, alone or with its array."""
    keys = {plain_form(subscripted(*Key.of(str(key)))) for key in params}
    return bool({plain_form(name), plain_form(Key.of(name).name)} & keys)


def split(
    problem: Problem,
    last: float,
    values: Mapping[str, float],
    params: Mapping[str, Any],
) -> tuple[Problem, Problem]:
    """Up to the `last` row of the data, and from it on with new `params`.

    The second begins with that row again, so that each change(...) starts from a
    baseline in the new parameters. Both have rings that serve either's delays.
    """
    model = problem.run.model
    model = model.with_parameters(
        {inputs.parameter_of(model, name): value for name, value in values.items()}
    )
    run = replace(problem.run, model=override(model, params))
    _require_same_queues(model, run.model)
    _warn_of_missed_events(
        model, run.model, problem.rows.steps[problem.rows.times <= last][-1], run.dt
    )
    check_series(run, dict(run.model.parameters))
    still_free = [axis for axis in problem.axes if not is_set_by(params, axis.name)]
    plan = inputs.plan_for_bounds(run, still_free)
    rings = tuple(map(max, plan.rows, problem.plan.rows))

    kernel, rows = problem.kernel, problem.data
    assert isinstance(kernel, Filter) and isinstance(rows, Schedule)
    count = int((problem.rows.times <= last).sum())
    before = replace(
        problem,
        rows=problem.rows.take(np.arange(count)),
        kernel=replace(kernel, plan=replace(problem.plan, rows=rings)),
        data=jax.tree.map(lambda part: part[:count], rows),
    )
    supply = run.model.equations.supplies.supply
    after = replace(
        problem,
        run=run,
        rows=problem.rows.take(np.arange(count - 1, len(problem.rows.times))),
        kernel=replace(
            kernel,
            plan=replace(plan, rows=rings, idioms=problem.plan.idioms),
            changes=tuple(map(supply, kernel.changes)),
            observations=tuple(
                each._replace(arguments=tuple(map(supply, each.arguments)))
                for each in kernel.observations
            ),
        ),
        data=_from_row(rows, count - 1),
    )
    return before, after


def _from_row(rows: Schedule, first: int) -> Schedule:
    """The bridge has reached the first row already."""
    later: Schedule = jax.tree.map(lambda part: part[first:], rows)
    if later.position is None:
        return later
    left, kept, sd = later.position
    return later._replace(
        position=Position(left, np.append(1, kept[1:]), np.append(0, sd[1:]))
    )


def _warn_of_missed_events(
    old: Definition, new: Definition, step: int, dt: float
) -> None:
    """What happened up to this step is in the past, whatever the new parameters say."""
    for before, after in zip(old.equations.events, new.equations.events, strict=True):
        if not after.is_timed:
            continue
        firsts = _first_times(after, new) - _first_times(before, old)
        if missed := [time for time in firsts if time < (step + 1e-6) * dt]:
            warn(
                f"params put {after.name} at t = {missed[0]:g}, which the data have "
                f"reached, so it does not happen then. The first step of the forecast "
                f"is at t = {(step + 1) * dt:g}, on the model's clock"
            )


def _first_times(event: Event, model: Definition) -> set[float]:
    """All those of a list, or the first of a regular event."""
    times = times_of(event, dict(model.parameters))
    return {float(time) for time in (times if event.kind == AT else times[1:])}


def _require_same_queues(old: Definition, new: Definition) -> None:
    def delay(model: Definition, read: str) -> Floats:
        eq = model.equations
        x = {state: np.zeros(shape) for state, shape in eq.shapes.items()}
        bound = eq.read_named(read).bounds[-1]
        return np.asarray(on_host(bound, 0.0, x, dict(model.parameters), lanes=0))

    for flow in old.equations.flows:
        if flow.delay and np.any(delay(old, flow.delay) != delay(new, flow.delay)):
            raise JaxdelayError(
                f"a forecast cannot change the delay of the flow {flow.name}, since "
                "some are part of the way through it. Add a second flow out of that "
                "state, whose rate is 0 until the forecast sets it"
            )
