"""Finding the highest hill of a log-likelihood that may be noisy.

CMA-ES uses only ranks, so a collapsed filter far from the data still guides it.
"""

import numpy as np

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.climbing import climb
from jaxdelay.fitting.surface import (
    COMPARING,
    EXPLORING,
    IMPOSSIBLE,
    RANKING,
    Peak,
    Surface,
    pooled,
)
from jaxdelay.progress import Advance

_SCATTER = 0.7  # of the further starts about the given one
# Wide searches favour broad hills and narrow ones the nearest, so they take turns.
_WIDTHS = (0.15, 0.5)
# A faint pull to the start keeps a parameter that does not matter from wandering off.
_PULL = 1e-3
_SHORTLIST = 3  # an end within this much of the best may yet be on the highest hill
_RUNS_TO_RANK = 4
_RUNS_TO_COMPARE = 16


class _Search:
    """One CMA-ES search, and the median value of each of its generations."""

    def __init__(self, start: Floats, width: float, seed: int) -> None:
        from cmaes import CMA

        self.cma = CMA(start, width, seed=seed, population_size=6 + len(start))
        self.medians: list[float] = []

    def ask(self) -> list[Floats]:
        return [self.cma.ask() for _ in range(self.cma.population_size)]

    def tell(self, points: Floats, values: Floats) -> None:
        self.cma.tell(list(zip(points, -values, strict=True)))
        self.medians.append(float(np.median(values)))

    def is_promising(self, lead: float, generations_left: int, noisy: bool) -> bool:
        """Whether it still climbs, and fast enough to catch the leader."""
        if self.cma.should_stop():
            return False
        medians, window = self.medians, 3 + self.cma.dim // 2
        if len(medians) < 2 * window + 4 or medians[-1] < IMPOSSIBLE / 10:
            return True
        height = np.median(medians[-window:])
        gain = height - np.median(medians[-2 * window : -window])
        least_gain = 0.3 if noisy else 0.02
        catches_up = height + gain * generations_left / window > lead
        return bool(gain > least_gain and catches_up)


def scattered(origin: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
    """Starts, of which the first is the origin."""
    return [
        origin + rng.normal(0, _SCATTER if index else 0, len(origin))
        for index in range(count)
    ]


def explore(surface: Surface, starts: int, seed: int, advance: Advance) -> list[Floats]:
    """The promising ends of several searches, best first.

    They run as one batch, the first from the given start.
    """
    rng, size = np.random.default_rng(seed), len(surface.origin)
    means = scattered(surface.origin, starts, rng)
    searches = [
        _Search(mean, _WIDTHS[index % 2], int(rng.integers(2**31)))
        for index, mean in enumerate(means)
    ]
    generations, active = 30 + 15 * size, list(searches)
    for generation in range(generations):
        asked = np.array([search.ask() for search in active])
        values = surface.batch(list(asked.reshape(-1, size)), EXPLORING, generation)
        values = values.reshape(len(active), -1)
        values -= _PULL * ((asked - surface.origin) ** 2).sum(-1)
        for search, points, heights in zip(active, asked, values, strict=True):
            search.tell(points, heights)
        lead = max(float(np.mean(search.medians[-3:])) for search in searches)
        left, noisy = generations - generation, surface.noise > 0
        active = [search for search in active if search.is_promising(lead, left, noisy)]
        advance((1 if active else left) / generations)
        if not active:
            break
    return shortlist(surface, [search.cma.mean for search in searches])


def shortlist(surface: Surface, ends: list[Floats]) -> list[Floats]:
    """The ends that are nearly as high as the best, best first."""
    runs = _RUNS_TO_RANK if surface.noise else 1
    values = surface.batch([end for end in ends for _ in range(runs)], RANKING)
    heights = np.array([pooled(row) for row in values.reshape(len(ends), runs)])
    lowest = heights.max() - _SHORTLIST
    return [ends[index] for index in np.argsort(-heights) if heights[index] >= lowest]


def best_peak(surface: Surface, ends: list[Floats], attempt: int) -> tuple[Peak, float]:
    """The highest of the hills that these points stand on, and its height."""
    found: list[tuple[Peak, float]] = []
    for index, z in enumerate(ends):
        if any(_stands_on(z, peak) for peak, _ in found):
            continue
        peak = climb(surface, z, attempt * len(ends) + index)
        found.append((peak, careful_height(surface, peak.z, COMPARING, attempt, index)))
    return max(found, key=lambda pair: pair[1])


def careful_height(surface: Surface, z: Floats, *label: int) -> float:
    runs = _RUNS_TO_COMPARE if surface.noise else 1
    return pooled(surface.batch([z] * runs, *label))


def _stands_on(z: Floats, peak: Peak) -> bool:
    standard_errors = np.linalg.norm(np.linalg.solve(peak.scale, z - peak.z))
    return bool(standard_errors <= 3 + len(z) / 2)
