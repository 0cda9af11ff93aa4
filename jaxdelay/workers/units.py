"""How a job is cut into units of work, each of which lasts about a second.

A layout does not depend on the number of cores or workers, so neither do the results.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxdelay.engines import FUSED, Offer, choose_engine
from jaxdelay.engines.protocol import Engine, Tile, Workload, even_share
from jaxdelay.ensemble.designs import Box
from jaxdelay.ensemble.measure import Lanes


class Unit(NamedTuple):
    """What a worker is handed: some paths, at the points of a box."""

    box: Box
    lanes: Lanes


class Layout(NamedTuple):
    tile: Tile
    chunk: tuple[int, ...]  # the points of one unit, as the sides of a box
    part: int  # the paths of one unit

    def boxes(self, shape: tuple[int, ...]) -> Iterator[Box]:
        """The boxes that cover a design of this shape."""
        sides = [
            [slice(first, min(first + side, size)) for first in range(0, size, side)]
            for size, side in zip(shape, self.chunk, strict=True)
        ]
        return itertools.product(*sides)

    def parts(self, paths: int, start: int = 0) -> Iterator[range]:
        """The ranges that cover the paths from `start` on."""
        for first in range(start, paths, self.part):
            yield range(first, min(first + self.part, paths))


class Arrangement(NamedTuple):
    engine: str  # "fused" or "xla"
    layout: Layout


def arrange(
    wanted: str,
    offer: Offer,
    workload: Workload,
    rehearse: Callable[[Tile], None],
    shape: tuple[int, ...] = (),
) -> Arrangement:
    """A job's engine and layout. `rehearse` tries a tile on the fused engine."""

    def layout(engine: str) -> Layout:
        return choose_layout(offer.named(engine), workload, shape)

    engine = choose_engine(wanted, offer, lambda: rehearse(layout(FUSED).tile))
    return Arrangement(engine, layout(engine))


def choose_layout(
    engine: Engine, workload: Workload, shape: tuple[int, ...] = ()
) -> Layout:
    """A unit is whole tiles: along the paths first, and then across the points."""
    tile = engine.tile(workload)
    lanes = engine.unit_lanes(workload, tile)
    tiles_along = max(int(lanes / tile.points) // tile.paths, 1)
    part = min(workload.paths, tiles_along * tile.paths)
    tiles_across = max(int(lanes / part) // tile.points, 1)
    chunk = _box_of(tiles_across * tile.points, shape)
    return Layout(engine.narrowed(tile, math.prod(chunk)), chunk, part)


def _box_of(points: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sides of a box of at most this many points, filling the last axes first."""
    sides: list[int] = []
    for size in reversed(shape):
        sides.insert(0, even_share(size, points))
        points //= size
    return tuple(sides)
