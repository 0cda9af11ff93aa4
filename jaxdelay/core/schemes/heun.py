"""A trapezoid predictor-corrector for the drift, and Euler for the noise, so the limit is Ito's."""

from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    first, kicks = field.drift(x), field.kicks(x, dW)
    guess = {s: x[s] + total([first[s] * field.dt, *kicks[s]]) for s in x}
    second = field.drift_at_end(guess)
    return {s: guess[s] + (second[s] - first[s]) * (field.dt / 2) for s in x}


SCHEME = Scheme(step, strong_order=0.5, noise_free_order=2, keeps_totals=True)
