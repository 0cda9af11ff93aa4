"""The nonstandard finite difference method: equation (32) of Alkhazzan et al. 2022.

With v = 1 - exp(-dt), x' = (x + v gains + g dW)/(1 + v losses/x). States advance in
order, and each sees the new values of those before it. A signed state has no losses
split off.
"""

import math

from jaxdelay.arrays.types import Named
from jaxdelay.core.elementary import ratio
from jaxdelay.core.field import Field, total
from jaxdelay.core.schemes.balance import balance
from jaxdelay.core.schemes.scheme import Scheme


def step(field: Field, x: Named, dW: Named) -> Named:
    v = -math.expm1(-field.dt)
    kicks = field.kicks(x, dW)
    new = dict(x)
    for state in field.eq.states:
        if state not in field.eq.kept_positive:
            new[state] = x[state] + total([v * field.drift(new)[state], *kicks[state]])
            continue
        gains, loss_rate = balance(field, new, state, mirror=bool(field.eq.nonnegative))
        numerator = x[state] + total([v * gains, *kicks[state]])
        new[state] = ratio(numerator, 1 + v * loss_rate)
    return new


SCHEME = Scheme(step, strong_order=0.5, uses_theta=True, splits_losses=True)
