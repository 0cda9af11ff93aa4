"""Heun's method for the drift, and Euler's for the noise, so the limit is Ito's.

With Euler's step as the guess y, x' = y + (f(t + dt, y) - f(t, x)) dt/2.
"""

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    first, kicks = field.drift(x), field.kicks(x, dW)
    guess = {s: x[s] + total([first[s] * field.dt, *kicks[s]]) for s in x}
    second = field.drift_at_end(guess)
    return {s: guess[s] + (second[s] - first[s]) * (field.dt / 2) for s in x}


SCHEME = Scheme(step, strong_order=0.5, noise_free_order=2, keeps_totals=True)
