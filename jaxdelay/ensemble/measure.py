"""Driving a pass from the host: tile by tile, and call by call."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.types import Floats, Indices, Values
from jaxdelay.core.noise import seed_words
from jaxdelay.engines import XLA, engine_named
from jaxdelay.engines.fused.engine import Fused
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble.calls import ByLane, Caller, caller
from jaxdelay.ensemble.kernel import Inputs
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import Measured


class Control:
    """Shared by the threads of a job, to report work and to stop."""

    def __init__(self, advance: Callable[[float], None] = lambda amount: None) -> None:
        self.advance = advance
        self.stopped = threading.Event()


class Lanes(NamedTuple):
    """Some paths at each of some points, and the tile and engine that run them."""

    points: Values  # a vector for each varied parameter
    paths: range
    tile: Tile
    engine: str = XLA

    @property
    def point_count(self) -> int:
        """With nothing varied, there is one point."""
        return len(next(iter(self.points.values()), [0]))


def measure(
    run: Pass, lanes: Lanes, control: Control, increments: Values | None = None
) -> Measured:
    """Each path's results, over (..., point, path). `increments` are (path, step)."""
    tile = lanes.tile
    calling = caller(run, tuple(lanes.points), tile, engine_named(lanes.engine))
    shape = lanes.point_count, len(lanes.paths)
    table = _table(run, lanes)
    whole = None
    corners = itertools.product(
        range(0, shape[0], tile.points), range(0, shape[1], tile.paths)
    )
    for point, path in corners:
        varied = table[:, point : point + tile.points]
        paths = lanes.paths[path : path + tile.paths]
        inputs = _inputs(run, tile, varied, paths, increments)
        with precision(run.plan.precision):
            used = varied.shape[1] * len(paths)
            part = _run_tile(run, calling, inputs, control, used)
        if tile.points_last:
            part = jax.tree.map(lambda array: array.swapaxes(-1, -2), part)
        whole = whole or _room_for(part, shape)
        _put(whole, part, point, path)
    assert whole is not None
    return whole


def rehearse(run: Pass, lanes: Lanes, increments: Values | None = None) -> None:
    """Try the pass on the fused engine, without running it. Raises `Unsupported`."""
    tile = lanes.tile
    calling = caller(run, tuple(lanes.points), tile, Fused())
    assert isinstance(calling, ByLane)
    varied, paths = _table(run, lanes)[:, : tile.points], lanes.paths[: tile.paths]
    with precision(run.plan.precision):
        calling.rehearse(_inputs(run, tile, varied, paths, increments))


def _table(run: Pass, lanes: Lanes) -> Floats:
    """Over (varied parameter, point)."""
    rows = np.array(list(lanes.points.values()), run.plan.dtype)
    return rows.reshape(-1, lanes.point_count)


def _inputs(
    run: Pass, tile: Tile, varied: Floats, paths: range, increments: Values | None
) -> Inputs:
    """A tile at the edge is padded, with its last point and with further paths."""
    dtype = run.plan.dtype
    if spare_points := tile.points - varied.shape[1]:
        varied = np.pad(varied, ((0, 0), (0, spare_points)), "edge")
    if increments is not None:
        increments = {
            noise: _of_a_tile(dW[paths.start : paths.stop].astype(dtype), tile)
            for noise, dW in increments.items()
        }
    return Inputs(
        fixed=np.array(run.parameters, dtype),
        varied=varied,
        seed=seed_words(run.seed),
        first_path=np.uint32(paths.start),
        burn=np.int32(run.burn),
        increments=increments,
    )


def _of_a_tile(increments: Floats, tile: Tile) -> Floats:
    """With the paths last, and zeros for those that pad the tile."""
    padding = [(0, tile.paths - len(increments))] + [(0, 0)] * (increments.ndim - 1)
    return np.moveaxis(np.pad(increments, padding), 0, -1)


def _run_tile(
    run: Pass,
    calling: Caller,
    inputs: Inputs,
    control: Control,
    lanes_used: int,
) -> Measured:
    kernel, calls, rows = calling.timetable
    carry = None
    if kernel.resumable:  # a call with no stops gives the carry at t = 0
        carry, _ = calling.call(inputs, None, calls[0, :0], 0)
    pieces: list[Measured] = []
    done = 0
    for stops in calls:
        if control.stopped.is_set():
            raise CancelledError
        carry, measured = calling.call(inputs, carry, stops, done)
        # Without curves, the latest call tells all.
        pieces = pieces if run.curves else []
        pieces.append(measured)
        control.advance(lanes_used * run.cost * (int(stops[-1]) - done) / run.steps)
        done = int(stops[-1])
    return pieces[-1]._replace(
        values=_joined([piece.values for piece in pieces], run.curves, rows, 0),
        slopes=_joined([piece.slopes for piece in pieces], run.curves, rows, 1),
    )


def _joined(calls: list[Values], curves: list[str], rows: Indices, axis: int) -> Values:
    """The last call's results, with each curve's rows from all the calls."""
    results = dict(calls[-1])
    for name in results.keys() & curves:
        parts = [call[name] for call in calls]
        stops = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
        no_stop_skipped = rows[-1] == len(rows) - 1  # and then no copy is needed
        results[name] = (
            stops[(slice(None),) * axis + (slice(len(rows)),)]
            if no_stop_skipped
            else stops.take(rows, axis)
        )
    return results


def _room_for(part: Measured, shape: tuple[int, int]) -> Measured:
    def empty(array: Floats) -> Floats:
        return np.empty((*array.shape[:-2], *shape), array.dtype)

    room: Measured = jax.tree.map(empty, part)
    return room


def _put(whole: Measured, part: Measured, point: int, path: int) -> None:
    """Copy a tile's results into their place, without its padding."""
    for target, source in zip(
        jax.tree.leaves(whole), jax.tree.leaves(part), strict=True
    ):
        points, paths = source.shape[-2:]
        place = target[..., point : point + points, path : path + paths]
        place[...] = source[..., : place.shape[-2], : place.shape[-1]]
