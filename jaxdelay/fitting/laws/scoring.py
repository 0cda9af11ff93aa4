"""An observation under its law, with any extra zeros and any limit."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdelay.fitting.arrays import Floats, Integers
from jaxdelay.fitting.laws import LAWS, tails
from jaxdelay.fitting.laws.densities import add_logs, positive

AT_MOST, EXACT, ABOVE = -1, 0, 1  # how the truth stands to a recorded number

_LARGEST_ARGUMENT = 1e17  # that NumPy's samplers take


class Scoring(NamedTuple):
    law: str
    has_zeros: bool = False  # if so, the last argument is their probability
    has_limits: bool = False

    def log_probability(self, y: Array, side: Array, *arguments: Array) -> Array:
        """Of one value for one particle. It is 0 if the value is missing."""
        law, missing = LAWS[self.law], jnp.isnan(y)
        y, own = jnp.where(missing, 1, y), arguments[: len(law.arguments)]
        if not self.has_limits:
            value = law.log_density(y, *own)
        else:
            value, (at_most, above) = self._with_tails(
                y, jnp.where(missing, EXACT, side), own
            )
            value = jnp.where(side == AT_MOST, at_most, value)
            value = jnp.where(side == ABOVE, above, value)
        if self.has_zeros:
            may_be_zero = (side == AT_MOST) | ((side == EXACT) & (y == 0))
            value = _with_zeros(value, arguments[-1], may_be_zero)
        return jnp.where(missing, 0, value)

    def _with_tails(
        self, y: Array, side: Array, own: Sequence[Array]
    ) -> tuple[Array, tails.Tails]:
        law = LAWS[self.law]
        if law.log_tails:
            return law.log_density(y, *own), law.log_tails(y, *own)
        return tails.summed(lambda count: law.log_density(count, *own), y, side)

    def draw(self, rng: np.random.Generator, arguments: ArrayLike) -> Floats:
        """A value for each set of arguments, or NaN where they are impossible."""
        law, every = LAWS[self.law], np.array(arguments, float)
        own = every[: len(law.arguments)]
        sound = (np.abs(every) < _LARGEST_ARGUMENT).all(0) & law.allows(*own)
        values = law.draw(rng, *np.where(sound, own, 1))
        if self.has_zeros:
            sound &= (every[-1] >= 0) & (every[-1] <= 1)
            values = np.where(rng.random(sound.shape) < every[-1], 0, values)
        return np.where(sound, values, np.nan)


def log_probability(
    scorings: Sequence[Scoring],
    values: Array | Floats,
    sides: Array | Integers,
    arguments: Sequence[Sequence[Array]],
) -> Array:
    """Of a row. Columns with the same law are scored as one array."""
    total = jnp.zeros((), values.dtype)
    for scoring in dict.fromkeys(each for each in scorings if each.law):
        chosen = [at for at, each in enumerate(scorings) if each == scoring]
        if len(chosen) == 1:
            (only,) = chosen
            own = values[only], sides[only], *arguments[only]
            total += scoring.log_probability(*map(jnp.asarray, own))
            continue
        stacked = map(jnp.stack, zip(*(arguments[at] for at in chosen), strict=True))
        own = values[np.array(chosen)], sides[np.array(chosen)], *stacked
        total += jax.vmap(scoring.log_probability)(*map(jnp.asarray, own)).sum()
    return total


def _with_zeros(value: Array, chance: Array, may_be_zero: Array) -> Array:
    """log(chance [may_be_zero] + (1 - chance) exp(value))."""
    extra = jnp.where(may_be_zero & (chance > 0), jnp.log(positive(chance)), -jnp.inf)
    usual = jnp.where(chance < 1, jnp.log(positive(1 - chance)) + value, -jnp.inf)
    return jnp.where((chance >= 0) & (chance <= 1), add_logs(extra, usual), -jnp.inf)
