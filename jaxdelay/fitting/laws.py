"""The laws of an observation: each one's density, sampler and valid data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxdelay.core.elementary import log, log1p_over


class Law(NamedTuple):
    arguments: tuple[str, ...]
    log_density: Callable[
        ..., Any
    ]  # of (y, *arguments); NaN where the arguments are impossible
    draw: Callable[..., np.ndarray]  # of (rng, *arguments)
    accepts: Callable[[np.ndarray], np.ndarray]
    needs: str


def _normal(y: Any, mean: Any, sd: Any) -> Any:
    return -(((y - mean) / sd) ** 2) / 2 - log(sd) - 0.5 * np.log(2 * np.pi).item()


def _counted(y: Any, mean: Any, rest: Any) -> Any:
    """y log(mean) + rest, with 0 log 0 = 0."""
    value = y * log(jnp.where((y == 0) & (mean == 0), 1, mean)) - gammaln(y + 1) + rest
    return jnp.where(mean >= 0, value, jnp.nan)


def _negbin(y: Any, mean: Any, size: Any) -> Any:
    shared = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
    # Far above the counts, the law is Poisson's to rounding, and the difference of gammas is all rounding.
    shared = jnp.where(
        size * jnp.finfo(y.dtype).eps ** 0.4 > y + 1, y * (y - 1) / (2 * size), shared
    )
    return _counted(
        y,
        mean,
        shared
        - (y + size) * (mean / size) * log1p_over(mean / size)
        + 0 * jnp.log(size),
    )


def _is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


_COUNTS = "whole numbers of at least 0"
LAWS = {
    "normal": Law(
        ("mean", "sd"),
        _normal,
        lambda rng, mean, sd: rng.normal(mean, sd),
        np.isfinite,
        "finite values",
    ),
    "lognormal": Law(
        ("median", "sd_log"),
        lambda y, median, sd: _normal(jnp.log(y), log(median), sd) - jnp.log(y),
        lambda rng, median, sd: median * rng.lognormal(0, sd),
        lambda y: y > 0,
        "positive values",
    ),
    "poisson": Law(
        ("mean",),
        lambda y, mean: _counted(y, mean, -mean),
        lambda rng, mean: rng.poisson(mean),
        _is_count,
        _COUNTS,
    ),
    "negbin": Law(
        ("mean", "size"),
        _negbin,
        lambda rng, mean, size: rng.poisson(
            np.minimum(rng.gamma(size, mean / size), 1e18)
        ),
        _is_count,
        _COUNTS,
    ),
}
