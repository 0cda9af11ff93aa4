"""A state's history, from the rows of a column up to the model's start."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Floats, Named

_AT_THE_START = 1e-9


@dataclass(frozen=True)
class DataHistory:
    """Linear between the rows, and constant outside them."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def of(cls, times: Floats, values: Floats) -> "DataHistory":
        """From a whole column, with its times on the model's clock."""
        keep = ~np.isnan(values) & (times <= _AT_THE_START)
        return cls(tuple(times[keep].tolist()), tuple(values[keep].tolist()))

    def __call__(self, t: Array, p: Named) -> Array:
        return jnp.interp(t, jnp.array(self.times), jnp.array(self.values))
