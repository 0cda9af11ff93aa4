"""Means and spreads over paths, merged part by part in float64."""

from typing import NamedTuple

import numpy as np

from jaxdelay.ensemble.passes import Columns


class Moments(NamedTuple):
    paths: int
    mean: Columns
    squares: Columns  # sums of squared deviations from the mean

    @classmethod
    def of(cls, columns: Columns) -> "Moments":
        mean, squares = {}, {}
        with np.errstate(all="ignore"):
            for name, column in columns.items():
                first = column[..., :1].astype(float)
                centred = column - first
                shift = centred.mean(-1, keepdims=True)
                centred -= shift
                mean[name], squares[name] = (
                    (first + shift)[..., 0],
                    np.einsum("...i,...i", centred, centred),
                )
                if column.dtype == bool:
                    mean[name] = column.mean(-1)
        return cls(column.shape[-1], mean, squares)

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update for two samples."""
        paths = self.paths + other.paths
        mean, squares, share = {}, {}, other.paths / paths
        with np.errstate(all="ignore"):
            for name, own in self.mean.items():
                gap = other.mean[name] - own
                mean[name] = own + gap * share
                squares[name] = (
                    self.squares[name]
                    + other.squares[name]
                    + gap * gap * self.paths * share
                )
        return Moments(paths, mean, squares)

    def sd(self, name: str, noisy: bool = True) -> np.ndarray:
        """NaN for one noisy path, which says nothing of the spread."""
        if self.paths == 1:
            return self.squares[name] * (np.nan if noisy else 0)
        return np.sqrt(self.squares[name] / (self.paths - 1))

    def se(self, name: str, noisy: bool = True) -> np.ndarray:
        return self.sd(name, noisy) / np.sqrt(self.paths)
