"""Where to end an integral whose upper limit is infinite."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.delays import Read

# A kernel is looked at on these lags beyond its start, which suit any unit of time.
_LAGS = np.geomspace(1e-9, 1e12, 1117)  # 16 in each doubling
_NEXT = float(_LAGS[1] / _LAGS[0])
# It ends where the mass in a doubling of the lag is below this share of the largest.
_TAIL = 1e-9
# The end moves continuously with the parameters, while that share falls by this factor.
_RAMP = 3.0
# Another precision may put the end a little later, so a ring is this much longer.
MARGIN = 1.001


@dataclass(frozen=True)
class Cutoff:
    """An upper limit, as a function of (t, x, p)."""

    kernel: Function  # of (s, p)
    start: Function  # of (t, x, p)

    def __call__(self, t: Value, x: Values, p: Values) -> Array:
        return cutoff(lambda s: self.kernel(s, p), self.start(t, x, p))


def endless(read: Read) -> Read:
    """An integral with a kernel, whose upper limit is to be infinite."""
    assert read.kernel is not None
    start = read.bounds[0]
    return replace(read, bounds=(start, Cutoff(read.kernel, start)), is_endless=True)


def cutoff(kernel: Callable[[Value], Value], start: Value) -> Array:
    """The lag beyond which the kernel is negligible. Arrays share the latest."""
    start = jnp.asarray(start, float)
    lags = jnp.asarray(_LAGS.astype(start.dtype))
    sizes = jax.vmap(lambda lag: jnp.abs(kernel(start + lag)) * lag, 0, -1)(lags)
    latest: Array = _where_negligible(start, lags, sizes)
    return latest


@jax.jit
def _where_negligible(start: Array, lags: Array, sizes: Array) -> Array:
    """The search for switches knows this by name: nothing depends on the tail's end."""
    masses = jax.lax.stop_gradient(jnp.maximum(jnp.nan_to_num(sizes, posinf=0), 0))
    peak = jnp.maximum(masses.max(-1, keepdims=True), np.finfo(start.dtype).tiny)
    weights = jnp.clip((masses / peak * (_RAMP / _TAIL) - 1) / (_RAMP - 1), 0, 1)
    latest: Array = jax.lax.stop_gradient(start.max()) + _NEXT * (weights * lags).max()
    return latest
