"""The split-step theta Milstein method: equation (30) of Alkhazzan et al. 2022.

States advance in order, and the drift of each sees the new values of those before it.
"""

from jaxdelay.arrays.types import Named
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    kicks = field.milstein_kicks(x, dW)
    new = dict(x)
    for state in field.eq.states:
        drift = field.drift(new)[state]
        new[state] = x[state] + total([drift * field.dt, *kicks[state]])
    return new


SCHEME = Scheme(step, strong_order=1, uses_theta=True, needs_commuting_noise=True)
