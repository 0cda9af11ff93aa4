"""Euler-Maruyama: x' = x + f dt + g dW."""

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    drift, kicks = field.drift(x), field.kicks(x, dW)
    return {s: x[s] + total([drift[s] * field.dt, *kicks[s]]) for s in x}


SCHEME = Scheme(step, strong_order=0.5, keeps_totals=True)
