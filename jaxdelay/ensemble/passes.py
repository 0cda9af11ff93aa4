"""Driving a kernel from the host: over tiles, and over time.

Time passes in calls that are short enough to interrupt.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdelay.core import compiler
from jaxdelay.core.noise import seed_words
from jaxdelay.core.plan import Plan
from jaxdelay.ensemble.kernel import SLOPE, Inputs, Kernel, Tile
from jaxdelay.ensemble.statistics import CURVE, Statistic
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run

Columns = dict[str, np.ndarray]  # each is (..., point, path)

_STEPS_PER_CALL = 2**26  # path-steps: about half a second on one core
_ACCELERATOR_SPEED = 256  # times that of a core
_VALUES_PER_CALL = 2**22
_CALL_MULTIPLE = 64  # steps; a call's length is a multiple of this
_STOPS_PER_CALL = 16  # where no rows are saved


class Control:
    """Shared by the threads of a job, to report work and to stop."""

    def __init__(self, advance: Callable[[float], None] = lambda amount: None) -> None:
        self.advance, self.stopped = advance, threading.Event()


@dataclass(frozen=True)
class Pass:
    """One run of the equations from 0 to `steps`, for any points and paths."""

    plan: Plan
    statistics: tuple[Statistic, ...]
    parameters: tuple[float, ...]
    seed: int
    steps: int
    burn: int
    stride: (
        int | None
    )  # the steps between the rows of curves, or between other regular stops
    settings: tuple[tuple[str, Any], ...]  # further fields of the kernel

    @classmethod
    def of(
        cls,
        run: Run,
        statistics: tuple[Statistic, ...],
        values: Mapping[str, np.ndarray] | None = None,
        stride: int | None = None,
        **settings: Any,
    ) -> "Pass":
        """The pass of a run, with rings that serve every point of `values`."""
        plan, parameters = plan_for(run, values), tuple(run.model.parameters.values())
        return cls(
            plan,
            statistics,
            parameters,
            run.seed,
            run.steps,
            run.burn,
            stride,
            tuple(settings.items()),
        )

    @property
    def curves(self) -> list[str]:
        return [s.name for s in self.statistics if s.kind == CURVE]

    @property
    def cost(self) -> float:
        """The work of one path, in steps of a plain model."""
        eq, settings = self.plan.equations, dict(self.settings)
        summed = sum(map(eq.is_summed, eq.reads))
        per_step = (
            1
            + summed * max(self.plan.rows, default=0) / 32
            + settings.get("refine", 1) // 2
        )
        return float(self.steps * per_step * (1 + len(settings.get("wrt", ()))))

    @functools.lru_cache(maxsize=16)  # noqa: B019  (a pass is small, and is a value)
    def _schedule(
        self, varied: tuple[str, ...], tile: Tile, cpu: bool
    ) -> tuple[Kernel, np.ndarray, np.ndarray]:
        """The kernel, the stops of each call, and which stops are rows of curves."""
        settings = dict(self.settings)
        reverse = bool(settings.get("reverse"))  # which cannot be split into calls
        longest = self._steps_per_call(tile, cpu)
        saved = (
            np.append(np.arange(0, self.steps, self.stride), self.steps)
            if self.stride
            else np.array([self.steps])
        )
        stops = np.union1d(saved, [self.burn])
        if _widest_gap(stops) > longest and not reverse:
            stops = np.union1d(stops, np.arange(longest, self.steps, longest))
        gap = _widest_gap(stops)

        if self.stride and not self.curves:
            # A fixed count, so that one kernel serves every horizon.
            count = min(longest // gap, _STOPS_PER_CALL)
        else:
            in_time = len(stops) if self.steps <= longest or reverse else longest // gap
            copies = 1 + len(settings.get("wrt", ()))
            values_per_stop = max(tile.lanes * len(self.curves) * copies, 1)
            count = min(in_time, len(stops), _VALUES_PER_CALL // values_per_stop)
        count = max(count, 1)
        padded = np.pad(stops, (0, -len(stops) % count), "edge")
        calls = padded.reshape(-1, count).astype(np.int32)

        block = min(_noise_block(tile, settings.get("refine", 1)), gap + gap % 2)
        even = block % 2 == 0 and not (stops[:-1] % 2).any() and not reverse
        plan = replace(self.plan, cpu=cpu)
        kernel = Kernel(plan, self.statistics, varied, tile, block, even, **settings)
        kernel = replace(kernel, resumable=len(calls) > 1)
        return kernel, calls, np.searchsorted(stops, saved)

    def _steps_per_call(self, tile: Tile, cpu: bool) -> int:
        """Enough to hide the cost of a call, and few enough for Ctrl-C to be prompt."""
        work = _STEPS_PER_CALL * (1 if cpu else _ACCELERATOR_SPEED)
        affordable = int(work * self.steps / self.cost / tile.lanes)
        return max(affordable // _CALL_MULTIPLE, 1) * _CALL_MULTIPLE

    def measure(
        self,
        values: Mapping[str, np.ndarray],
        paths: range,
        tile: Tile,
        control: Control,
        increments: Mapping[str, np.ndarray] | None = None,
    ) -> Columns:
        """Each path's results at each point of `values`.

        Tiles at the edges are padded, then cut.
        """
        # On a cluster, the plan was made by a client that may have another device.
        cpu = compiler.default_device().platform == "cpu"
        kernel, calls, rows = self._schedule(tuple(values), tile, cpu)
        dtype, points = self.plan.dtype, len(next(iter(values.values()), [0]))
        table = np.array(list(values.values()), dtype).reshape(len(values), points)
        table = (
            np.pad(table, ((0, 0), (0, -points % tile.points)), "edge")
            if points % tile.points
            else table
        )
        fixed, words, columns = (
            np.array(self.parameters, dtype),
            seed_words(self.seed),
            Columns(),
        )
        for point, path in itertools.product(
            range(0, points, tile.points), range(0, len(paths), tile.paths)
        ):
            counters = np.array([*words, paths[path], self.burn], np.uint32)
            size = min(tile.points, points - point), min(tile.paths, len(paths) - path)
            given = None
            if increments is not None:
                padding = ((0, 0), (0, tile.paths - size[1]))
                given = {
                    k: np.pad(v[paths[path] :][: size[1]].T.astype(dtype), padding)
                    for k, v in increments.items()
                }
            inputs = Inputs(
                fixed, table[:, point : point + tile.points], counters, given
            )
            with compiler.precision(self.plan.precision):
                results = self._tile(
                    kernel, inputs, calls, rows, control, size[0] * size[1]
                )
            for name, result in results.items():
                result = result.swapaxes(-1, -2) if tile.points_last else result
                if name not in columns:
                    columns[name] = np.empty(
                        (*result.shape[:-2], points, len(paths)), result.dtype
                    )
                columns[name][..., point : point + size[0], path : path + size[1]] = (
                    result[..., : size[0], : size[1]]
                )
        return columns

    def _tile(
        self,
        kernel: Kernel,
        inputs: Inputs,
        calls: np.ndarray,
        rows: np.ndarray,
        control: Control,
        lanes: int,
    ) -> Columns:
        carry = (
            compiler.run(kernel, inputs, None, calls[0, :0])[0]
            if kernel.resumable
            else None
        )
        pieces: dict[str, list[np.ndarray]] = {}
        done = 0
        for stops in calls:
            if control.stopped.is_set():
                raise CancelledError
            carry, outputs = compiler.run(kernel, inputs, carry, stops)
            results = {name: np.asarray(value) for name, value in outputs.items()}
            for name in results:
                if name.removeprefix(SLOPE) in self.curves:
                    pieces.setdefault(name, []).append(results[name])
            control.advance(lanes * self.cost * (int(stops[-1]) - done) / self.steps)
            done = int(stops[-1])
        return results | {name: _join(parts, rows) for name, parts in pieces.items()}


def _widest_gap(stops: np.ndarray) -> int:
    return int(np.diff(stops, prepend=0).max())


def _noise_block(tile: Tile, refine: int) -> int:
    """The steps whose noise is drawn at once: about 4,096 numbers for each noise."""
    even_steps = 4096 // tile.paths // 2 * 2
    return min(max(even_steps, 16), 256) // min(refine, 8)


def _join(parts: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, -3)
    return (
        joined[..., : len(rows), :, :]
        if rows[-1] == len(rows) - 1
        else joined.take(rows, -3)
    )
