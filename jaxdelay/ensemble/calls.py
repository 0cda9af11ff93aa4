"""Calling a pass's kernel on one tile, in the way that each engine takes it."""

import functools
import math
from typing import Protocol

import jax
import numpy as np

from jaxdelay.arrays.types import Indices, Tree
from jaxdelay.engines.fused.engine import Fused
from jaxdelay.engines.protocol import Engine, Tile
from jaxdelay.ensemble.kernel import Inputs
from jaxdelay.ensemble.lane_kernel import LaneKernel
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import Measured
from jaxdelay.ensemble.schedule import Schedule, schedule

# Of one lane's increments, that are drawn ahead. A vector of them takes a few MB.
_MOST_AHEAD = 2**16
_FEWEST_AHEAD = 2048  # steps; one kernel then serves all the shorter runs


class Caller(Protocol):
    timetable: Schedule

    def call(
        self, inputs: Inputs, carry: Tree, stops: Indices, start: int
    ) -> tuple[Tree, Measured]:
        """Advance from the step `start`. The results are NumPy's arrays."""


@functools.lru_cache(maxsize=16)
def caller(run: Pass, varied: tuple[str, ...], tile: Tile, engine: Engine) -> Caller:
    if isinstance(engine, Fused):
        return ByLane(run, varied, tile)
    return ByTile(engine, schedule(run, varied, tile, engine))


class ByTile:
    def __init__(self, engine: Engine, timetable: Schedule) -> None:
        self._engine = engine
        self.timetable = timetable

    def call(
        self, inputs: Inputs, carry: Tree, stops: Indices, start: int
    ) -> tuple[Tree, Measured]:
        carry, measured = self._engine.run(self.timetable.kernel, inputs, carry, stops)
        return carry, jax.tree.map(np.asarray, measured)


class ByLane:
    """Noise is drawn ahead if points share it, or if stops would cut it up."""

    def __init__(self, run: Pass, varied: tuple[str, ...], tile: Tile) -> None:
        self.timetable = schedule(run, varied, tile, Fused())
        block = Fused().noise_block(tile)
        noises = sum(map(math.prod, run.plan.equations.noise_shapes.values()))
        is_shared = tile.points > 1 and not tile.points_last
        is_cut_short = self.timetable.kernel.block < block and run.method.refine == 1
        ahead = 0
        if noises and (is_shared or is_cut_short):
            most = max(_MOST_AHEAD // noises, block)
            self.timetable = schedule(run, varied, tile, Fused(), most)
            longest = int(np.diff(self.timetable.calls[:, -1], prepend=0).max())
            ahead = _room_for(longest, most) if longest <= most else 0
        self._kernel = LaneKernel(
            self.timetable.kernel, ahead + bool(ahead) * block, block
        )

    def call(
        self, inputs: Inputs, carry: Tree, stops: Indices, start: int
    ) -> tuple[Tree, Measured]:
        kernel = self._kernel
        arguments = kernel.inputs(inputs), carry, stops, np.int32(start)
        carry, measured = Fused().run(kernel, *arguments)
        return carry, kernel.measured(measured)

    def rehearse(self, inputs: Inputs) -> None:
        """Translate what the calls will need. Raises `Unsupported` if that fails."""
        kernel, stops, start = self._kernel, self.timetable.calls[0], np.int32(0)
        inputs, carry = kernel.inputs(inputs), None
        if kernel.kernel.resumable:
            carry, _ = Fused().rehearse(kernel, inputs, None, stops[:0], start)
        Fused().rehearse(kernel, inputs, carry, stops, start)


def _room_for(steps: int, most: int) -> int:
    """Rounded up, so that runs of about the same length share a kernel."""
    power_of_two: int = 2 ** math.ceil(math.log2(steps))
    return min(max(power_of_two, _FEWEST_AHEAD), most)
