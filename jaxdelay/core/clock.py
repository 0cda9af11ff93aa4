"""The time that equations see at a step.

Step n serves the open interval from n dt to (n + 1) dt. So equations that switch on t
are evaluated a hair inside it: just after its start, or just before its end. A window
whose edges are on the grid then has its exact length, however the edges were rounded,
and whether they are written with < or with <=.
"""

import numpy as np

from jaxdelay.arrays.types import Value
from jaxdelay.core.structure import Structure

# Times that differ by this many epsilons, relatively, are the same time. That covers
# the roundings of dt, of n dt, and of a sum such as `start + width`.
ROUNDING = 3
# The hair is longer than that, and also this share of a step, for times near 0 and
# for those that are shifted before they are compared.
_HAIR = 2 * ROUNDING + 2
_SHARE_OF_A_STEP = {"float64": 1e-10, "float32": 1e-4}


def instant(structure: Structure, t: Value, dt: float, left: bool = False) -> Value:
    """Just after the grid time t, or with `left` just before it.

    Smooth equations see t itself. So do those that test t for equality, as they
    would never find it equal.
    """
    if not structure.switches_in_time or structure.tests_an_instant:
        return t
    hair = _HAIR * float(np.finfo(t.dtype).eps) * abs(t)
    hair = (hair + _SHARE_OF_A_STEP[t.dtype.name] * dt).clip(max=dt / 4)
    # A ring holds one value for each step. What enters a delay must equal what leaves
    # it, so if a recorded signal switches, both ends of a step see the later side.
    if left and not structure.signals_switch_in_time:
        return t - hair
    return t + hair
