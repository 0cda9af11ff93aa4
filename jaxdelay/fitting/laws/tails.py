"""The probability of each side of a limit, which scores a censored value."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxdelay.fitting.laws.densities import add_logs, positive

MOST_SUMMED = 100_000  # the highest limit on a count, whose terms are added one by one
_FEWEST_ABOVE = 50  # terms in an upper tail


class Tails(NamedTuple):
    """Logarithms."""

    at_most: Array
    above: Array


def of_normal(limit: Array, mean: Array, sd: Array) -> Tails:
    z = jnp.where(sd > 0, (limit - mean) / positive(sd), jnp.nan)
    return Tails(log_ndtr(z), log_ndtr(-z))


def of_lognormal(limit: Array, median: Array, sd_log: Array) -> Tails:
    """A median of 0 lies below every limit."""
    at_most, above = of_normal(jnp.log(limit), jnp.log(positive(median)), sd_log)
    if_not_positive = jnp.where(median == 0, 0, -jnp.inf)
    return Tails(
        jnp.where(median > 0, at_most, if_not_positive),
        jnp.where(median > 0, above, -jnp.inf),
    )


def of_rounded_normal(limit: Array, mean: Array, sd: Array) -> Tails:
    at_most, above = of_normal(limit + 0.5, mean, positive(sd))
    is_below = mean < limit + 0.5
    return Tails(
        jnp.where(sd > 0, at_most, jnp.where((sd == 0) & is_below, 0, -jnp.inf)),
        jnp.where(sd > 0, above, jnp.where((sd == 0) & ~is_below, 0, -jnp.inf)),
    )


def summed(
    log_density: Callable[[Array], Array], y: Array, side: Array
) -> tuple[Array, Tails]:
    """The density of a count at y, or else its tails there.

    A `side` of 0 gives the density, -1 the lower tail too, and 1 both tails. The upper
    is 1 less the lower, unless that would leave under half its digits. Then the limit
    is so far out that as many terms again hold all that counts.
    """
    first = jnp.where(side == 0, y, 0)
    beyond = jnp.where(side > 0, jnp.maximum(y, _FEWEST_ABOVE), 0)

    def add(offset: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        count = first + offset.astype(y.dtype)
        term, (at_y, at_most, far) = log_density(count), sums
        total = add_logs(jnp.where(count <= y, at_most, far), term)
        return (
            jnp.where(count == y, term, at_y),
            jnp.where(count <= y, total, at_most),
            jnp.where(count <= y, far, total),
        )

    terms = (y - first + 1 + beyond).astype(jnp.int32)
    nothing = jnp.full_like(y, -jnp.inf)
    at_y, at_most, far = lax.fori_loop(jnp.int32(0), terms, add, (nothing,) * 3)
    is_far = at_most > -(float(np.finfo(y.dtype).eps) ** 0.5)
    rest = jnp.log(-jnp.expm1(jnp.where(is_far, -1, at_most)))
    is_impossible = (at_most == -jnp.inf) & (far == -jnp.inf)
    return at_y, Tails(at_most, jnp.where(is_far | is_impossible, far, rest))
