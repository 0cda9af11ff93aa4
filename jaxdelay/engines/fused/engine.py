"""The fused engine: its tiles, and its compiled kernels."""

from dataclasses import dataclass

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.idioms import Idioms
from jaxdelay.engines.cpu_units import (
    CHEAP_STEPS,
    MOST_TILE_STEPS,
    VECTOR,
    CpuUnits,
    whole_vectors,
)
from jaxdelay.engines.fused import compiling
from jaxdelay.engines.fused.idioms import LaneIdioms
from jaxdelay.engines.protocol import Tile, Workload, even_share

_TWO_REGISTERS = 32  # lanes of AVX-512; one alone would wait on its own results
_FEWEST_PATHS = 8  # in a sweep's row; with fewer, the points fill the vectors
_MOST_POINTS = 256  # that share a draw of the noise, which then costs about 2%
_SWEEP_LANES, _ENSEMBLE_LANES, _USUAL_LANES = 4096, 2048, 256
_FEWEST_TILES = 16  # of a sweep that has the paths for them, so that cores can share it
_LARGE_ENSEMBLE = 8 * _ENSEMBLE_LANES
_MOST_TILE_BYTES = 2**26
_BYTES_PER_VALUE = 2  # results are returned a few rows at a time, so they weigh little
_NOISE_BLOCK = 32  # steps, whose noise stays in the first cache beside the rings
_NOISE_BLOCK_OF_ONE_PATH = 256  # steps; here the vectors run along the time


@dataclass(frozen=True)
class Fused(CpuUnits):
    def idioms(self, transformed: bool = True) -> Idioms:
        return LaneIdioms()

    def tile(self, workload: Workload) -> Tile:
        """Only one vector of lanes is at work at a time, so the cache sets no limit."""
        points, paths = workload.points, workload.paths
        lane_bytes = workload.lane_bytes + _BYTES_PER_VALUE * workload.values
        that_fit = max(_MOST_TILE_BYTES // lane_bytes, 1)
        if points == 1:
            return Tile(1, min(_ensemble_width(paths, workload.cost), _row(that_fit)))

        affordable = max(int(MOST_TILE_STEPS / workload.cost), _USUAL_LANES)
        lanes = min(_SWEEP_LANES, that_fit, affordable)
        if paths < _FEWEST_PATHS and points > paths:
            across = min(whole_vectors(points), _row(max(lanes // paths, 1)))
            return Tile(across, paths, points_last=True)
        shortest = _TWO_REGISTERS if paths >= _TWO_REGISTERS else VECTOR
        across = even_share(points, min(_MOST_POINTS, lanes // shortest))
        share = max(points * paths // _FEWEST_TILES, across * shortest)
        most = _row(min(lanes, share) // across, shortest)
        return Tile(across, min(whole_vectors(even_share(paths, most)), most))

    def noise_block(self, tile: Tile) -> int:
        is_one_path = tile.points_last or tile.paths == 1
        return _NOISE_BLOCK_OF_ONE_PATH if is_one_path else _NOISE_BLOCK

    def rehearse(self, kernel: Function, *args: Tree) -> Tree:
        """The shapes of a kernel's results. Raises `Unsupported` if it cannot run."""
        return compiling.mapped(kernel, *args).shapes()

    def run(self, kernel: Function, *args: Tree, one_loop: bool = True) -> Tree:
        """The kernel is written for one lane: see `Mapped`."""
        return compiling.compiled(kernel, *args)(*args)


def _ensemble_width(paths: int, cost: float) -> int:
    """Where it is cheap, a few paths are padded to the usual tile, to share code."""
    if paths >= _LARGE_ENSEMBLE and cost * _ENSEMBLE_LANES <= MOST_TILE_STEPS:
        return _ENSEMBLE_LANES
    if cost * _USUAL_LANES <= CHEAP_STEPS:
        return _USUAL_LANES
    # Long paths go in small tiles, so that every core has some.
    return 1 if paths == 1 else min(whole_vectors(paths // 8 + 1), _USUAL_LANES)


def _row(most: int, step: int = VECTOR) -> int:
    """The longest row that is a multiple of `step` lanes, if there is room for one."""
    return most // step * step or max(most, 1)
