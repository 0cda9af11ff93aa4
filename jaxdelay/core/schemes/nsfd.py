"""The nonstandard finite difference method SSSTNSFD: equation (32) of Alkhazzan et al. 2022.

With v = 1 - exp(-dt), states advance in order by x' = (x + v gains + g dW)/(1 + v losses/x).
"""

import math

from jaxdelay.core.elementary import ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.memory import Named
from jaxdelay.core.schemes.balance import balance
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    v, kicks, new = -math.expm1(-field.dt), field.kicks(x, dW), dict(x)
    for s in field.eq.states:
        gains, rate = balance(field, new, s, mirror=field.eq.nonnegative)
        new[s] = ratio(x[s] + total([v * gains, *kicks[s]]), 1 + v * rate)
    return new


SCHEME = Scheme(step, strong_order=0.5, uses_theta=True, splits_losses=True)
