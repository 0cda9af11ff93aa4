"""Where a model's own start ends up without noise, which picks a member of a family."""

import math
from dataclasses import replace

import numpy as np

from jaxdelay.arrays.host import host
from jaxdelay.arrays.types import Floats
from jaxdelay.jobs.simulate import sample_paths
from jaxdelay.model.definition import Definition
from jaxdelay.run.resolve import resolve
from jaxdelay.steady import newton
from jaxdelay.steady.scales import radius, typical_sizes
from jaxdelay.steady.system import System

_STEP = 0.004  # in units of the fastest rate; Heun's error is then about 1e-6
_STEPS = 2**18
_STEPS_WITH_KERNELS = 2**14  # which are longer too, since each adds up its window
_ARRIVED = 1e-7  # the relative change in the last quarter of the run


def end_of_start(
    model: Definition, system: System, max_delay: float | None
) -> Floats | None:
    """The equilibrium that the start reaches, or None if it reaches none in time."""
    start = system.start()
    scale = typical_sizes(system, start)
    # The rates may rise on the way, as when an epidemic takes off.
    passed, _ = newton.follow_flow(system, start, np.ones(start.shape[1], bool))
    rate = radius(system.slopes(np.concatenate([start, scale, passed])).size).max()
    if not rate > 0:
        return None
    eq = replace(model.equations, diffusion=None, nonnegative=())
    quiet = replace(model, equations=eq).at_medians()
    summed = eq.has_sums
    steps, dt = (
        (_STEPS_WITH_KERNELS, 8 * _STEP / rate) if summed else (_STEPS, _STEP / rate)
    )
    if longest := system.delays(start).max():
        dt = longest / math.ceil(
            longest / dt
        )  # so that a jump at 0 returns on the grid
    grid = {"dt": dt, "t_end": steps * dt, "save_every": steps // 4 * dt, "burn_in": 0}
    options = {
        "scheme": "heun",
        "paths": 1,
        "precision": "float64",
        "max_delay": max_delay,
    }
    with host():
        path = sample_paths(resolve(quiet, {**grid, **options}), None, False)
    earlier, last = np.array([path[state].values[0, -2:] for state in model.states]).T
    size = np.maximum(np.abs(last), scale[0])
    if not np.all(np.abs(last - earlier) <= _ARRIVED * size):
        return None
    result: Floats = np.where(np.abs(last) < _ARRIVED * size, 0, last)
    return result
