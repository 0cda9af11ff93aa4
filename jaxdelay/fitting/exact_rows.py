"""Preparing exactly observed rows for the transition likelihood."""

import jax
import numpy as np

from jaxdelay.core.lanes import on_host
from jaxdelay.core.plan import Plan
from jaxdelay.core.tracing import names
from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.observations import Observation, Rows
from jaxdelay.fitting.transitions import Transitions, pick_drivers
from jaxdelay.run import probes


def prepare_transitions(
    plan: Plan,
    p: dict[str, float],
    observations: tuple[Observation, ...],
    rows: Rows,
    notes: list[str],
) -> tuple[Transitions, list[int], int, np.ndarray]:
    """The transitions; the order of the observations; the number of drivers; and the rows predicted."""
    eq, states = plan.equations, [one.state or "" for one in observations]
    _require_closed(plan, states)
    kept = np.flatnonzero(~np.isnan(rows.values).any(1))
    if len(kept) < len(rows.times):
        notes.append(
            f"{len(rows.times) - len(kept)} rows with a missing value are stepped over"
        )
    steps, values = rows.steps[kept], rows.values[kept]
    for index in np.flatnonzero(np.diff(steps) == 0)[:1]:
        raise JaxdelayError(
            f"two rows near time {rows.times[kept[index]]:g} fall on one step of dt = {plan.dt:g}; use a smaller dt"
        )
    first, start = 0, probes.start(eq, p)
    if eq.reads and len(kept) > 1 and steps[0] > 1.5 * np.median(np.diff(steps)):
        first = int(np.searchsorted(steps, steps[0] + max(plan.rows) - 2))
        notes.append(
            f"the rows begin after t0, so the first {first} serve only as the past of the rest"
        )
    if len(kept) - first < 2 + len(states):
        raise JaxdelayError(
            f"too few complete rows for the transition likelihood: {len(kept) - first} can be used"
        )
    x = start | dict(zip(states, values.T, strict=True))
    columns = on_host(probes.Coefficients(eq), steps * plan.dt, x, x, p)[1].values()
    matrix = np.nan_to_num(
        [[column.get(state, 0 * steps) for column in columns] for state in states]
    )
    if not matrix.any():
        raise JaxdelayError(
            "exact observations need noise in the model, and it has none at these parameters. Start the noise "
            f'intensity above 0, or allow for measurement error: "normal({states[0]}, 0.01)"'
        )
    order, drivers = pick_drivers(matrix.transpose(2, 0, 1), values)
    values, lengths = values.T[order], np.diff(steps[first:]).astype(np.int32)
    grid = [
        np.interp(
            np.arange(steps[-1] + 1),
            *(
                (steps, own)
                if steps[0] == 0
                else (np.r_[0, steps], np.r_[start[states[i]], own])
            ),
        )
        for i, own in zip(order, values, strict=True)
    ]
    starts = steps[first:-1].astype(np.int32)
    before, after, longest = values[:, first:-1], values[:, first + 1 :], lengths.max()
    data = Transitions(starts, lengths, longest, before, after, np.array(grid))  # type: ignore[arg-type]
    return data, order, drivers, kept[first + 1 :]


def _require_closed(plan: Plan, states: list[str]) -> None:
    eq, structure = plan.equations, plan.equations.structure
    if len(set(states)) < len(states):
        raise JaxdelayError(
            "two columns observe one state exactly; keep one, or use normal(...) for both"
        )
    for state in states:
        parts = [
            structure.drift[state],
            *(column.get(state) for column in structure.diffusion.values()),
        ]
        for hidden in set(
            names(eq.expand(frozenset().union(*jax.tree.leaves(parts))), "x")
        ) - set(states):
            raise JaxdelayError(
                f"{state} is observed exactly, but depends on {hidden}, which is not. Observe {hidden} too, or give "
                f'{state} a measurement error so that the particle filter runs: "normal({state}, 0.01)"'
            )
