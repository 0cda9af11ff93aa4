"""XLA on GPUs or TPUs: tiles as wide as the memory allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxdelay.arrays.devices import Device
from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.idioms import Idioms
from jaxdelay.engines.protocol import Tile, Workload, even_share
from jaxdelay.engines.xla.compiling import compiled
from jaxdelay.engines.xla.idioms import AcceleratorIdioms
from jaxdelay.engines.xla.noise_blocks import noise_block
from jaxdelay.engines.xla.scalars import WithPackedScalars

_UNKNOWN_MEMORY = 2**32  # bytes assumed of a device that does not say
_USEFUL_MEMORY = 2**33  # bytes; the most of a device that a tile is sized for
_COPIES = 3  # of a tile's lanes, that may be held at once
_MOST_LANES = 2**20
_BYTES_PER_VALUE = 8


@dataclass(frozen=True)
class OnAccelerator:
    memory: int
    devices: int
    work_per_call: int = 2**34

    @classmethod
    def of(cls, devices: Sequence[Device]) -> "OnAccelerator":
        statistics = devices[0].memory_stats() or {}
        return cls(statistics.get("bytes_limit", _UNKNOWN_MEMORY), len(devices))

    def idioms(self, transformed: bool = True) -> Idioms:
        return AcceleratorIdioms()

    def tile(self, workload: Workload) -> Tile:
        """As many lanes as fit, but with work left for every device."""
        lane_bytes = workload.lane_bytes + _BYTES_PER_VALUE * workload.values
        that_fit = min(self.memory, _USEFUL_MEMORY) // _COPIES // lane_bytes
        per_device = math.ceil(workload.points * workload.paths / self.devices)
        lanes = max(1, min(that_fit, _MOST_LANES, per_device))
        along = even_share(workload.paths, lanes)
        across = even_share(workload.points, lanes // along)
        return Tile(across, along, points_last=across > along)

    def narrowed(self, tile: Tile, points: int) -> Tile:
        return tile._replace(points=even_share(points, tile.points))

    def unit_lanes(self, workload: Workload, tile: Tile) -> float:
        return tile.lanes

    def noise_block(self, tile: Tile) -> int:
        return noise_block(tile)

    def run(self, kernel: Function, *args: Tree, one_loop: bool = True) -> Tree:
        return compiled(WithPackedScalars(kernel), *args)(*args)
