"""What an engine must do: shape the lanes, and run a kernel on them."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

import jax

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.idioms import Idioms


class Tile(NamedTuple):
    """The lanes that one call of a kernel advances: so many points by so many paths."""

    points: int
    paths: int
    points_last: bool = False  # the last axis is vectorised, so it should be long

    @property
    def shape(self) -> tuple[int, int]:
        if self.points_last:
            return self.paths, self.points
        return self.points, self.paths

    @property
    def lanes(self) -> int:
        return self.points * self.paths


class PerLane(NamedTuple):
    """Marks arrays that have a value for each lane, on their last axis."""

    tree: Tree


class Workload(NamedTuple):
    """The size of a job, as an engine needs to know it."""

    points: int
    paths: int
    cost: float  # of one path, in steps of a plain model
    lane_bytes: int  # the working set of one path
    values: int  # the numbers that one path returns


class Engine(Hashable, Protocol):
    """An engine is a value that describes its hardware, and can be pickled."""

    @property
    def work_per_call(self) -> int:
        """The path-steps that take about half a second."""

    @property
    def memory(self) -> int:
        """Bytes of one device that a tile may be sized for; 0 if it needs no limit."""

    def idioms(self, transformed: bool = True) -> Idioms:
        """Its forms of the core's operations.

        They may be faster for a kernel that no `grad` or `vmap` has `transformed`.
        """

    def tile(self, workload: Workload) -> Tile:
        """The tile that suits this work."""

    def narrowed(self, tile: Tile, points: int) -> Tile:
        """The tile, with no more points than equal shares of `points` need."""

    def unit_lanes(self, workload: Workload, tile: Tile) -> float:
        """About how many lanes a worker should be handed at a time."""

    def noise_block(self, tile: Tile) -> int:
        """The steps whose noise is drawn at once."""

    def run(self, kernel: Function, *args: Tree, one_loop: bool = True) -> Tree:
        """Call a hashable kernel on the default device, compiling it the first time.

        A kernel that is more than `one_loop` marks its loops with `Idioms.loop`.
        """


def unmarked(tree: Tree) -> Tree:
    """The tree with each `PerLane` replaced by what it holds."""

    def is_marked(part: Tree) -> bool:
        return isinstance(part, PerLane)

    return jax.tree.map(
        lambda part: part.tree if is_marked(part) else part, tree, is_leaf=is_marked
    )


def even_share(count: int, most: int) -> int:
    """The size of equal pieces of `count`, none above `most`."""
    pieces = -(-count // max(most, 1))
    return -(-count // pieces)
