"""Whether the fused engine works here, tried once before its first use.

llvmlite may change its interface in any release, and JAX the form of its loops.
"""

import functools

import jax
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.devices import default_device, precision
from jaxdelay.arrays.types import Tree
from jaxdelay.engines.fused import machine
from jaxdelay.engines.fused.engine import Fused
from jaxdelay.engines.protocol import PerLane
from jaxdelay.errors import warn

_LANES = 32


def obstacle() -> str | None:
    """Why the engine cannot run on this thread's default device, if it cannot."""
    if (kind := default_device().platform) != "cpu":
        return f"it runs on a CPU, and the default device is a {kind.upper()}"
    return machine.obstacle() or _failure()


@functools.cache
def _failure() -> str | None:
    lanes = np.arange(_LANES, dtype=np.float32)
    try:
        with precision("float32"), jax.core.eval_context():
            (result,) = Fused().run(_trial, PerLane(lanes), np.int32(3))
        if np.array_equal(result, 8 * (lanes + 2)):
            return None
        failure = "its trial run gave wrong numbers"
    except Exception as error:  # whatever it is, XLA can still do the work
        failure = f"its trial run failed ({type(error).__name__}: {error})"
    warn(
        f"the fused engine is not used, as {failure}. XLA gives the same results, more "
        "slowly. Updating jaxdelay may mend this; the engine xla silences it"
    )
    return failure


def _trial(lane: PerLane, doublings: Array) -> Tree:
    """(x + 2) 2^doublings, by both kinds of loop."""
    x, _ = lax.scan(lambda x, _: (lax.add(x, np.float32(1)), None), lane.tree, length=2)
    return PerLane(lax.fori_loop(0, doublings, lambda _, x: lax.add(x, x), x))
