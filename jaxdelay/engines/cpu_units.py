"""What the two engines of a CPU share: the sizes of vectors and of units of work."""

import math
from dataclasses import dataclass

from jaxdelay.engines.protocol import Tile, Workload, even_share

VECTOR = 16  # lanes; a tile's row is a multiple of the widest vector
MOST_TILE_STEPS = 2**30  # path-steps, which bounds what a kill loses
CHEAP_STEPS = 2**23  # path-steps: a few hundredths of a second

# A job is cut into about this many units, within limits on a unit's size.
_UNITS = 32
_MOST_UNIT_STEPS = 2**27
_MOST_UNIT_VALUES = 2**21


@dataclass(frozen=True)
class CpuUnits:
    """The base of such an engine."""

    work_per_call: int = 2**26
    memory: int = 0

    def narrowed(self, tile: Tile, points: int) -> Tile:
        across = even_share(points, tile.points)
        if tile.points_last:
            across = min(whole_vectors(across), tile.points)
        return tile._replace(points=across)

    def unit_lanes(self, workload: Workload, tile: Tile) -> float:
        share = workload.points * workload.paths / _UNITS
        wanted = max(share, CHEAP_STEPS / workload.cost)
        in_time = _MOST_UNIT_STEPS / workload.cost
        in_memory = _MOST_UNIT_VALUES / workload.values
        return min(wanted, in_time, in_memory)


def whole_vectors(lanes: int) -> int:
    return math.ceil(lanes / VECTOR) * VECTOR
