"""A threshold as a statistic: its formula at each point, with nothing simulated."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.ensemble.measure import Lanes
from jaxdelay.ensemble.recorder import Measured


@dataclass(frozen=True)
class Threshold:
    name: str  # of the statistic
    formula: Function  # of p
    parameters: dict[str, float]
    wrt: tuple[str, ...]

    def measure(self, lanes: Lanes) -> Measured:
        """Every path has the same value."""
        p = self.parameters | {k: v[:, None] for k, v in lanes.points.items()}
        no_flag = np.zeros((lanes.point_count, len(lanes.paths)), bool)
        value = np.broadcast_to(on_host(self.formula, p), no_flag.shape)
        slopes = {}
        if self.wrt:
            gradient = on_host(_Gradient(self.formula, self.wrt), p)
            by_lane = [np.broadcast_to(gradient[k], no_flag.shape) for k in self.wrt]
            slopes[self.name] = np.stack(by_lane)
        return Measured({self.name: value}, slopes, no_flag, no_flag)


@dataclass(frozen=True)
class _Gradient:
    formula: Function
    wrt: tuple[str, ...]

    def __call__(self, p: Values) -> Values:
        def value(moved: Values) -> Value:
            return jnp.asarray(self.formula(p | moved), float)

        gradient: Values = jax.grad(value)({name: p[name] for name in self.wrt})
        return gradient
