"""Lines over a map, each with its label upon it."""

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from jaxdelay.arrays.types import Floats

OUTLINE = [patheffects.withStroke(linewidth=3, foreground="white")]  # for any colour
_BOX = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
_INSET = 0.09  # of the panel, which a label keeps from its edges if it can
_APART = 0.25  # of the panel, which it keeps from other labels if it can
_SAMPLES = 60


def label_curve(ax: Axes, pieces: list[Floats], text: str) -> None:
    """Near the middle of the longest piece. The axes have their scales and limits."""
    to_panel = ax.transScale + ax.transLimits
    walks = [_evenly(to_panel.transform(piece)) for piece in pieces if len(piece) > 1]
    walks = [walk for walk in walks if len(walk)]
    if not walks:
        return
    walk = max(walks, key=lambda each: np.abs(np.diff(each, axis=0)).sum())
    cost = np.abs(np.linspace(-0.5, 0.5, len(walk)))
    cost += 20 * np.maximum(np.abs(walk - 0.5).max(axis=1) - (0.5 - _INSET), 0)
    for other in ax.texts:
        cost += 10 * np.maximum(_APART - np.hypot(*(walk - other.get_position()).T), 0)
    x, y = np.clip(walk[np.argmin(cost)], _INSET, 1 - _INSET)
    label = ax.text(x, y, text, transform=ax.transAxes, zorder=6, bbox=_BOX)
    label.set(ha="center", va="center", fontsize="small")


def _evenly(points: Floats) -> Floats:
    """Equally spaced along a curve, and within the panel."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return points
    lengths = np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())
    at = np.linspace(0, lengths[-1], _SAMPLES)
    even = np.column_stack([np.interp(at, lengths, column) for column in points.T])
    inside: Floats = even[((even >= 0) & (even <= 1)).all(axis=1)]
    return inside
