"""Whether chains have mixed: R-hat and effective sample sizes.

They are those of Vehtari and others (2021), on split chains and normal scores of ranks.
Arrays run over (chain, draw, parameter).
"""

from collections.abc import Mapping

import jax
import numpy as np
import xarray as xr
from blackjax import diagnostics
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxdelay.arrays.host import host
from jaxdelay.errors import shorten
from jaxdelay.fitting.arrays import Floats

_WORST_R_HAT = 1.05
_FEWEST_EFFECTIVE, _FEWEST_FOR_A_CHAIN = 100, 50

_effective_size = jax.jit(diagnostics.effective_sample_size)
_r_hat = jax.jit(diagnostics.potential_scale_reduction)


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _scores(draws: Floats) -> Floats:
    flat = draws.reshape(-1, draws.shape[-1])
    scores = ndtri((rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4))
    return np.asarray(scores.reshape(draws.shape))


def _effective(halves: Floats) -> Floats:
    with host():
        return np.asarray(_effective_size(halves), float).reshape(-1)


def effective_sizes(draws: Floats) -> Floats:
    return _effective(_scores(_halves(draws)))


def _r_hats(draws: Floats) -> Floats:
    """The worse of those of the centre and of the spread."""
    folded = np.abs(draws - np.median(draws, (0, 1)))
    with host():
        both = [np.asarray(_r_hat(_scores(_halves(each)))) for each in (draws, folded)]
    return np.asarray(np.maximum(*both), float).reshape(-1)


def summary(by_name: Mapping[str, Floats]) -> xr.Dataset:
    draws = np.stack(list(by_name.values()), -1)
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], (0, 1))
    tails = [draws <= end for end in np.quantile(draws, [0.05, 0.95], (0, 1))]
    columns = {
        "mean": draws.mean((0, 1)),
        "sd": draws.std((0, 1), ddof=1),
        "median": median,
        "low": low,
        "high": high,
        "r_hat": _r_hats(draws),
        "ess_bulk": effective_sizes(draws),
        "ess_tail": np.minimum(*(_effective(_halves(1.0 * tail)) for tail in tails)),
    }
    variables = {name: ("parameter", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"parameter": np.array(list(by_name), object)})


def doubts(table: xr.Dataset, chains: int) -> list[str]:
    """About the rows of a summary."""
    names, r_hats = table["parameter"].values, table["r_hat"].values
    sizes = np.nan_to_num(np.minimum(table["ess_bulk"], table["ess_tail"]))
    wanted = max(_FEWEST_EFFECTIVE, _FEWEST_FOR_A_CHAIN * chains)
    found = []
    if (apart := ~(r_hats <= _WORST_R_HAT)).any():
        found.append(
            f"the chains disagree on {shorten(', '.join(names[apart]))}: R-hat reaches "
            f"{r_hats.max():.2f}, and should be below {_WORST_R_HAT}. Do not use these "
            "draws. Take more; if they still disagree, there may be several modes"
        )
    if (few := sizes < wanted).any():
        found.append(
            f"the effective sample size of {shorten(', '.join(names[few]))} is as low "
            f"as {sizes.min():.0f}, and should be above {wanted}, so the intervals are "
            "rough. Take more draws"
        )
    return found
