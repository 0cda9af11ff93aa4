"""Means and spreads over paths, merged part by part in float64."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats

Columns = dict[str, Floats]  # arrays by name


class Moments(NamedTuple):
    paths: int
    mean: Columns
    squares: Columns  # sums of squared deviations from the mean
    samples: tuple[Columns, ...] = ()  # each path's values, in parts, for quantiles

    @classmethod
    def of(cls, columns: Columns) -> "Moments":
        """From columns that have the paths on their last axis."""
        mean, squares = {}, {}
        with np.errstate(all="ignore"):
            for name, column in columns.items():
                mean[name], squares[name] = _mean_and_squares(column)
        paths = next(iter(columns.values())).shape[-1]
        return cls(paths, mean, squares)

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update for two samples."""
        paths = self.paths + other.paths
        share = other.paths / paths
        mean, squares = {}, {}
        with np.errstate(all="ignore"):
            for name in self.mean:
                gap = other.mean[name] - self.mean[name]
                between = gap * gap * self.paths * share
                mean[name] = self.mean[name] + gap * share
                squares[name] = self.squares[name] + other.squares[name] + between
        return Moments(paths, mean, squares, self.samples + other.samples)

    def quantiles(self, name: str, levels: tuple[float, ...]) -> Floats:
        """With the levels on a first axis."""
        values = np.concatenate([part[name] for part in self.samples], -1, dtype=float)
        with np.errstate(all="ignore"):
            result: Floats = np.quantile(values, levels, -1, overwrite_input=True)
        return result

    def sd(self, name: str, noisy: bool = True) -> Floats:
        """NaN for one noisy path, which says nothing of the spread."""
        if self.paths == 1:
            return self.squares[name] * (np.nan if noisy else 0)
        spread: Floats = np.sqrt(self.squares[name] / (self.paths - 1))
        return spread

    def se(self, name: str, noisy: bool = True) -> Floats:
        error: Floats = self.sd(name, noisy) / np.sqrt(self.paths)
        return error


def _mean_and_squares(column: Floats) -> tuple[Floats, Floats]:
    """Taken about the first path, so that equal paths give no spread at all."""
    first = column[..., :1].astype(float)
    deviations = column - first
    shift = deviations.mean(-1, keepdims=True)
    deviations -= shift
    mean = column.mean(-1) if column.dtype == bool else (first + shift)[..., 0]
    return mean, np.einsum("...i,...i", deviations, deviations)
