"""Intervals on made-up surfaces, whose true ones are known, with a filter's noise."""

import numpy as np
import pytest

from jaxdelay.fitting import profiles
from jaxdelay.fitting.surface import Peak, Surface, pooled


def first_interval(log_likelihood, scale, noise, seed):
    def value(z, label):  # its exponential is unbiased, as a filter's is
        return (
            log_likelihood(z)
            + noise * np.random.default_rng([seed, len(label), *label]).normal()
            - noise**2 / 2
        )

    peak = Peak(np.zeros(len(scale)), scale, True)
    surface = Surface(
        value, lambda function, items: [function(item) for item in items], peak.z, noise
    )
    below, above = (profiles.walk(surface, peak, 0.0, 0, side, 0) for side in (-1, 1))
    return profiles.interval([*below, profiles.Point(peak.z, 0.0), *above], 0, noise)


def test_runs_pool_as_likelihoods():
    assert pooled(np.log([1.0, 2.0, 6.0]) - 1000) == pytest.approx(np.log(3) - 1000)


@pytest.mark.parametrize("seed", range(10))
def test_a_flat_side_stays_open_when_the_fitted_ridge_is_wrong(seed):
    scale = np.eye(7)
    scale[1:, 0] = 2
    found = first_interval(lambda z: -z[1:] @ z[1:] / 2, scale, 1.5, seed)
    assert (found.low, found.high) == (-np.inf, np.inf)


@pytest.mark.parametrize("noise", [0.45, 1.5])
def test_noise_widens_an_interval_a_little_and_does_not_narrow_it(noise):
    covariance = (np.eye(6) + 1) / 2
    precision, scale = np.linalg.inv(covariance), np.linalg.cholesky(covariance)
    found = [
        first_interval(lambda z: -z @ precision @ z / 2, scale, noise, seed)
        for seed in range(40)
    ]
    widths = np.array([one.high - one.low for one in found]) / (2 * 1.96)
    assert 1 - 3 * widths.std() / 40**0.5 < widths.mean() < 1.25
