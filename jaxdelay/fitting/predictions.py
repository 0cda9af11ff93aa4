"""Each row's prediction from the rows before it, as quantiles."""

import math

import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.particles import Filtered
from jaxdelay.fitting.problem import Evaluation, Problem

_LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_DRAWS = 4000  # for each row
_LARGEST_ARGUMENT = 1e17  # that NumPy's samplers take

Prediction = dict[str, list[float] | list[list[float]]]


def predictions(problem: Problem, result: Evaluation) -> dict[str, Prediction]:
    """By column: the times, the values observed, and quantiles over (level, row)."""
    observations, rows = problem.observed.observations, problem.rows
    if isinstance(result, Filtered):
        rng = np.random.default_rng(0)
        bands = [
            _sampled_quantiles(rng, observation.law, arguments)
            for observation, arguments in zip(
                observations, result.predictions, strict=True
            )
        ]
    else:
        means, variances = np.asarray(result.mean), np.asarray(result.variance)
        bands = list(
            means[:, None] + ndtri(_LEVELS)[:, None] * variances[:, None] ** 0.5
        )
    by_column: dict[str, Prediction] = {}
    for position, observation in enumerate(observations):
        shown = rows.shown[:, position]
        by_column[str(observation.column)] = {
            "time": rows.times[shown].tolist(),
            "observed": rows.values[shown, position].tolist(),
            "quantiles": bands[position][:, shown].tolist(),
        }
    return by_column


def _sampled_quantiles(
    rng: np.random.Generator, law: str, arguments: list[Array]
) -> Floats:
    """Quantiles of draws from the particles whose arguments are possible."""
    copies = math.ceil(_DRAWS / arguments[0].shape[1])
    tiled = np.array([np.tile(values, copies) for values in arguments], float)
    centre, spreads = tiled[0], tiled[1:]
    sound = (np.abs(tiled) < _LARGEST_ARGUMENT).all(0) & (spreads > 0).all(0)
    if law != "normal":
        sound &= centre >= 0
    draws = LAWS[law].draw(rng, *np.where(sound, tiled, 1))
    quantiles = np.full((len(_LEVELS), len(draws)), np.nan)
    for row in np.flatnonzero(sound.any(axis=1)):
        quantiles[:, row] = np.quantile(draws[row][sound[row]], _LEVELS)
    return quantiles
