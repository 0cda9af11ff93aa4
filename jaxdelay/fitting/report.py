"""From a finished search to a `Fit`, with its notes and warnings."""

import math
from collections.abc import Sequence

import numpy as np

from jaxdelay.errors import warn
from jaxdelay.fitting import identification
from jaxdelay.fitting.collapses import collapse
from jaxdelay.fitting.particles import Filtered
from jaxdelay.fitting.precision import rounding_doubt
from jaxdelay.fitting.predictions import predictions
from jaxdelay.fitting.problem import Evaluation, Problem
from jaxdelay.fitting.profiles import Profile
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.space import Axis
from jaxdelay.fitting.surface import Peak, pooled

_ROUGH = 0.75  # with more noise than this in one run, interval ends move with the seed


def report(
    problem: Problem,
    peak: Peak,
    profiles: Sequence[Profile],
    runs: Sequence[Evaluation],
    attrs: dict[str, object],
) -> Fit:
    """`runs` are fresh evaluations at the peak."""
    axes, noisy = problem.axes, problem.particles is not None
    totals = np.array([np.asarray(run.terms, float).sum() for run in runs])
    value = pooled(totals)
    typical = runs[int(np.argsort(totals)[len(runs) // 2])]

    rounding = rounding_doubt(problem, _telling_points(problem, peak, profiles))
    if rounding:  # it makes profiles jump, for which the model is not to blame
        profiles = [profile._replace(flaws=[]) for profile in profiles]
    doubts = identification.profile_doubts(axes, profiles, noisy)
    if message := rounding or collapse(problem, typical):
        doubts.insert(0, message)
    if not peak.converged:
        doubts.append(
            "the search did not settle. Start again from these estimates, or use more "
            "starts or particles"
        )
    for doubt in doubts:
        warn(doubt)
    notes = [*problem.notes, *problem.doubts]
    spread = float(np.std(totals)) if np.isfinite(totals).all() else 0.0
    if spread > _ROUGH:
        notes.append(
            f"one run of the filter varies by {spread:.1f}, so the intervals are "
            "rough; more particles sharpen them"
        )
    undermined = any(
        identification.undermines_convergence(flaw, noisy)
        for profile in profiles
        for flaw in profile.flaws
    )

    standard_error, effective = 0.0, None
    if noisy and isinstance(typical, Filtered):
        likelihoods = np.exp(totals - value)
        standard_error = float(np.std(likelihoods, ddof=1) / len(runs) ** 0.5)
        effective = float(np.asarray(typical.effective).min())
    given_rows = problem.rows.take(np.asarray(problem.rows.shown.any(axis=1)))
    return Fit(
        estimates=problem.values_at(peak.z),
        intervals={
            axis.name: identification.interval_of(axis, profile)
            for axis, profile in zip(axes, profiles, strict=True)
        },
        log_likelihood=value,
        log_likelihood_se=standard_error,
        aic=2 * len(axes) - 2 * value,
        converged=peak.converged and not undermined and not rounding,
        method=problem.method,
        particles=problem.particles,
        effective_sample_size=effective,
        largest_shift=given_rows.off_grid * problem.run.dt,
        profiles={
            axis.name: _stored_profile(axis, index, profiles[index])
            for index, axis in enumerate(axes)
        },
        predictions=predictions(problem, typical),
        notes=[*notes, *doubts],
        attrs=attrs,
    )


def _telling_points(
    problem: Problem, peak: Peak, profiles: Sequence[Profile]
) -> list[dict[str, float]]:
    """The estimates, and the points on either side of each end of each interval."""
    places = [peak.z]
    for index, profile in enumerate(profiles):
        along = [point.z[index] for point in profile.points]
        for end in filter(math.isfinite, (profile.low, profile.high)):
            after = int(np.searchsorted(along, end))
            beside = profile.points[max(after - 1, 0) : after + 1]
            places.extend(point.z for point in beside)
    if problem.particles:
        places = places[:1]  # each takes many runs, and may differ by chance
    return [problem.values_at(z) for z in places]


def _stored_profile(axis: Axis, index: int, profile: Profile) -> dict[str, object]:
    return {
        "value": [axis.value(point.z[index]) for point in profile.points],
        "log_likelihood": [point.value for point in profile.points],
        "smoothed": profile.smoothed.tolist(),
        "level": profile.level,
    }
