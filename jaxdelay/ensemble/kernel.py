"""The compiled unit of an ensemble: one tile of lanes, advanced through a list of stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import loop, noise
from jaxdelay.core.memory import Memory, Named
from jaxdelay.core.model import FLAGS
from jaxdelay.core.plan import Plan
from jaxdelay.ensemble.statistics import Statistic, Tallies

SLOPE = "slope of "


class Tile(NamedTuple):
    points: int
    paths: int
    points_last: bool = (
        False  # the last axis is vectorised, so it should be the long one
    )

    @property
    def shape(self) -> tuple[int, int]:
        return (
            (self.paths, self.points) if self.points_last else (self.points, self.paths)
        )

    @property
    def lanes(self) -> int:
        return self.points * self.paths


class Inputs(NamedTuple):
    fixed: Any  # every parameter, in the model's order
    varied: Any  # (varied parameter, point)
    counters: Any  # uint32: the two words of the seed, the first path, and the steps of burn-in
    increments: dict[str, Any] | None = None  # (step, path)


@dataclass(frozen=True)
class Kernel:
    """Calling it advances a carry through `stops`, and gives the statistics so far and the curves' rows.

    Results have the tile's shape on their last axes. Derivatives by `wrt` have those on the first.
    """

    plan: Plan
    statistics: tuple[Statistic, ...]
    varied: tuple[str, ...]
    tile: Tile
    block: int
    even: bool = False  # whether every block starts at an even step
    refine: int = 1
    watcher: Callable[..., Any] = Tallies
    wrt: tuple[str, ...] = ()
    reverse: tuple[
        int, ...
    ] = ()  # for reverse mode: the stops, which it needs at compile time
    resumable: bool = False

    def __call__(self, inputs: Inputs, carry: Any, stops: Array) -> tuple[Any, Named]:
        p = dict(zip(self.plan.equations.parameters, inputs.fixed, strict=True))
        along = (1, -1) if self.tile.points_last else (-1, 1)
        p |= {
            name: values.reshape(along)
            for name, values in zip(self.varied, inputs.varied, strict=True)
        }
        if self.reverse:
            return None, self._backward(p, inputs)
        carry, results = (self._forward if self.wrt else self._values)(
            p, inputs, carry, stops
        )
        return carry if self.resumable else None, results

    def _values(
        self, p: Named, inputs: Inputs, carry: Any, stops: Any, anchor: Any = None
    ) -> tuple[Any, Named]:
        plan, tile = self.plan, self.tile
        memory = Memory(plan, p, tile.shape, anchor)
        watcher, burn = (
            self.watcher(memory, self.statistics),
            inputs.counters[3].astype(jnp.int32),
        )
        along = (-1, 1) if tile.points_last else (1, -1)
        if inputs.increments is None:
            paths = (
                inputs.counters[2] + jnp.arange(tile.paths, dtype=jnp.uint32)
            ).reshape(along)
            names = plan.equations.noises
            source = noise.brownian(
                inputs.counters,
                names,
                paths,
                plan.dt,
                plan.dtype,
                self.refine,
                self.even,
            )
        else:
            source = noise.given(
                {k: v.reshape(len(v), *along) for k, v in inputs.increments.items()}
            )
        if carry is None:
            state = loop.begin(memory)
            carry = (state, watcher.start(state))

        def leg(carry: Any, steps: Any, block: int) -> tuple[Any, Named]:
            state, tally, row = watcher.at_stop(
                *loop.advance(memory, carry[0], steps, source, block, watcher, carry[1])
            )
            tally = jax.tree.map(
                lambda new, old: jnp.where(state.n == burn, new, old),
                watcher.start(state),
                tally,
            )
            return (state, tally), row

        rows: Named = {}
        if self.reverse:
            # Blocks of sqrt(steps) balance the checkpoints against what one block stores.
            for start, stop in zip((0, *self.reverse), self.reverse, strict=False):
                carry, _ = leg(carry, stop - start, max(math.isqrt(stop - start), 1))
        elif len(stops):
            carry, rows = lax.scan(
                lambda carry, stop: leg(carry, stop - carry[0].n, self.block),
                carry,
                stops,
            )
        state, tally = carry
        results = watcher.finish(state, tally, (state.n - burn).astype(plan.dtype))
        return carry, results | rows | {
            "went_negative": state.went_negative(),
            "diverged": state.diverged(),
        }

    def _forward(
        self, p: Named, inputs: Inputs, carry: Any, stops: Array
    ) -> tuple[Any, Named]:
        """The carry is the plain one, with the tangents of its floats stacked on a first axis."""
        plain, tangents = carry or (None, [])
        old, old_tree = jax.tree.flatten(plain)

        def floats(leaves: list[Array]) -> list[Array]:
            return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]

        def function(shifts: Array, moving: list[Array]) -> Any:
            stream = iter(moving)
            start = jax.tree.unflatten(
                old_tree, [next(stream) if floats([leaf]) else leaf for leaf in old]
            )
            new, results = self._values(self._shifted(p, shifts), inputs, start, stops)
            smooth = {
                name: value for name, value in results.items() if name not in FLAGS
            }
            return (floats(jax.tree.leaves(new)), smooth), (new, results)

        def along(direction: Array, moving: list[Array]) -> Any:
            return jax.jvp(
                function,
                (jnp.zeros_like(direction), floats(old)),
                (direction, moving),
                has_aux=True,
            )[1:]

        directions = jnp.eye(len(self.wrt), dtype=self.plan.dtype)
        (tangents, slopes), (plain, results) = jax.vmap(along, out_axes=(0, None))(
            directions, tangents
        )
        return (plain, tangents), results | {
            SLOPE + name: slope for name, slope in slopes.items()
        }

    def _backward(self, p: Named, inputs: Inputs) -> Named:
        """Each lane gets its own copy of the parameters, so one pass gives every path's gradient."""
        (statistic,) = self.statistics

        def function(shifts: Array) -> tuple[Array, Named]:
            results = self._values(
                self._shifted(p, shifts), inputs, None, None, anchor=p
            )[1]
            return results[statistic.name], results

        value, pull, results = jax.vjp(
            function,
            jnp.zeros((len(self.wrt), *self.tile.shape), self.plan.dtype),
            has_aux=True,
        )
        return results | {SLOPE + statistic.name: pull(jnp.ones_like(value))[0]}

    def _shifted(self, p: Named, shifts: Array) -> Named:
        return p | {
            name: p[name] + shift for name, shift in zip(self.wrt, shifts, strict=True)
        }
