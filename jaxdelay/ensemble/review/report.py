"""The warnings that follow a run."""

import collections
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxdelay.arrays.types import Values
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.job import Job
from jaxdelay.ensemble.review.audit import audit
from jaxdelay.ensemble.review.divergence import why_diverged
from jaxdelay.errors import warn
from jaxdelay.run.resolve import Run


class Shares(NamedTuple):
    """Fractions of all the paths."""

    went_negative: float
    diverged: float


def report_simulation(
    run: Run, design: Design, result: xr.Dataset, increments: Values | None
) -> None:
    audit(run, design.spread())
    diverged = result["diverged"].values
    cause = None
    if diverged.any():
        *index, path = np.argwhere(diverged)[0]
        point = design.point_at(index)
        cause = _at(point, why_diverged(run, point, int(path), increments))
    shares = Shares(
        float(result["went_negative"].values.mean()), float(diverged.mean())
    )
    report_paths(run, shares, cause)


def report_sweep(
    job: Job,
    run: Run,
    design: Design,
    findings: collections.Counter[str],
    result: xr.Dataset,
) -> None:
    """`findings` sums, over the points, each flag's fraction and each doubt's count."""
    doubts, points = findings.copy(), design.size
    shares = Shares(*(doubts.pop(flag) / points for flag in Shares._fields))
    if job.main:
        audit(run, design.spread(), job.main.statistics)
    cause = _cause_in_sweep(job, run, design, result) if shares.diverged else None
    report_paths(run, shares, cause, statistics=True)
    for message, count in doubts.items():
        if count and points > 1:
            warn(f"at {count:,} of {points:,} points, {message}")
        elif count:
            warn(message)


def _cause_in_sweep(
    job: Job, run: Run, design: Design, result: xr.Dataset
) -> str | None:
    """Why a path diverged at the point where most did."""
    if not job.main and not job.exponents:
        return (
            "The disease-free process overflows or is undefined, or an event clears "
            "the infection; simulate it to see why"
        )
    worst = np.unravel_index(np.argmax(result["diverged"].values), design.shape)
    point = design.point_at(worst)
    cause = why_diverged(run, point)
    if (
        cause is None
        and job.main
        and job.main.method.reverse
        and run.model.equations.events
    ):
        return 'Reverse mode takes at most 8 jumps in a step. Use mode "forward"'
    return _at(point, cause)


def _at(point: dict[str, float], cause: str | None) -> str | None:
    where = ", ".join(f"{name} = {value:g}" for name, value in point.items())
    return f"One of them, at {where}: {cause}" if cause and where else cause


def report_paths(
    run: Run, shares: Shares, cause: str | None = None, statistics: bool = False
) -> None:
    """One warning, about the paths that went negative and those that diverged."""
    facts = [
        f"{100 * share:.3g}% of paths {flag.replace('_', ' ')} (see {flag})"
        for flag, share in shares._asdict().items()
        if share
    ]
    if not facts:
        return
    message = " and ".join(facts)
    if shares.diverged and statistics:
        message += "; statistics with a diverged path are NaN"
    advice = f"Try a smaller dt than {run.dt:g}"
    if run.scheme != "positive":
        advice += ", or the scheme positive if the states cannot be negative"
    warn(f"{message}. {cause or advice}")
