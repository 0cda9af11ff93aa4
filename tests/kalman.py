"""A linear delay equation with additive noise, and its exact filter in plain NumPy.

    dx = (c - k x(t - tau)) dt + sigma dW,    y = normal(x, r)

Euler's steps are linear in the state with its ring, so a Kalman filter is exact.
"""

import functools

import numpy as np
import pandas as pd
from helpers import model
from scipy import stats

DT, LAG, EVERY, RING = 0.1, 8, 5, 13
TRUTH = {"c": 1.0, "k": 1.2, "sigma": 0.5, "r": 0.3, "tau": LAG * DT}
OBSERVE = {"y": "normal(x, r)"}
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]


@functools.cache
def linear():
    return model(
        {"x": 2},
        TRUTH,
        dx="(c - k*x(t - tau))*dt + sigma*dW",
        define={"old": "x(t - 0.3)"},
        thresholds={"level": "c/k", "variance": "sigma^2", "one": "tau/tau"},
        run={"dt": DT, "t_end": 10},
    )


def advance(mean, cov, steps, c, k, sigma, tau, **others):
    """Place j holds x at j steps ago."""
    A = np.eye(RING, k=-1)
    A[0, 0] = 1
    A[0, round(tau / DT)] -= k * DT
    for _ in range(steps):
        mean, cov = A @ mean, A @ cov @ A.T
        mean[0] += c * DT
        cov[0, 0] += sigma**2 * DT
    return mean, cov


def filtered(values, **params):
    """The log-likelihood, each row's mean and covariance, and its residual."""
    p = TRUTH | params
    mean, cov = np.full(RING, 2.0), np.zeros((RING, RING))
    total, rows, residuals = 0.0, [], []
    for y in values:
        mean, cov = advance(mean, cov, EVERY, **p)
        if not np.isnan(y):
            variance, error = cov[0, 0] + p["r"] ** 2, y - mean[0]
            total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
            residuals.append(error / variance**0.5)
            gain = cov[:, 0] / variance
            mean, cov = mean + gain * error, cov - np.outer(gain, cov[0])
        rows.append((mean, cov))
    return total, rows, np.array(residuals)


def ahead(values, count, fitted, **changes):
    """The mean and the deviation of x at each of the next rows."""
    mean, cov = filtered(values, **fitted)[1][-1]
    found = []
    for _ in range(count):
        mean, cov = advance(mean, cov, EVERY, **(TRUTH | fitted | changes))
        found.append((mean[0], cov[0, 0] ** 0.5))
    return np.array(found).T


def simulated(rows, seed, **params):
    p, rng = TRUTH | params, np.random.default_rng(seed)
    x = [2.0] * (LAG + 1)
    for _ in range(rows * EVERY):
        noise = p["sigma"] * DT**0.5 * rng.normal()
        x.append(x[-1] + (p["c"] - p["k"] * x[-1 - LAG]) * DT + noise)
    y = x[LAG + EVERY :: EVERY] + p["r"] * rng.normal(size=rows)
    return pd.DataFrame({"y": y}, EVERY * DT * np.arange(1, rows + 1))


def normal_quantiles(means, deviations):
    return stats.norm.ppf(np.array(LEVELS)[:, None], means, deviations)
