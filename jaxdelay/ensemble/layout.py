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
_VECTOR = 16  # lanes; a row is a multiple of the widest vector
_MOST_TILE_BYTES = 2**28
_MOST_TILE_ROW = 2048  # lanes
_MOST_TILE_STEPS = 2**30  # path-steps, which bounds what a kill loses
_CHEAP_STEPS = 2**23  # path-steps: a few hundredths of a second
_MOST_DEVICE_LANES = 2**20

# A sweep is cut into about this many units, within limits on a unit's size.
_UNITS = 32
_MOST_UNIT_STEPS = 2**27
_MOST_UNIT_VALUES = 2**21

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
        """The boxes that cover a design of this shape."""
        sides = [
            [slice(first, min(first + side, size)) for first in range(0, size, side)]
            for size, side in zip(shape, self.chunk, strict=True)
        ]
        return itertools.product(*sides)

    def parts(self, paths: int, start: int = 0) -> Iterator[range]:
        return (
            range(first, min(first + self.part, paths))
            for first in range(start, paths, self.part)
        )


def _even_share(count: int, most: int) -> int:
    """The size of equal pieces of `count`, none above `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def _round_up(count: int) -> int:
    return math.ceil(count / _VECTOR) * _VECTOR


def cpu_tile(points: int, paths: int, cost: float, lane_bytes: int) -> Tile:
    """Points in a tile share its noise, which costs more than a step, and its cache."""
    most = max(1, min(_MOST_TILE_BYTES // lane_bytes, _MOST_TILE_ROW))
    if points == 1:
        return Tile(1, min(_ensemble_width(paths, cost, lane_bytes), most))

    cached = max(_CACHE // lane_bytes, 8 * _ROW)
    affordable = max(int(_MOST_TILE_STEPS / cost), _ROW)
    lanes = min(most, cached, affordable)
    paths_fill_a_row = paths >= 3 * _ROW // 4
    if paths_fill_a_row or points <= paths:
        along = min(_round_up(_even_share(paths, 3 * _ROW // 2)), most)
        return Tile(_even_share(points, lanes // along), along)
    across = min(_round_up(_even_share(points, max(lanes // paths, _ROW))), most)
    along = _even_share(paths, max(lanes, 4 * across) // across)
    return Tile(across, along, points_last=True)


def _ensemble_width(paths: int, cost: float, lane_bytes: int) -> int:
    """The paths in the tile of a single point.

    A few paths are padded to the usual tile where that is cheap. They then share the
    kernel, and every bit, with larger runs. A light model in a large ensemble gets a
    wide tile, which spreads the cost of a call.
    """
    if paths < _ROW and cost * 2 * _ROW > _CHEAP_STEPS:
        return paths
    is_large = paths >= 128 * _ROW
    for width in (8 * _ROW, 2 * _ROW) if is_large else (2 * _ROW,):
        if 3 * width * lane_bytes < _CACHE:
            return width
    return _ROW


def wide_tile(
    points: int, paths: int, lane_bytes: int, memory: int, devices: int
) -> Tile:
    """As many lanes as a third of an accelerator holds, with work for every device."""
    fitting = memory // 3 // lane_bytes
    per_device = math.ceil(points * paths / devices)
    lanes = max(1, min(fitting, _MOST_DEVICE_LANES, per_device))
    along = _even_share(paths, lanes)
    across = _even_share(points, lanes // along)
    return Tile(across, along, points_last=across > along)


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
    points = math.prod(shape)
    lane_bytes += 8 * values // (32 if cpu else 1)
    if cpu:
        tile = cpu_tile(points, paths, cost, lane_bytes)
        wanted = max(points * paths / _UNITS, _CHEAP_STEPS / cost)
        unit_lanes = min(wanted, _MOST_UNIT_STEPS / cost, _MOST_UNIT_VALUES / values)
    else:
        hardware = hardware or local_hardware()
        memory = min(hardware.memory, _USEFUL_MEMORY)
        tile = wide_tile(points, paths, lane_bytes, memory, hardware.devices)
        unit_lanes = tile.lanes

    # A unit is whole tiles: along the paths first, and then across the points.
    tiles_along = max(int(unit_lanes / tile.points) // tile.paths, 1)
    part = min(paths, tiles_along * tile.paths)
    tiles_across = max(int(unit_lanes / part) // tile.points, 1)
    chunk = _box_of(tiles_across * tile.points, shape)

    across = _even_share(math.prod(chunk), tile.points)
    if tile.points_last and cpu:
        across = min(_round_up(across), tile.points)
    return Layout(tile._replace(points=across), chunk, part)


def _box_of(points: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sides of a box of at most this many points, filling the last axes first."""
    sides: list[int] = []
    for size in reversed(shape):
        sides.insert(0, _even_share(size, points))
        points //= size
    return tuple(sides)
