"""A step that is nonnegative at any dt and any noise, and converges in Ito's sense.

The next value is lognormal, with Euler's variance and the mean
m = (x + dt gains)/(1 + dt losses/x). That is x' = m exp(s z - s^2/2), where
z = g.dW/sqrt(g.g dt) and s^2 = log(1 + g.g dt/m^2). A signed state takes Euler's step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Named
from jaxdelay.core.elementary import log1p_over, ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes import euler
from jaxdelay.core.schemes.balance import balance
from jaxdelay.core.schemes.scheme import Scheme

# Past this power of the largest number, the square of g/m would overflow. The lognormal
# factor is nil by then.
_LARGEST_RELATIVE_NOISE = 0.4


def step(field: Field, x: Named, dW: Named) -> Named:
    diffusion = field.diffusion(x)
    new = {}
    for state in x:
        if state not in field.eq.kept_positive:
            new[state] = euler.step(field, x, dW)[state]
            continue
        gains, loss_rate = balance(field, x, state)
        mean = ratio(x[state] + field.dt * gains, 1 + field.dt * loss_rate)
        g = {
            noise: by_state[state]
            for noise, by_state in diffusion.items()
            if state in by_state
        }
        new[state] = mean * _lognormal_factor(field, state, mean, g, dW) if g else mean
    return new


def _lognormal_factor(
    field: Field, state: str, mean: Array, g: Named, dW: Named
) -> Array:
    """exp(s z - s^2/2), written with u = g/m so that it is smooth where g is 0."""
    cap = float(np.finfo(mean.dtype).max) ** _LARGEST_RELATIVE_NOISE
    divisor = jnp.where(mean > 0, mean, 1)
    squares, kicks = [], []
    for noise, factor in g.items():
        wire = field.eq.wire(noise, state, factor, field.memory.lanes)
        u = jnp.clip(ratio(factor, wire.of_state(divisor)), -cap, cap)
        squares.append(wire.summed(u * u))
        kicks.append(wire.kick(u, dW[noise]))
    variance, kick = total(squares) * field.dt, total(kicks)
    shrink = log1p_over(variance)  # s^2 over that variance
    return jnp.exp(kick * jnp.sqrt(shrink) - variance * shrink / 2)


SCHEME = Scheme(
    step, strong_order=0.5, splits_losses=True, needs_nonnegative_start=True
)
