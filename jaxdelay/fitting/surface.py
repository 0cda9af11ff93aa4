"""A log-likelihood that may be noisy, over unbounded coordinates z."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from jaxdelay.fitting.arrays import Floats

CUTOFF = 1.9207294  # half the 95% point of chi-squared with one degree of freedom
# What an impossible row scores, so that a search still prefers fewer of them.
IMPOSSIBLE = -1e12

# A label names a noise stream. Its first number is the stage of the fit, so that no two
# stages share their noise.
Label = tuple[int, ...]
EXPLORING, RANKING, SCALING, CLIMBING, PROFILING = range(5)
CHECKING, REPORTING, GAUGING, COMPARING = range(5, 9)
ITERATING, FOLLOWING, FORECASTING, SAMPLING, SURVEYING = range(9, 14)

Item = TypeVar("Item")


class Mapper(Protocol):
    """As `Crew.map`."""

    def __call__(
        self, tag: str, function: Callable[[Item], ArrayLike], items: Iterable[Item], /
    ) -> Iterator[Floats]: ...


def in_turn(
    tag: str, function: Callable[[Item], ArrayLike], items: Iterable[Item]
) -> Iterator[Floats]:
    return (np.asarray(function(item), float) for item in items)


class Surface(NamedTuple):
    value: Callable[[Floats, Label], float]
    map: Mapper  # which may use threads or a cluster, and keep the results
    origin: Floats  # where the search starts
    noise: float = 0.0  # the standard deviation of one value
    coarse: bool = False  # whether float32 rounds it too much for tiny differences
    name: str = ""  # which tells its kept results from those of another

    def batch(self, points: Sequence[Floats], *label: int) -> Floats:
        """The value at each point, each with a stream of its own."""
        items = [(z, (*label, index)) for index, z in enumerate(points)]
        mapper = self.map if self.noise else in_turn  # or else it is too quick to share
        return np.array(list(mapper(self.name, self._value_of, items)))

    def _value_of(self, item: tuple[Floats, Label]) -> float:
        return self.value(*item)


class Peak(NamedTuple):
    z: Floats
    # Its columns are one standard error each: the covariance is scale @ scale.T.
    scale: Floats
    converged: bool


class Point(NamedTuple):
    z: Floats
    value: float
    settled: bool = True  # whether the search that found it came to rest
    after_jump: bool = False  # whether its profile falls to it in a jump


def depth(value: float, top: float) -> float:
    """A fall in standard errors, which is about linear in the distance from the top."""
    return float(np.sqrt(2 * max(top - value, 0)))


def pooled(values: Sequence[float] | Floats) -> float:
    """The log of the mean likelihood of several runs.

    The mean of the logs would sink with each unlucky run.
    """
    return float(logsumexp(values) - np.log(len(values)))
