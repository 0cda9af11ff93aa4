"""XLA on a CPU: tiles that fit one core's cache."""

from dataclasses import dataclass

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.idioms import Idioms
from jaxdelay.engines.cpu_units import (
    CHEAP_STEPS,
    MOST_TILE_STEPS,
    CpuUnits,
    whole_vectors,
)
from jaxdelay.engines.protocol import Tile, Workload, even_share
from jaxdelay.engines.xla.compiling import compiled
from jaxdelay.engines.xla.idioms import CpuIdioms, UntransformedCpuIdioms
from jaxdelay.engines.xla.noise_blocks import noise_block

_CACHE = 2**21  # bytes of rings and states for one core
_ROW = 128  # lanes; LLVM vectorises shorter loops badly
_MOST_TILE_BYTES = 2**28
_MOST_TILE_LANES = 2048
_VALUES_PER_BYTE = 4  # results are written once, so they weigh little on the cache


@dataclass(frozen=True)
class OnCpu(CpuUnits):
    def idioms(self, transformed: bool = True) -> Idioms:
        return CpuIdioms() if transformed else UntransformedCpuIdioms()

    def tile(self, workload: Workload) -> Tile:
        """Points in a tile share its cache, and its noise, which costs most."""
        points, paths = workload.points, workload.paths
        lane_bytes = workload.lane_bytes + workload.values // _VALUES_PER_BYTE
        most = max(1, min(_MOST_TILE_BYTES // lane_bytes, _MOST_TILE_LANES))
        if points == 1:
            return Tile(1, min(_ensemble_width(paths, workload.cost, lane_bytes), most))

        cached = max(_CACHE // lane_bytes, 8 * _ROW)
        affordable = max(int(MOST_TILE_STEPS / workload.cost), _ROW)
        lanes = min(most, cached, affordable)
        paths_fill_a_row = paths >= 3 * _ROW // 4
        if paths_fill_a_row or points <= paths:
            along = min(whole_vectors(even_share(paths, 3 * _ROW // 2)), most)
            return Tile(even_share(points, lanes // along), along)
        across = min(whole_vectors(even_share(points, max(lanes // paths, _ROW))), most)
        along = even_share(paths, max(lanes, 4 * across) // across)
        return Tile(across, along, points_last=True)

    def noise_block(self, tile: Tile) -> int:
        return noise_block(tile)

    def run(self, kernel: Function, *args: Tree, one_loop: bool = True) -> Tree:
        return compiled(kernel, *args, in_one_function=one_loop)(*args)


def _ensemble_width(paths: int, cost: float, lane_bytes: int) -> int:
    """The paths in the tile of a single point.

    A few paths are padded to the usual tile where that is cheap. They then share the
    kernel, and every bit, with larger runs. A light model in a large ensemble gets a
    wide tile, which spreads the cost of a call.
    """
    if paths < _ROW and cost * 2 * _ROW > CHEAP_STEPS:
        return paths
    is_large = paths >= 128 * _ROW
    for width in (8 * _ROW, 2 * _ROW) if is_large else (2 * _ROW,):
        if 3 * width * lane_bytes < _CACHE:
            return width
    return _ROW
