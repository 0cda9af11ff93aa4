"""Global indices from a function of a table of points: Sobol, Morris and PRCC.

SALib draws the samples. It also analyses small ones, with bootstrap intervals. Its
bootstrap holds every resample at once, 32 kB for each point of a Sobol sample. So a
large sample gets the normal interval that the bootstrap tends to.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdelay.ensemble.ranges import Box, sample
from jaxdelay.errors import JaxdelayError

Evaluate = Callable[[np.ndarray], np.ndarray]  # from (row, parameter) to (row,)
Indices = dict[str, np.ndarray]  # each has one value for each parameter

_BOOTSTRAP_UP_TO = 1024  # points
_RESAMPLES = 500
_Z = 1.96  # a normal variable is within this many sd 95% of the time

_RANK_VARIANCE = 1.06  # times 1/(n - 3): the variance of Fisher's z for ranks
_EXPLAINED = 1e-9  # of the largest rank: a residual below this is rounding
_ALMOST_ONE = 1 - 1e-15  # keeps Fisher's z finite


class Estimate(NamedTuple):
    value: np.ndarray
    half_width: np.ndarray  # of its 95% interval

    def named(self, name: str) -> Indices:
        return {
            name: self.value,
            f"{name}_low": self.value - self.half_width,
            f"{name}_high": self.value + self.half_width,
        }


def _problem(box: Box) -> dict[str, object]:
    return {
        "num_vars": len(box),
        "names": list(box),
        "bounds": [list(pair) for pair in box.values()],
    }


def _half_width(terms: np.ndarray) -> np.ndarray:
    """Of the 95% interval of a mean over the first axis."""
    return np.asarray(_Z * terms.std(axis=0, ddof=1) / np.sqrt(len(terms)))


def sobol(box: Box, points: int, seed: int, evaluate: Evaluate) -> Indices:
    """The share of the variance that each parameter explains, alone and in all."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample as saltelli_sample

    if points & (points - 1):
        raise JaxdelayError(
            "Sobol indices need a power of two of points, "
            f"such as {1 << points.bit_length()}"
        )
    problem = _problem(box)
    seed += 1  # SALib reads a seed of 0 as none
    table = saltelli_sample(problem, points, calc_second_order=False, seed=seed)
    values = evaluate(table)
    values = (values - values.mean()) / np.ptp(values)  # so that squares stay in range
    if points > _BOOTSTRAP_UP_TO:
        first, total = _sobol_of_large_sample(values.reshape(points, -1))
    else:
        found = analyze(
            problem,
            values,
            calc_second_order=False,
            num_resamples=_RESAMPLES,
            seed=seed,
        )
        first = Estimate(found["S1"], found["S1_conf"])
        total = Estimate(found["ST"], found["ST_conf"])
    return first.named("first_order") | total.named("total_order")


def _sobol_of_large_sample(rows: np.ndarray) -> tuple[Estimate, Estimate]:
    """SALib's estimators, with intervals by the delta method.

    A row holds f(A), then f(AB_j) for each parameter j, then f(B). A and B are two
    points, and AB_j is A with parameter j from B. With V the variance of f(A) and f(B),

        first_j = mean(f(B) (f(AB_j) - f(A))) / V
        total_j = mean((f(AB_j) - f(A))^2) / (2 V)

    Each is a ratio of means, R = mean(u) / mean(v). To first order, its error is that
    of the mean of (u - R v) / mean(v).
    """
    a, mixed, b = rows[:, :1], rows[:, 1:-1], rows[:, -1:]
    centre = (a.mean() + b.mean()) / 2
    squares = ((a - centre) ** 2 + (b - centre) ** 2) / 2
    variance = squares.mean() or np.inf  # where A and B do not vary, the indices are 0

    def share(terms: np.ndarray) -> Estimate:
        ratio = terms.mean(axis=0) / variance
        return Estimate(ratio, _half_width((terms - ratio * squares) / variance))

    return share(b * (mixed - a)), share((mixed - a) ** 2 / 2)


def morris(box: Box, points: int, seed: int, evaluate: Evaluate) -> Indices:
    """The mean size, the mean and the spread of the effects of each parameter."""
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample as trajectories

    problem = _problem(box)
    seed += 1
    table = trajectories(problem, points, seed=seed)
    values = evaluate(table)
    if points > _BOOTSTRAP_UP_TO:
        effects = _elementary_effects(box, table, values)
        size = Estimate(np.abs(effects).mean(axis=0), _half_width(np.abs(effects)))
        mean, spread = effects.mean(axis=0), effects.std(axis=0, ddof=1)
    else:
        found = analyze(problem, table, values, num_resamples=_RESAMPLES, seed=seed)
        size = Estimate(np.asarray(found["mu_star"]), found["mu_star_conf"])
        mean, spread = found["mu"], found["sigma"]
    return size.named("mu_star") | {"mu": mean, "sigma": spread}


def _elementary_effects(box: Box, table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The change per whole range, by trajectory and parameter.

    With k parameters a trajectory has k + 1 rows, and moves each parameter once.
    """
    count = len(box)
    widths = np.array([high - low for low, high in box.values()])
    moves = np.diff(table.reshape(-1, count + 1, count), axis=1) / widths
    changes = np.diff(values.reshape(-1, count + 1), axis=1)
    step_of_parameter = np.abs(moves).argmax(axis=1)
    effects = np.take_along_axis(changes, step_of_parameter, axis=1) / moves.sum(axis=1)
    return np.asarray(effects)


def prcc(box: Box, points: int, seed: int, evaluate: Evaluate) -> Indices:
    """The correlation of ranks, with the other parameters regressed out of both."""
    from scipy import stats

    table = sample(box, points, "lhs", seed).to_numpy()
    ranks = stats.rankdata(table, axis=0)
    outcome = stats.rankdata(evaluate(table))
    correlation = np.zeros(len(box))
    for index in range(len(box)):
        others = np.column_stack([np.ones(points), np.delete(ranks, index, 1)])
        pair = np.column_stack([ranks[:, index], outcome])
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        if residuals[:, 1].std() > _EXPLAINED * points:
            correlation[index] = np.corrcoef(residuals.T)[0, 1]

    z = np.arctanh(np.clip(correlation, -_ALMOST_ONE, _ALMOST_ONE))
    covariates = len(box) - 1
    se = np.sqrt(_RANK_VARIANCE / (points - 3 - covariates))
    return {
        "prcc": correlation,
        "prcc_low": np.tanh(z - _Z * se),
        "prcc_high": np.tanh(z + _Z * se),
        "p_value": 2 * stats.norm.sf(np.abs(z) / se),
    }
