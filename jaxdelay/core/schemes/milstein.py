"""Milstein: x' = x + f dt + g dW + g g' (dW^2 - dt)/2, with g' found by autodiff.

With several noises, Levy areas are left out.
"""

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    drift, kicks = field.drift(x), field.milstein_kicks(x, dW)
    return {s: x[s] + total([drift[s] * field.dt, *kicks[s]]) for s in x}


SCHEME = Scheme(step, strong_order=1, needs_commuting_noise=True, keeps_totals=True)
