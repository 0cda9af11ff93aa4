"""A kernel as the fused engine takes it: written for one lane of a tile's last axis.

The engine maps it along that axis. The tile's other axis is a loop inside, so the
points of a sweep take turns on one draw of the noise.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.rows import get_row, set_row
from jaxdelay.arrays.types import Function, Named, Tree
from jaxdelay.core import noise
from jaxdelay.engines.protocol import PerLane, Tile, unmarked
from jaxdelay.ensemble.kernel import Inputs, Kernel
from jaxdelay.ensemble.recorder import Measured

_ONE_LANE = (1, 1)  # the last axes of an array with a value for each lane


@dataclass(frozen=True)
class LaneKernel:
    """Called as a `Kernel` is, but with the step at which the call starts."""

    kernel: Kernel
    ahead: int  # the most steps whose noise is drawn before a call's first; may be 0
    block: int  # the steps whose noise is drawn at once

    def inputs(self, inputs: Inputs) -> Inputs:
        """The inputs of a tile, with those marked that differ between its lanes."""
        tile = self.kernel.tile
        paths = inputs.first_path + np.arange(tile.paths, dtype=np.uint32)
        if tile.points_last:
            return inputs._replace(varied=PerLane(inputs.varied), first_path=paths)
        increments: Tree = PerLane(inputs.increments)
        return inputs._replace(first_path=PerLane(paths), increments=increments)

    def measured(self, measured: PerLane) -> Measured:
        """The results with the tile's axes last, as a `Kernel` gives them."""

        def rearranged(array: Array) -> np.ndarray:
            return np.moveaxis(np.asarray(array)[..., 0, 0, :], 0, -2)

        result: Measured = jax.tree.map(rearranged, measured.tree)
        return result

    def __call__(
        self, inputs: Inputs, carry: Tree, stops: Array, start: Array
    ) -> tuple[Tree, PerLane]:
        inputs, carry = unmarked((inputs, carry))
        kernel = replace(self.kernel, tile=Tile(*_ONE_LANE))

        def with_its_noise(inputs: Inputs) -> Inputs:
            if not (self.ahead and len(stops)):
                return inputs
            return inputs._replace(source=self._drawn(kernel, inputs, start, stops[-1]))

        def at_a_point(point: Array, carry: Tree) -> Tree:
            return kernel(inputs._replace(varied=point[:, None]), carry, stops)

        def on_a_path(path: Array, carry: Tree) -> Tree:
            alone = inputs._replace(first_path=path, varied=inputs.varied[:, None])
            return kernel(with_its_noise(alone), carry, stops)

        if self.kernel.tile.points_last:
            carry, measured = _row_by_row(on_a_path, inputs.first_path, carry)
        else:
            inputs = with_its_noise(inputs)
            carry, measured = _row_by_row(at_a_point, inputs.varied.T, carry)
        return jax.tree.map(_marked, carry), PerLane(measured)

    def _drawn(
        self, kernel: Kernel, inputs: Inputs, start: Array, end: Array
    ) -> noise.Source:
        """The noise of the steps from `start` to `end`, drawn now into tables."""
        source = replace(kernel, even=False).source(inputs)

        def draw_block(number: Array, tables: Named) -> Named:
            first = number * self.block
            increments = source(start + first, self.block)

            def keep(offset: Array, tables: Named) -> Named:
                offset = offset.astype(jnp.int32)
                rows = increments(offset).items()
                return {k: set_row(tables[k], dW, first + offset) for k, dW in rows}

            kept: Named = lax.fori_loop(0, self.block, keep, tables)
            return kept

        plan = kernel.plan
        blocks = lax.div(end - start + (self.block - 1), np.int32(self.block))
        empty = {
            name: jnp.zeros((self.ahead, *shape, *_ONE_LANE), plan.dtype)
            for name, shape in plan.equations.noise_shapes.items()
        }
        tables = lax.fori_loop(np.int32(0), blocks, draw_block, empty)

        def kept(first: Array, length: int) -> noise.Increments:
            return lambda offset: {
                name: get_row(table, first - start + offset)
                for name, table in tables.items()
            }

        return kept


def _row_by_row(function: Function, rows: Array, carry: Tree) -> Tree:
    """One row needs no loop, so the engine sees what all its lanes can share."""
    if len(rows) > 1:
        return lax.map(lambda row: function(*row), (rows, carry))
    results = function(*jax.tree.map(lambda array: array[0], (rows, carry)))
    return jax.tree.map(lambda array: array[None], results)


def _marked(array: Array) -> Array | PerLane:
    """Of a carry's arrays, only the step's number is the same on every lane."""
    return PerLane(array) if array.shape[1:][-2:] == _ONE_LANE else array
