"""Cutting values into bins."""

from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.errors import JaxdelayError, warn

# A histogram of n values has n^0.4 bins, within these limits.
_BINS_POWER = 0.4
_MIN_BINS, _MAX_BINS = 10, 80
_MAX_JOINT_BINS = 40  # along each side
# Values that differ by less are one value to rounding, and cannot be cut into bins.
_RELATIVE_SPREAD, _ABSOLUTE_SPREAD = 1e-12, 1e-200


class Joint(NamedTuple):
    x_edges: Floats
    y_edges: Floats
    density: Floats  # over (y, x)


def has_spread(values: Floats) -> bool:
    least = _RELATIVE_SPREAD * np.abs(values).max() + _ABSOLUTE_SPREAD
    return bool(np.ptp(values) > least)


def edges_of(values: Floats, is_log: bool = False, most: int = _MAX_BINS) -> Floats:
    """Bins of whole numbers hold equally many, or they would look like a comb."""
    count = int(np.clip(values.size**_BINS_POWER, _MIN_BINS, most))
    low, high = float(values.min()), float(values.max())
    if is_log:
        if not high > 0:
            raise JaxdelayError("a logarithmic axis needs values above 0")
        if low <= 0:
            warn(
                f"{100 * np.mean(values <= 0):.3g}% of the values are not above 0, "
                "and have no bin on the logarithmic axis"
            )
        return np.geomspace(values[values > 0].min(), high * (1 + 1e-9), count + 1)
    if high - low < 2**52 and (values == np.round(values)).all():
        width = np.ceil((high - low + 1) / count)
        edges: Floats = low - 0.5 + width * np.arange((high - low) // width + 2)
        return edges
    return np.histogram_bin_edges(values, count if has_spread(values) else 1)


def heights_of(values: Floats, edges: Floats, is_log: bool) -> Floats:
    """Such that the area which the reader sees is the probability."""
    heights: Floats = np.histogram(values, edges)[0] / values.size
    return heights / _widths(edges, is_log)


def density_label(log: str) -> str:
    return "density per decade" if log else "density"


def joint_densities(samples: list[list[Floats]], log: str) -> list[Joint]:
    """Of each pair of samples, on the same bins."""
    x, y = (
        np.concatenate([pair[side].ravel() for pair in samples], dtype=float)
        for side in (0, 1)
    )
    if not (has_spread(x) and has_spread(y)):
        raise JaxdelayError("a joint density needs two states that both vary")
    x_edges = edges_of(x, "x" in log, _MAX_JOINT_BINS)
    y_edges = edges_of(y, "y" in log, _MAX_JOINT_BINS)
    areas = np.outer(_widths(y_edges, "y" in log), _widths(x_edges, "x" in log))
    found = []
    for own_x, own_y in samples:
        counts = np.histogram2d(own_y.ravel(), own_x.ravel(), (y_edges, x_edges))[0]
        found.append(Joint(x_edges, y_edges, counts / own_x.size / areas))
    return found


def _widths(edges: Floats, is_log: bool) -> Floats:
    return np.diff(np.log10(edges) if is_log else edges)
