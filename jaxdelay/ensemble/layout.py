"""How a sweep is cut: into tiles that suit the device, and into units of work.

A unit lasts about a second. A layout does not depend on the number of cores or workers,
so neither do the results.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxdelay.core.compiler import devices
from jaxdelay.ensemble.kernel import Tile

_CACHE = 2**21  # bytes of rings and states for one core
_ROW = 128  # LLVM vectorises shorter loops badly
_UNIT_STEPS = (2**23, 2**27)
_UNIT_VALUES = 2**21


_UNKNOWN_MEMORY = 2**32  # bytes assumed of a device that does not say
_USEFUL_MEMORY = 2**33  # bytes; the most of a device that a tile is sized for


class Hardware(NamedTuple):
    """The devices of one process."""

    cpu: bool
    memory: int  # bytes of one device
    devices: int


def local_hardware() -> Hardware:
    found = devices()
    memory = (found[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Hardware(found[0].platform == "cpu", memory, len(found))


class Layout(NamedTuple):
    tile: Tile
    chunk: tuple[int, ...]  # the points of one unit, as a box in the design
    part: int  # the paths of one unit

    def boxes(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
        sides = zip(shape, self.chunk, strict=True)
        return itertools.product(
            *[[slice(i, min(i + c, n)) for i in range(0, n, c)] for n, c in sides]
        )

    def parts(self, paths: int, start: int = 0) -> Iterator[range]:
        return (
            range(first, min(first + self.part, paths))
            for first in range(start, paths, self.part)
        )


def _even_share(count: int, most: int) -> int:
    """The size of equal pieces of `count`, none above `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def _round_up(count: int, multiple: int = 16) -> int:
    return -(-count // multiple) * multiple


def cpu_tile(points: int, paths: int, cost: float, lane_bytes: int) -> Tile:
    """Points in one tile share its noise, which costs more than a step, and compete for the cache."""
    most = max(1, min(2**28 // lane_bytes, 2048))
    if points == 1:
        # A short run is padded to the usual tile. It then shares the kernel, and every bit, with larger ones.
        if paths < _ROW and cost * 2 * _ROW > 2**23:
            return Tile(1, min(paths, most))
        # A light model in a large ensemble gets a wide tile, which spreads the cost of a call.
        widths = (8 * _ROW, 2 * _ROW) if paths >= 128 * _ROW else (2 * _ROW,)
        return Tile(
            1,
            min(
                next(
                    (width for width in widths if 3 * width * lane_bytes < _CACHE), _ROW
                ),
                most,
            ),
        )
    lanes = min(most, max(_CACHE // lane_bytes, 8 * _ROW), max(int(2**30 / cost), _ROW))
    if paths < 3 * _ROW // 4 and points > paths:
        across = min(_round_up(_even_share(points, max(lanes // paths, _ROW))), most)
        return Tile(across, _even_share(paths, max(lanes, 4 * across) // across), True)
    along = min(_round_up(_even_share(paths, 3 * _ROW // 2)), most)
    return Tile(_even_share(points, lanes // along), along)


def wide_tile(
    points: int, paths: int, lane_bytes: int, memory: int, devices: int
) -> Tile:
    """As many lanes as a third of an accelerator's memory holds, leaving work for every device."""
    lanes = max(
        1, min(memory // 3 // lane_bytes, 2**20, math.ceil(points * paths / devices))
    )
    along = _even_share(paths, lanes)
    across = _even_share(points, lanes // along)
    return Tile(across, along, across > along)


def choose(
    shape: tuple[int, ...],
    paths: int,
    cost: float,
    lane_bytes: int,
    values: int,
    cpu: bool,
    hardware: Hardware | None = None,
) -> Layout:
    """`cost` is the steps of one path, and `values` the numbers that it returns.

    Tiles for accelerators are sized for `hardware`, which is by default this process's.
    """
    points, lane_bytes = math.prod(shape), lane_bytes + 8 * values // (32 if cpu else 1)
    if cpu:
        tile = cpu_tile(points, paths, cost, lane_bytes)
        share = min(
            max(points * paths / 32, _UNIT_STEPS[0] / cost),
            _UNIT_STEPS[1] / cost,
            _UNIT_VALUES / values,
        )
    else:
        hardware = hardware or local_hardware()
        memory = min(hardware.memory, _USEFUL_MEMORY)
        tile = wide_tile(points, paths, lane_bytes, memory, hardware.devices)
        share = tile.lanes
    part = min(paths, max(int(share / tile.points) // tile.paths, 1) * tile.paths)
    room, chunk = max(int(share / part) // tile.points, 1) * tile.points, list[int]()
    for size in reversed(shape):
        chunk.insert(0, _even_share(size, room))
        room = room // size
    across = _even_share(math.prod(chunk), tile.points)
    across = min(_round_up(across), tile.points) if tile.points_last and cpu else across
    return Layout(tile._replace(points=across), tuple(chunk), part)
