"""A step that is nonnegative at any dt and any noise, and converges to the Ito solution.

The next value is lognormal, with mean m = (x + dt gains)/(1 + dt losses/x) and Euler's variance:
x' = m exp(s z - s^2/2), where z = g.dW/sqrt(g.g dt) and s^2 = log1p(g.g dt/m^2).
"""

import jax.numpy as jnp
from jax import Array

from jaxdelay.core.elementary import log1p_over, ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named
from jaxdelay.core.schemes.balance import balance
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    g, new = field.diffusion(x), {}
    for s in x:
        gains, rate = balance(field, x, s)
        mean = ratio(x[s] + field.dt * gains, 1 + field.dt * rate)
        row = {noise: column[s] for noise, column in g.items() if s in column}
        new[s] = mean * _factor(mean, row, dW, field.dt) if row else mean
    return new


def _factor(mean: Array, row: Named, dW: Named, dt: float) -> Array:
    # Past this ratio of noise to mean the square would overflow, and the factor is nil anyway.
    cap = float(jnp.finfo(mean.dtype).max) ** 0.4
    safe = jnp.where(mean > 0, mean, 1)
    relative = {noise: jnp.clip(ratio(g, safe), -cap, cap) for noise, g in row.items()}
    q = total(u * u for u in relative.values()) * dt
    shrink = log1p_over(q)
    return jnp.exp(
        total(u * dW[noise] for noise, u in relative.items()) * jnp.sqrt(shrink)
        - q * shrink / 2
    )


SCHEME = Scheme(
    step, strong_order=0.5, splits_losses=True, needs_nonnegative_start=True
)
