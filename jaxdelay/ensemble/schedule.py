"""Cutting a pass in time, into calls that are short enough to interrupt."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Indices
from jaxdelay.engines.protocol import Engine, Tile, even_share
from jaxdelay.ensemble.kernel import Kernel
from jaxdelay.ensemble.passes import Pass

_CALL_MULTIPLE = 64  # steps; a call's length is a multiple of this
_VALUES_PER_CALL = 2**22  # of curves
_STOPS_PER_CALL = 16  # if they save no rows: one kernel then serves every horizon
_MOST_REFINED = 8  # a block is shortened by its refinement, up to this factor
# Loops of fixed length make every leg between stops cost as much as the longest. With
# this many legs, the one that a burn-in cuts in two wastes little.
_LEGS_WITH_BURN_IN = 64


class Schedule(NamedTuple):
    kernel: Kernel
    calls: Indices  # (call, stop): the steps at which each call stops
    rows: Indices  # which of all those stops are rows of the curves


@functools.lru_cache(maxsize=16)
def schedule(
    run: Pass,
    varied: tuple[str, ...],
    tile: Tile,
    engine: Engine,
    most_steps: int | None = None,
) -> Schedule:
    """No call is longer than `most_steps`, unless it cannot be split."""
    saved = (
        np.append(np.arange(0, run.steps, run.stride), run.steps)
        if run.stride
        else np.array([run.steps])
    )
    stops = np.union1d(saved, [run.burn])
    longest = steps_per_call(run, tile, engine)
    if most_steps and not run.method.reverse:
        longest = min(longest, most_steps // 2 * 2)
    unrolled = engine.idioms().most_unrolled(run.plan.equations)
    fixed_length = unrolled > 0 and not run.method.reverse
    leg = _equal_leg(run, longest, unrolled) if fixed_length else longest
    if fixed_length and not run.stride:  # an empty first leg would do nothing
        stops = stops[stops > 0]
    if _widest_gap(stops) > leg:
        stops = np.union1d(stops, np.arange(leg, run.steps, leg))
    count = _stops_per_call(run, tile, stops, longest)
    if fixed_length:  # the stops that pad the last call cost as much as any
        count = even_share(len(stops), count)
    calls = np.pad(stops, (0, -len(stops) % count), "edge").reshape(-1, count)

    gap = _widest_gap(stops)
    block = engine.noise_block(tile) // min(run.method.refine, _MOST_REFINED)
    block = min(block, gap + gap % 2)
    even = block % 2 == 0 and not (stops[:-1] % 2).any()
    kernel = Kernel(
        # On a cluster, the plan was made by a client that may have another engine.
        plan=replace(run.plan, idioms=engine.idioms()),
        statistics=run.statistics,
        method=run.method,
        varied=varied,
        tile=tile,
        block=block,
        even=even and not run.method.reverse,
        resumable=len(calls) > 1,
        known_stops=tuple(stops[stops > 0].tolist()) if run.method.reverse else (),
        widest_gap=gap if fixed_length else None,
    )
    return Schedule(kernel, calls.astype(np.int32), np.searchsorted(stops, saved))


def steps_per_call(run: Pass, tile: Tile, engine: Engine) -> int:
    """Enough to hide the cost of a call, and few enough for Ctrl-C to be prompt."""
    if run.method.reverse:  # which cannot be split
        return run.steps
    affordable = int(engine.work_per_call * run.steps / run.cost / tile.lanes)
    return max(affordable // _CALL_MULTIPLE, 1) * _CALL_MULTIPLE


def _equal_leg(run: Pass, longest: int, unrolled: int) -> int:
    """The steps between stops when all legs cost alike: whole blocks, and even."""
    if run.stride:  # its legs are equal already
        return longest
    multiple = math.lcm(unrolled, 2)
    legs = max(math.ceil(run.steps / longest), _LEGS_WITH_BURN_IN if run.burn else 1)
    return math.ceil(run.steps / legs / multiple) * multiple


def _stops_per_call(run: Pass, tile: Tile, stops: Indices, longest: int) -> int:
    in_time = max(longest // _widest_gap(stops), 1)
    if run.stride and not run.curves:
        return min(in_time, _STOPS_PER_CALL)
    values_per_stop = max(tile.lanes * run.values_per_row * run.copies, 1)
    in_memory = max(_VALUES_PER_CALL // values_per_stop, 1)
    if run.steps <= longest:
        return min(len(stops), in_memory)
    return min(len(stops), in_memory, in_time)


def _widest_gap(stops: Indices) -> int:
    return int(np.diff(stops, prepend=0).max())
