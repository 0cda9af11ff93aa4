"""The laws of an observation: each one's density, tails, sampler and valid data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdelay.fitting.arrays import Floats, Mask
from jaxdelay.fitting.laws import densities, sampling, tails


class Law(NamedTuple):
    arguments: tuple[str, ...]
    # Of (y, *arguments). It is NaN or -inf where the arguments are impossible.
    log_density: Callable[..., Array]
    draw: Callable[..., Floats]  # of (rng, *arguments)
    accepts: Callable[[Floats], Mask]
    needs: str  # what `accepts` asks, in words
    counts: bool = False  # whether the first argument is a count, or the mean of one
    # Of the same as the density. Without it, those of a count are summed.
    log_tails: Callable[..., tails.Tails] | None = None
    allows: Callable[..., Mask] = sampling.any_mean  # of the arguments of a draw

    @property
    def is_discrete(self) -> bool:
        return self.accepts is _is_count


def _is_count(y: Floats) -> Mask:
    return np.asarray((y >= 0) & (y == np.round(y)))


_COUNTS = "whole numbers of at least 0"
LAWS = {
    "normal": Law(
        arguments=("mean", "sd"),
        log_density=densities.normal,
        draw=lambda rng, mean, sd: rng.normal(mean, sd),
        accepts=np.isfinite,
        needs="finite values",
        log_tails=tails.of_normal,
    ),
    "lognormal": Law(
        arguments=("median", "sd_log"),
        log_density=densities.lognormal,
        draw=lambda rng, median, sd_log: median * rng.lognormal(0, sd_log),
        accepts=lambda y: y > 0,
        needs="positive values",
        log_tails=tails.of_lognormal,
        allows=lambda median, sd_log: (median >= 0) & (sd_log >= 0),
    ),
    "poisson": Law(
        arguments=("mean",),
        log_density=densities.poisson,
        draw=lambda rng, mean: rng.poisson(mean),
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
        allows=lambda mean: mean >= 0,
    ),
    "rounded_normal": Law(
        arguments=("mean", "sd"),
        log_density=densities.rounded_normal,
        draw=sampling.rounded_normal,
        accepts=_is_count,
        needs=_COUNTS,
        log_tails=tails.of_rounded_normal,
    ),
    "negbin": Law(
        arguments=("mean", "size"),
        log_density=densities.negbin,
        draw=sampling.negbin,
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
        allows=lambda mean, size: (mean >= 0) & (size > 0),
    ),
    "binomial": Law(
        arguments=("n", "p"),
        log_density=densities.binomial,
        draw=sampling.binomial,
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
        allows=sampling.are_trials,
    ),
    "betabinomial": Law(
        arguments=("n", "p", "size"),
        log_density=densities.betabinomial,
        draw=sampling.betabinomial,
        accepts=_is_count,
        needs=_COUNTS,
        counts=True,
        allows=lambda n, p, size: sampling.are_trials(n, p) & (size > 0),
    ),
}
