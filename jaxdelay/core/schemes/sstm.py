"""The split-step theta Milstein method: equation (30) of Alkhazzan et al. 2022.

States advance in order, and the drift of each sees the new values of those before it.
"""

from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    kicks, new = field.milstein_kicks(x, dW), dict(x)
    for s in field.eq.states:
        new[s] = x[s] + total([field.drift(new)[s] * field.dt, *kicks[s]])
    return new


SCHEME = Scheme(step, strong_order=1, uses_theta=True, needs_commuting_noise=True)
