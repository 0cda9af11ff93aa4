"""Preparing exactly observed rows for the transition likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.core.plan import Plan
from jaxdelay.core.uses import names
from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.changes import Intervals
from jaxdelay.fitting.observations import Observation
from jaxdelay.fitting.rows import Rows
from jaxdelay.fitting.transitions import Track, Transitions
from jaxdelay.run import probes
from jaxdelay.run.resolve import Run

_LATE = 1.5  # rows begin late if the first is more than this many gaps after the start
_INDEPENDENT = 1e-9  # the least singular value of noise directions that differ


class ExactRows(NamedTuple):
    transitions: Transitions
    observations: tuple[Observation, ...]  # the drivers first
    drivers: int
    predicted: Rows  # with their values in the same order
    notes: list[str]


def prepare_transitions(
    plan: Plan, p: dict[str, float], observations: Sequence[Observation], rows: Rows
) -> ExactRows:
    eq = plan.equations
    states = [observation.state for observation in observations]
    _require_closed(plan, states)
    notes = []
    complete = np.asarray(~np.isnan(rows.values).any(axis=1))
    if not complete.all():
        notes.append(f"{np.sum(~complete)} rows with a missing value are stepped over")
    rows = rows.take(complete)
    places = rows.places

    first = 0
    if eq.reads and len(places) > 1 and places[0] > _LATE * np.median(np.diff(places)):
        first = int(np.searchsorted(places, places[0] + max(plan.rows) - 2))
        notes.append(
            f"the rows begin after t0, so the first {first} serve only as the past of "
            "the rest"
        )
    if len(places) - first < 2 + len(states):
        raise JaxdelayError(
            "too few complete rows for the transition likelihood: "
            f"{len(places) - first} can be used"
        )

    order, drivers = _pick_drivers(_diffusion(plan, p, states, rows), rows.values)
    rows = rows._replace(values=rows.values[:, order])
    start = probes.start(eq, p)
    at_zero = np.array([start[states[index]] for index in order])
    lengths = np.diff(places[first:])
    transitions = Transitions(
        starts=places[first:-1],
        lengths=lengths,
        longest=np.ceil(lengths).astype(np.int64).max(),
        before=rows.values[first:-1].T,
        after=rows.values[first + 1 :].T,
        track=_track(rows, at_zero, places[first:-1], max(plan.rows, default=0)),
    )
    ordered = tuple(observations[index] for index in order)
    predicted = rows.take(np.arange(first + 1, len(places)))
    return ExactRows(transitions, ordered, drivers, predicted, notes)


def pinned_steps(run: Run, rows: Rows, t0: float) -> Intervals:
    """A row at every step, on the line between the data, for a filter to hold them to.

    Its rings then have the past that the likelihood reads. Outside a column's values,
    its state runs freely.
    """
    has_value = ~np.isnan(rows.values)
    known = rows.steps[has_value.any(axis=1)]
    added = np.setdiff1d(np.arange(known[0], known[-1]), rows.places)
    every = rows.with_blanks(t0 + added * run.dt, added)
    lines = [
        np.interp(every.places, rows.places[given], series[given], np.nan, np.nan)
        for series, given in zip(rows.values.T, has_value.T, strict=True)
    ]
    every = every._replace(values=np.column_stack(lines))
    return Intervals(every, np.zeros((len(every.times), 0), bool), [])


def _track(rows: Rows, at_zero: Floats, starts: Floats, reach: int) -> Track:
    """The data, interpolated to the `reach` steps before each start.

    Transitions that start on the grid share their steps. Others each have their own.
    """
    if rows.off_grid:
        places = (starts[:, None] + np.arange(-reach, 0)).ravel()
        ends = reach * np.arange(1, len(starts) + 1)
    else:
        places = np.arange(-reach, rows.places[-1] + 1)
        ends = reach + starts.astype(np.int64)
    knots, values = rows.places, rows.values
    if knots[0] > 0:
        knots, values = np.append(0, knots), np.vstack([at_zero, values])
    interpolated = [np.interp(places, knots, series) for series in values.T]
    return Track(places, np.array(interpolated), ends)


def _diffusion(
    plan: Plan, p: dict[str, float], states: list[str], rows: Rows
) -> Floats:
    """The diffusion of the observed states, over (row, state, noise)."""
    eq, times = plan.equations, rows.places * plan.dt
    x = probes.start(eq, p) | dict(zip(states, rows.values.T, strict=True))
    columns = on_host(probes.Coefficients(eq), times, x, x, p)[1].values()
    zeros = np.zeros_like(times)
    matrix = np.nan_to_num(
        [[column.get(state, zeros) for column in columns] for state in states]
    )
    if not matrix.any():
        raise JaxdelayError(
            "exact observations need noise in the model, and it has none at these "
            "parameters. Start the noise intensity above 0, or allow for measurement "
            f'error: "normal({states[0]}, 0.01)"'
        )
    return np.asarray(matrix.transpose(2, 0, 1))


def _pick_drivers(diffusion: Floats, values: Floats) -> tuple[list[int], int]:
    """An order of the states with the drivers first, and their number.

    States with the most noise for their size come first, as their steps are the least
    blurred by rounding.
    """
    sizes = np.linalg.norm(diffusion, axis=2)
    directions = diffusion / np.where(sizes > 0, sizes, 1)[..., None]
    noisiness = np.median(sizes / (np.abs(values) + 1e-300), axis=0)
    drivers: list[int] = []
    for state in np.argsort(-noisiness, kind="stable").tolist():
        together = directions[:, [*drivers, state]]
        if np.linalg.matrix_rank(together, tol=_INDEPENDENT).max() > len(drivers):
            drivers.append(state)
    others = [state for state in range(len(noisiness)) if state not in drivers]
    return drivers + others, len(drivers)


def _require_closed(plan: Plan, states: list[str]) -> None:
    """Every state that the observed ones depend on must be observed."""
    eq, structure = plan.equations, plan.equations.structure
    if len(set(states)) < len(states):
        raise JaxdelayError(
            "two columns observe one state exactly; keep one, or use normal(...) for "
            "both"
        )
    for state in states:
        noises = [column.get(state, ()) for column in structure.diffusion.values()]
        uses = eq.expand(structure.drift[state].union(*noises))
        hidden = [name for name in names(uses, "x") if name not in states]
        if hidden:
            raise JaxdelayError(
                f"{state} is observed exactly, but depends on {hidden[0]}, which is "
                f"not. Observe {hidden[0]} too, or give {state} a measurement error so "
                f'that the particle filter runs: "normal({state}, 0.01)"'
            )
