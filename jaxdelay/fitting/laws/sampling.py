"""Draws from the laws, in NumPy."""

import numpy as np

from jaxdelay.fitting.arrays import Floats, Mask

_LARGEST_POISSON_MEAN = 1e18  # that NumPy can draw from


def any_mean(mean: Floats, *spreads: Floats) -> Mask:
    return np.asarray(np.all([np.isfinite(mean), *(s >= 0 for s in spreads)], axis=0))


def are_trials(n: Floats, p: Floats) -> Mask:
    return np.asarray((n >= 0) & (p >= 0) & (p <= 1))


def rounded_normal(rng: np.random.Generator, mean: Floats, sd: Floats) -> Floats:
    return np.maximum(np.floor(rng.normal(mean, sd) + 0.5), 0)


def negbin(rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
    rate = np.minimum(rng.gamma(size, mean / size), _LARGEST_POISSON_MEAN)
    return np.asarray(rng.poisson(rate), float)


def binomial(rng: np.random.Generator, n: Floats, p: Floats) -> Floats:
    trials = np.floor(n) + (rng.random(np.shape(n)) < n % 1)
    return np.asarray(rng.binomial(trials.astype(np.int64), p), float)


def betabinomial(
    rng: np.random.Generator, n: Floats, p: Floats, size: Floats
) -> Floats:
    is_sure = (p * size <= 0) | ((1 - p) * size <= 0)
    mean = np.where(is_sure, 0.5, p)
    chance = rng.beta(mean * size, (1 - mean) * size)
    return binomial(rng, n, np.where(is_sure, p, chance))
