"""A smooth hill through many noisy values of a log-likelihood.

It is a quadratic in bent coordinates, w = (exp(b z) - 1)/b, plus a Gaussian process for
what that misses. A bend makes a hill skew, or level on one side, as it is where a noise
intensity goes to 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.special import exprel

from jaxdelay.fitting.arrays import Floats

_MOST_BEND = 2.5
_USUAL_BEND = 0.5  # over one standard deviation of the samples
_LEAST_CURVATURE = 0.02  # in the same units, so that the hill has one top
_AMPLITUDE, _LENGTH = 3, 3  # of the process, in log units and those deviations
_HALF_WEIGHT = 6  # the depth at which a sample counts half
_TURNS = 4


class _Frame(NamedTuple):
    """Bent coordinates, in which the samples have mean 0 and covariance 1."""

    centre: Floats
    bends: Floats
    mean: Floats
    whitening: Floats

    @classmethod
    def of(cls, z: Floats, centre: Floats, bends: Floats) -> "_Frame":
        size = len(centre)
        bent = cls(centre, bends, np.zeros(size), np.eye(size))(z)
        root = np.linalg.cholesky(np.cov(bent.T).reshape(size, size))
        return cls(
            centre, bends, bent.mean(0), np.asarray(np.linalg.inv(root).T, float)
        )

    def __call__(self, z: Floats) -> Floats:
        shift = z - self.centre
        bent = shift * exprel(np.minimum(self.bends * shift, 30))
        return np.asarray((bent - self.mean) @ self.whitening)


@dataclass(frozen=True, eq=False)
class Surrogate:
    frame: _Frame
    height: float
    slope: Floats
    curvature: Floats
    knots: Floats  # the samples, in the frame
    loads: Floats  # of the process at each
    misfit: float = 0.0  # the usual distance of a sample from the hill

    def __call__(self, z: Floats) -> Floats:
        """At each row of z."""
        u = self.frame(z)
        quadratic = self.height + u @ self.slope - ((u @ self.curvature) * u).sum(1) / 2
        return np.asarray(quadratic + _covariance(u, self.knots) @ self.loads)

    def at(self, z: Floats) -> float:
        return float(self(z[None])[0])


def coefficients(size: int) -> int:
    return (size + 1) * (size + 2) // 2 + size


def fit_surrogate(
    z: Floats, values: Floats, noise: float, centre: Floats, bends: Floats
) -> Surrogate:
    """`bends` are a first guess.

    A filter's logarithm is too low on average, with rare deep falls. So the fit is to
    the mean of the likelihood's square root, by reweighted least squares.
    """
    targets, weights = values, np.ones(len(values))
    for turn in range(_TURNS):
        if turn % 2 == 0:
            bends = _best_bends(z, targets, weights / noise, centre, bends)
        hill = _quadratic(_Frame.of(z, centre, bends), z, targets, weights)
        if turn >= _TURNS - 2:
            hill = _with_process(hill, z, targets, noise / weights)
        fitted = hill(z)
        targets = fitted + 2 * np.expm1(np.minimum((values - fitted) / 2, 2))
        weights = 1 / np.hypot(1, (fitted.max() - fitted) / _HALF_WEIGHT)
    return replace(hill, misfit=float(np.std(weights * (targets - fitted))))


def _terms(u: Floats) -> Floats:
    first, second = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, u[:, first] * u[:, second]])


def _regress(terms: Floats, targets: Floats, weights: Floats) -> Floats:
    weighted = terms.T * weights**2
    normal = weighted @ terms + 1e-6 * np.eye(terms.shape[1])
    return np.asarray(np.linalg.solve(normal, weighted @ targets), float)


def _best_bends(
    z: Floats, targets: Floats, weights: Floats, centre: Floats, guess: Floats
) -> Floats:
    spread = np.minimum(z.std(0), 0.5)

    def errors(bends: Floats) -> Floats:
        terms = _terms(_Frame.of(z, centre, bends)(z))
        residuals = targets - terms @ _regress(terms, targets, weights)
        return np.append(weights * residuals, bends * spread / _USUAL_BEND)

    most = _MOST_BEND / (2 * spread)
    guess = np.clip(guess, -0.99 * most, 0.99 * most)
    found = least_squares(
        errors,
        guess,
        bounds=(-most, most),
        x_scale=1 / spread,
        diff_step=1e-4,
        max_nfev=5,
    )
    return np.asarray(found.x)


def _quadratic(frame: _Frame, z: Floats, targets: Floats, weights: Floats) -> Surrogate:
    u, size = frame(z), z.shape[1]
    terms, upper = _terms(u), np.zeros((size, size))
    upper[np.triu_indices(size)] = -_regress(terms, targets, weights)[size + 1 :]
    sizes, directions = np.linalg.eigh(upper + upper.T)
    curvature = directions * np.maximum(sizes, _LEAST_CURVATURE) @ directions.T
    rest = targets + ((u @ curvature) * u).sum(1) / 2
    height, *slope = _regress(terms[:, : size + 1], rest, weights)
    return Surrogate(frame, height, np.array(slope), curvature, u[:0], np.zeros(0))


def _with_process(
    hill: Surrogate, z: Floats, targets: Floats, errors: Floats
) -> Surrogate:
    knots = hill.frame(z)
    covariance = _covariance(knots, knots) + np.diag(errors**2)
    loads = solve(covariance, targets - hill(z), assume_a="pos")
    return replace(hill, knots=knots, loads=loads)


def _covariance(a: Floats, b: Floats) -> Floats:
    squares = cdist(a, b, "sqeuclidean")
    return np.asarray(_AMPLITUDE**2 * np.exp(-squares / (2 * _LENGTH**2)))
