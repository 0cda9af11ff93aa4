"""What to say of rows that the model cannot explain, or that leave few particles."""

import numpy as np
from jax import Array

from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.particles import Filtered
from jaxdelay.fitting.problem import Evaluation, Problem

_FEWEST_PARTICLES = 3  # effective ones, below which a row's estimate means little


def collapse(problem: Problem, result: Evaluation) -> str | None:
    times = problem.rows.times
    lost = np.flatnonzero(~np.isfinite(result.terms))
    if len(lost):
        failure = "the model cannot explain"
        if problem.particles:
            failure = "the filter collapsed: no particle explains"
        return (
            f"{failure} the row at time {times[lost[0]]:g}, so the log-likelihood is "
            f"-inf. {_cause(problem, result, lost[0])}"
        )
    if not problem.particles or not isinstance(result, Filtered):
        return None
    few = np.asarray(result.effective) < min(_FEWEST_PARTICLES, problem.particles / 2)
    if not few.any():
        return None
    return (
        f"the filter collapsed to under {_FEWEST_PARTICLES} effective particles at "
        f"{few.sum()} of {len(times)} rows, first at time {times[few][0]:g}, so the "
        "log-likelihood is too low and noisy. "
        "Use more particles, or a wider law such as negbin"
    )


def _cause(problem: Problem, result: Evaluation, row: int) -> str:
    """The argument of a law that rules the row out, if there is one."""
    predictions = result.predictions if isinstance(result, Filtered) else []
    for position, arguments in enumerate(predictions):
        observation = problem.observed.observations[position]
        law, y = LAWS[observation.law], problem.rows.values[row, position]
        if law.arguments[0] == "n" and (cause := _of_trials(arguments, row, y)):
            return f"{observation.column} is {y:g} there, but {cause}"
        for name, values in zip(law.arguments, arguments, strict=False):
            largest = np.asarray(values)[row].max()
            any_sign = name == "mean" and not law.counts
            may_be_zero = name in ("mean", "n", "p") and y == 0
            ruled_out = largest < 0 if may_be_zero else largest <= 0
            if np.isnan(y) or any_sign or not ruled_out:
                continue
            if problem.rows.places[row] == 0:
                remedy = "That row is at the model's start: give an earlier t0"
            else:
                remedy = (
                    "Check the observation and the start, or try other parameters; if "
                    "a state overshoots 0, a smaller dt or the scheme positive"
                )
            return (
                f"{observation.column} is {y:g} there, but the {name} of its "
                f"{observation.law} law is {largest:.3g}. {remedy}"
            )
    return (
        "The model may diverge, or give a mean of 0 or less: try other parameters, a "
        "smaller dt or the scheme positive"
    )


def _of_trials(arguments: list[Array], row: int, y: float) -> str | None:
    n, p = (np.asarray(values)[row] for values in arguments[:2])
    if p.min() > 1:
        return f"its p is {p.min():.3g}, above 1. Bound what sets p"
    if np.ceil(n.max()) < y:
        return (
            f"its n is only {n.max():.6g}. Start where the model has more cases than "
            "the data, or use negbin"
        )
    return None
