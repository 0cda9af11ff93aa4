"""The Gaussian approximation to a stationary density, to draw over its histogram."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxdelay.analysis.analyze import Report
from jaxdelay.arrays.types import Floats
from jaxdelay.fitting.datasets import element
from jaxdelay.model.definition import Definition
from jaxdelay.plots.palette import ORANGE
from jaxdelay.plots.rests import rests_of

_REACH = 4  # standard deviations


class Gaussian(NamedTuple):
    share: float  # of the samples, which lie nearest to its rest
    mean: float
    sd: float


def gaussians_near(
    late: xr.Dataset, model: Definition | None
) -> dict[str, list[Gaussian]]:
    """By state, with one for each stable rest that the paths come near."""
    if model is None or not model.is_random:
        return {}
    stable = [each for each in rests_of(model) if each.get("covariance")]
    own = stable[0]["covariance"] if stable else ()
    if not (saved := [state for state in own if _is_whole(late, model, state)]):
        return {}
    shares = _shares({state: element(late, state).values for state in saved}, stable)
    gaussians: dict[str, list[Gaussian]] = {}
    for share, rest in zip(shares, stable, strict=True):
        for state in saved:
            variance = rest["covariance"][state][state]
            if share > 0 and variance > 0:
                gaussian = Gaussian(share, rest["state"][state], variance**0.5)
                gaussians.setdefault(state, []).append(gaussian)
    return gaussians


def _shares(samples: dict[str, Floats], rests: list[Report]) -> Floats:
    """Of the samples, that are nearest to each rest."""

    def distances(rest: Report) -> Floats:
        gaps = [
            np.abs(values - rest["state"][state]) / (np.abs(values).mean() or 1)
            for state, values in samples.items()
        ]
        return np.ravel(sum(gaps))

    nearest = np.argmin([distances(rest) for rest in rests], 0)
    return np.bincount(nearest, minlength=len(rests)) / len(nearest)


def _is_whole(run: xr.Dataset, model: Definition, name: str) -> bool:
    """Whether the run has the state of this element, and not just a slice of it."""
    state = name.partition("[")[0]
    return state in run and run[state].shape[2:] == model.equations.shapes[state]


def draw_gaussians(ax: Axes, gaussians: list[Gaussian]) -> None:
    """Their mixture."""
    shares, means, sds = np.array(gaussians).T
    x = np.sort(means + sds * np.linspace(-_REACH, _REACH, 161)[:, None], axis=None)
    z = (x[:, None] - means) / sds
    density = np.exp(-(z**2) / 2) / (sds * np.sqrt(2 * np.pi)) @ shares
    ax.plot(x, density, color=ORANGE, lw=1.4, ls="--", label="Gaussian approximation")
