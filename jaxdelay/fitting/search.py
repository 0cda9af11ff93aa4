"""Maximising a log-likelihood that may be noisy, in unbounded coordinates.

CMA-ES finds the hill: it uses only ranks, so a collapsed filter far from the data still guides it. Fitted
quadratics then average the noise away near the top, and give the curvature that the profiles follow.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

REACH = 14.0  # the search stays within exp(14), a million times, of the start
_WIDEST = 1.5  # the scale given to a flat direction


class Surface(NamedTuple):
    """A log-likelihood. `value(z, label)` uses the noise stream of its label, a tuple of integers."""

    value: Callable[[np.ndarray, tuple[int, ...]], float]
    map: Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
    origin: np.ndarray
    noise: float = 0.0  # the standard deviation of one value

    def batch(self, points: Sequence[np.ndarray], *label: int) -> np.ndarray:
        return np.array(
            self.map(
                lambda item: self.value(item[1], (*label, item[0])), enumerate(points)
            )
        )


class Peak(NamedTuple):
    z: np.ndarray
    scale: (
        np.ndarray
    )  # its columns are one standard error each: the covariance is scale @ scale.T
    converged: bool


def pooled(values: Any) -> float:
    """The log of the mean likelihood of several runs. The mean of the logs would sink with each unlucky run."""
    return float(logsumexp(values) - np.log(len(values)))


def explore(
    surface: Surface, starts: int, seed: int, advance: Callable[[float], None]
) -> list[np.ndarray]:
    """The promising ends of several searches, best first. They run as one batch, the first from the given start."""
    from cmaes import CMA

    rng, size = np.random.default_rng(seed), len(surface.origin)
    # Wide searches favour broad hills and narrow ones the nearest, so take turns.
    means = [
        surface.origin + rng.normal(0, 0.7 * bool(index), size)
        for index in range(starts)
    ]
    searches = [
        CMA(
            mean,
            (0.15, 0.5)[index % 2],
            seed=int(rng.integers(2**31)),
            population_size=6 + size,
        )
        for index, mean in enumerate(means)
    ]
    generations, active = 30 + 15 * size, list(searches)
    medians: dict[Any, list[float]] = {search: [] for search in searches}
    for generation in range(generations):
        asked = np.array(
            [[search.ask() for _ in range(search.population_size)] for search in active]
        )
        values = surface.batch(list(asked.reshape(-1, size)), 0, generation).reshape(
            len(active), -1
        )
        # A faint pull to the start keeps a parameter that does not matter from wandering off.
        values -= 1e-3 * ((asked - surface.origin) ** 2).sum(-1)
        for search, points, own in zip(active, asked, values, strict=True):
            search.tell(list(zip(points, -own, strict=True)))
        for search, own in zip(active, values, strict=True):
            medians[search].append(np.median(own))
        lead = max(float(np.mean(own[-3:])) for own in medians.values())
        active = [
            s
            for s in active
            if not s.should_stop()
            and _promising(medians[s], lead, generations - generation, surface)
        ]
        advance(1 / generations if active else 1 - generation / generations)
        if not active:
            break
    repeats = 4 if surface.noise else 1
    ends = surface.batch(
        [search.mean for search in searches for _ in range(repeats)], 1
    )
    heights = ends.reshape(starts, -1).mean(1)
    return [
        searches[index].mean
        for index in np.argsort(-heights)
        if heights[index] >= heights.max() - 3
    ]


def _promising(medians: list[float], lead: float, left: int, surface: Surface) -> bool:
    """Whether a search still climbs, and fast enough to catch the leader in the generations that are left."""
    window = 3 + len(surface.origin) // 2
    if len(medians) < 2 * window + 4 or medians[-1] < -1e11:
        return True
    height = np.median(medians[-window:])
    gain = height - np.median(medians[-2 * window : -window])
    return bool(
        gain > (0.3 if surface.noise else 0.02) and height + gain * left / window > lead
    )


def best_peak(
    surface: Surface, ends: list[np.ndarray], attempt: int
) -> tuple[Peak, float]:
    """The highest of the hills that these points stand on, and its height."""
    found: list[tuple[Peak, float]] = []
    for index, z in enumerate(ends):
        if all(
            np.linalg.norm(np.linalg.solve(peak.scale, z - peak.z)) > 3 + len(z) / 2
            for peak, _ in found
        ):
            peak = climb(surface, z, attempt * len(ends) + index)
            found.append(
                (
                    peak,
                    pooled(
                        surface.batch(
                            [peak.z] * (16 if surface.noise else 1), 8, attempt, index
                        )
                    ),
                )
            )
    return max(found, key=lambda pair: pair[1])


def _axis_scales(surface: Surface, z: np.ndarray) -> np.ndarray:
    """Along each coordinate, about the distance at which the surface has dropped by 1/2."""
    steps, target = np.full(len(z), 0.1), max(1.0, 3 * surface.noise)
    for attempt in range(12):
        values = surface.batch(
            [*(z + np.diag(steps)), *(z - np.diag(steps)), z, z], 2, attempt
        )
        drops = values[-2:].mean() - values[:-2].reshape(2, -1).mean(0)
        factors = np.clip(np.sqrt(target / np.maximum(drops, 1e-9)), 0.05, 3)
        new = np.minimum(steps * factors, _WIDEST)
        steps, settled = new, np.all(np.abs(np.log(new / steps)) < 0.4)
        if settled:
            break
    return steps / np.sqrt(2 * target)


def climb(surface: Surface, z: np.ndarray, attempt: int) -> Peak:
    """Fit a quadratic to values around z, move to its top and adopt its shape, until it stays put."""
    size, rng = len(z), np.random.default_rng(attempt)
    z = (
        polish(surface, z, np.diag(_axis_scales(surface, z)))[0]
        if not surface.noise
        else z
    )
    scale, calm = np.diag(_axis_scales(surface, z)), 0
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    count = (2 if surface.noise else 1) * (len(pairs) + size + min(4 * size, 12))
    for turn in range(10):
        half = rng.normal(size=(count, size))
        half *= rng.uniform(0.6, 1.3, (count, 1)) / np.linalg.norm(
            half, axis=1, keepdims=True
        )
        u = np.concatenate([half, -half]) * (
            np.clip(np.sqrt(8 * surface.noise), 1.2, 2.8) if surface.noise else 0.2
        )
        values = surface.batch(list(z + u @ scale.T), 3, attempt, turn)
        sound = values > values.max() - 30 - 5 * surface.noise
        if sound.mean() < 0.8:
            scale, calm = scale / 2, 0
            continue
        design = np.column_stack(
            [np.ones(len(u)), u, *(u[:, i] * u[:, j] for i, j in pairs)]
        )
        fitted = np.linalg.lstsq(design[sound], values[sound] - values.max())[0]
        curvature = np.zeros((size, size))
        curvature[tuple(zip(*pairs, strict=True))] = -fitted[size + 1 :]
        sizes, directions = np.linalg.eigh(curvature + curvature.T)
        whiten = directions / np.sqrt(
            np.maximum(sizes, 0.25 if surface.noise else 0.01)
        )
        axes, widths, _ = np.linalg.svd(scale @ whiten)
        new = axes * np.minimum(widths, _WIDEST)
        slope = new.T @ np.linalg.solve(scale.T, fitted[1 : size + 1])
        steady = (
            np.abs(
                np.log(np.linalg.svd(np.linalg.solve(scale, new), compute_uv=False))
            ).max()
            < 0.7
        )
        calm = calm + 1 if slope @ slope / 2 < 0.1 + 0.3 * surface.noise else 0
        if surface.noise:
            z = z + new @ slope * min(1, 1.5 / (np.linalg.norm(slope) + 1e-12)) / max(
                calm, 1
            )
        scale = new
        if (calm >= 2 and turn >= 2) if surface.noise else steady:
            break
    if surface.noise:
        return Peak(z, scale, calm > 0)
    z, _, converged = polish(surface, z, scale)
    return Peak(z, scale, converged)


def polish(
    surface: Surface, z: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """The top of a smooth surface over z + basis @ u, its height, and whether the search settled."""
    if not basis.shape[1]:
        return z, surface.value(z, ()), True

    def loss(u: np.ndarray) -> float:
        return -surface.value(z + basis @ u, ())

    options = {"gtol": 2e-3, "eps": 1e-4, "maxiter": 200}
    found = minimize(loss, np.zeros(basis.shape[1]), method="BFGS", options=options)
    settled = np.abs(found.jac).max() < 0.05
    if not settled:  # a kink, as at a delay on the grid, or a very narrow ridge
        simplex = found.x + np.vstack([0 * found.x, 0.3 * np.eye(len(found.x))])
        options = {
            "initial_simplex": simplex,
            "xatol": np.inf,
            "fatol": 1e-3,
            "maxfev": 150 * len(found.x),
        }
        found = minimize(loss, found.x, method="Nelder-Mead", options=options)
        settled = found.success
    return z + basis @ found.x, -float(found.fun), bool(settled)
