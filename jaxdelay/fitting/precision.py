"""Whether float32 can carry a likelihood, by comparison with float64 on the host."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxdelay.arrays.devices import host_device
from jaxdelay.arrays.host import host
from jaxdelay.core import noise
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.problem import Problem

USE_FLOAT64 = 'Use precision="float64" (--precision float64)'
ENABLE_FLOAT64 = (
    'Call jax.config.update("jax_enable_x64", True) before building the function'
)

_TOLERANCE = 0.05  # in the log-likelihood; it moves an interval's end by about 1%
_RELATIVE_TOLERANCE = 1e-5  # far from the top, only the leading digits matter
_MOST_PARTICLES = 1000  # keeps the comparison cheap
_PAIRS = 8  # of runs of a filter, to tell rounding from Monte Carlo error
_STANDARD_ERRORS = 6  # which chance exceeds once in 2,000 times, with so many pairs


def rounding_doubt(
    problem: Problem, points: Sequence[Mapping[str, float]], remedy: str = USE_FLOAT64
) -> str | None:
    """A warning, if float32 spoils the likelihood at any of these parameters."""
    if problem.plan.precision != "float32" or host_device().platform == "tpu":
        return None
    eq = problem.plan.equations
    if eq.demography == COUNTS and set(eq.states) <= {*eq.moved_by_flows, *eq.regimes}:
        return None  # whole numbers are exact, or else their path is stopped
    problem = problem.with_particles(min(problem.particles or 1, _MOST_PARTICLES))
    for values in points:
        if finding := _compare(problem, values):
            return (
                f"float32 cannot carry this likelihood: {finding}. Its 7 digits lose "
                f"small changes in large states. {remedy}"
            )
    return None


def _compare(problem: Problem, values: Mapping[str, float]) -> str | None:
    single, double = _terms(problem, values, 0)
    if not _differ(single, double):
        return None
    if problem.particles:
        return _compare_filters(problem, values)
    finding = f"it gives {single.sum():.2f} where float64 gives {double.sum():.2f}"
    if np.isfinite(single).all() and np.isfinite(double).all():
        errors = np.abs(single - double)
        time = problem.rows.times[errors.argmax()]
        finding += f", and the row at time {time:g} is off by {errors.max():.2g}"
    return finding


def _terms(
    problem: Problem, values: Mapping[str, float], seed: int
) -> tuple[Floats, Floats]:
    """Each row's log-likelihood in float32 and in float64, with the same noise."""
    with host():
        words = noise.seed_words(seed)
        single = problem.evaluate(values, words)
        double = problem.with_precision("float64").evaluate(values, words)
        return np.asarray(single.terms, float), np.asarray(double.terms, float)


def _tolerance(value: float) -> float:
    return max(_TOLERANCE, _RELATIVE_TOLERANCE * abs(value))


def _differ(single: Floats, double: Floats) -> bool:
    """The rows' errors may cancel by chance, so their norm counts too."""
    is_possible = [bool(np.isfinite(terms).all()) for terms in (single, double)]
    if not all(is_possible):
        return any(is_possible)
    errors = single - double
    error = max(abs(errors.sum()), np.linalg.norm(errors))
    return bool(error > _tolerance(double.sum()))


def _compare_filters(problem: Problem, values: Mapping[str, float]) -> str | None:
    """One particle resampled differently parts two runs, so compare their means."""
    pairs = np.array([_terms(problem, values, seed) for seed in range(_PAIRS)])
    single, double = pairs.sum(axis=2).T
    if not np.isfinite(double).all():
        return None  # the filter collapses in any precision
    finding = (
        f"the filter averages {single.mean():.2f} where float64 gives "
        f"{double.mean():.2f}"
    )
    possible = np.isfinite(single)
    if possible.sum() <= _PAIRS / 2:
        return finding
    errors = (single - double)[possible]
    chance = _STANDARD_ERRORS * errors.std(ddof=1) / np.sqrt(len(errors))
    return finding if abs(errors.mean()) > _tolerance(double.mean()) + chance else None
