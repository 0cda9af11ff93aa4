"""Poisson, binomial and gamma numbers against SciPy's distributions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxdelay.core.chance.counts import binomial, poisson
from jaxdelay.core.chance.dice import Die, keys_for
from jaxdelay.core.chance.gamma import gamma_of_mean_one
from jaxdelay.core.noise import seed_words
from jaxdelay.engines.fused.compiling import compiled
from jaxdelay.engines.protocol import PerLane

COUNT = 2**20
PRECISIONS = ["float32", "float64"]
# The edges of the bins, as probabilities. The last on each side holds some 30 draws.
TAIL = np.array([3e-5, 3e-4, 3e-3, 0.02])
EDGES = np.concatenate([TAIL, np.linspace(0.05, 0.95, 37), 1 - TAIL[::-1]])


@functools.cache
def of_one_lane(sampler):
    def draw(paths, step, args):
        key = keys_for(seed_words(1), {"x": ()})["x"]
        return PerLane(sampler(Die(key, paths.tree, step), *args))

    return draw


def drawn(sampler, precision, *args, step=0):
    with jax.enable_x64(precision == "float64"):
        paths = PerLane(jnp.arange(COUNT, dtype=jnp.uint32))
        inputs = paths, np.int32(step), [np.asarray(arg, precision) for arg in args]
        return np.asarray(compiled(of_one_lane(sampler), *inputs)(*inputs).tree, float)


def assert_distributed_as(values, law):
    """Pearson's test, and each bin on its own, so that the tails count."""
    cuts = np.unique(law.ppf(EDGES))
    expected = np.diff([0, *law.cdf(cuts), 1]) * len(values)
    found = np.bincount(np.searchsorted(cuts, values), minlength=len(expected))
    assert not found[expected == 0].any()
    z = (found - expected)[expected > 0] / np.sqrt(expected[expected > 0])
    assert stats.chi2.sf(np.sum(z**2), len(z) - 1) > 1e-4
    assert np.abs(z).max() < 4.5


@pytest.mark.parametrize("precision", PRECISIONS)
def test_poisson_numbers(precision):
    largest = 1e9 if precision == "float64" else 1e7
    for step, mean in enumerate([1e-3, 0.3, 4, 9.99, 10, 14.5, 300, 1e5, largest]):
        assert_distributed_as(
            drawn(poisson, precision, mean, step=step), stats.poisson(mean)
        )


@pytest.mark.parametrize("precision", PRECISIONS)
def test_binomial_numbers(precision):
    largest = 4e9 if precision == "float64" else 16e6
    cases = [(1, 0.3), (19, 0.5), (20, 0.5), (40, 0.75), (1e6, 1e-9), (1e7, 1.5e-6)]
    cases += [(500, 0.999), (1e5, 0.1), (largest, 0.25)]
    for step, (n, p) in enumerate(cases):
        values = drawn(binomial, precision, n, p, 1 - p, step=step)
        assert_distributed_as(values, stats.binom(int(n), p))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_gamma_numbers(precision):
    for step, shape in enumerate([0.2, 0.9, 1, 7, 1e4, 1e6]):
        values = drawn(gamma_of_mean_one, precision, 1 / shape, step=step)
        assert_distributed_as(values, stats.gamma(shape, scale=1 / shape))


def test_a_mean_of_one_in_a_million():
    """In float32, where 1 - exp(-mean) has one digit. Four standard errors are 28%."""
    rounds = 200
    arrivals = sum(drawn(poisson, "float32", 1e-6, step=k).sum() for k in range(rounds))
    expected = rounds * COUNT * 1e-6
    assert abs(arrivals - expected) < 4 * np.sqrt(expected)


def test_the_certain_cases():
    assert not drawn(poisson, "float64", 0).any()
    assert not drawn(binomial, "float64", 0, 0.3, 0.7).any()
    assert not drawn(binomial, "float64", 50, 0, 1).any()
    assert (drawn(binomial, "float64", 50, 1, 0) == 50).all()
    assert (drawn(gamma_of_mean_one, "float64", 0) == 1).all()
