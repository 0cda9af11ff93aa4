"""Each row's prediction from the rows before it: quantiles, and the residual."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdelay.fitting.arrays import Floats, Integers
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST
from jaxdelay.fitting.particles import Filtered
from jaxdelay.fitting.problem import Evaluation, Problem

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
DRAWS = 4000  # for each row

Prediction = dict[str, list[float] | list[list[float]]]


class _Predicted(NamedTuple):
    quantiles: Floats  # over (level, row)
    residuals: Floats  # standard normal, if the model is right


def predictions(problem: Problem, result: Evaluation) -> dict[str, Prediction]:
    rows, rng = problem.rows, np.random.default_rng(0)
    by_column: dict[str, Prediction] = {}
    for position, observation in enumerate(problem.observed.observations):
        values, sides = rows.values[:, position], rows.sides[:, position]
        if isinstance(result, Filtered):
            arguments = result.predictions[position]
            copies = math.ceil(DRAWS / arguments[0].shape[1])
            draws = observation.scoring.draw(rng, np.tile(arguments, copies))
            predicted = _Predicted(
                quantiles(draws), _residuals(rng, draws, values, sides)
            )
        else:
            mean = np.asarray(result.mean)[position]
            sd = np.asarray(result.variance)[position] ** 0.5
            with np.errstate(divide="ignore", invalid="ignore"):
                residuals = (values - mean) / sd
            predicted = _Predicted(mean + ndtri(LEVELS)[:, None] * sd, residuals)
        shown = rows.shown[:, position]
        by_column[str(observation.column)] = {
            "time": rows.times[shown].tolist(),
            "observed": values[shown].tolist(),
            "quantiles": predicted.quantiles[:, shown].tolist(),
            "residuals": predicted.residuals[shown].tolist(),
        } | ({"sides": sides[shown].tolist()} if sides.any() else {})
    return by_column


def quantiles(samples: Floats) -> Floats:
    """Over the last axis, of those that are numbers. The levels come first."""
    ordered = np.sort(np.where(np.isfinite(samples), samples, np.nan), axis=-1)
    last = np.maximum((~np.isnan(ordered)).sum(-1, keepdims=True) - 1, 0)
    places = LEVELS * last
    below = np.take_along_axis(ordered, np.floor(places).astype(int), -1)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), -1)
    return np.asarray(np.moveaxis(below + places % 1 * (above - below), -1, 0))


def _residuals(
    rng: np.random.Generator, draws: Floats, values: Floats, sides: Integers
) -> Floats:
    """The normal score of each value's rank among the draws.

    A tie, or a limit, takes a random rank of those that it allows, as in the
    randomised quantile residuals of Dunn and Smyth.
    """
    count = (~np.isnan(draws)).sum(1)
    below, up_to = (draws < values[:, None]).sum(1), (draws <= values[:, None]).sum(1)
    lowest = np.select([sides == AT_MOST, sides == ABOVE], [0, up_to], below)
    highest = np.where(sides == ABOVE, count, up_to)
    ranks = rng.integers(lowest, highest, endpoint=True)
    scores = ndtri((ranks + 0.5) / (count + 1))
    return np.where(np.isnan(values) | (count == 0), np.nan, scores)
