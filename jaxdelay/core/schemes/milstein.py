"""Euler plus the Milstein term, found by autodiff. Levy areas are left out."""

from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    drift, kicks = field.drift(x), field.milstein_kicks(x, dW)
    return {s: x[s] + total([drift[s] * field.dt, *kicks[s]]) for s in x}


SCHEME = Scheme(step, strong_order=1, needs_commuting_noise=True, keeps_totals=True)
