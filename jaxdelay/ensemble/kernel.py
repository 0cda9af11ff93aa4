"""The function that an engine compiles: one tile, advanced through a list of stops."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Named, Tree, Value, Values
from jaxdelay.core import loop, noise, stepping
from jaxdelay.core.memory import Memory
from jaxdelay.core.plan import Plan
from jaxdelay.core.stepping import Carry
from jaxdelay.engines.protocol import Tile
from jaxdelay.ensemble.recorder import Measured, Recorder, RecorderFactory, Statistic
from jaxdelay.ensemble.reductions import Reducer
from jaxdelay.ensemble.stretching import (
    Stretched,
    first_stretch,
    floats_of,
    stretch,
    with_floats,
)

_KEPT_PER_STATE = 8  # about so many values of a step are kept for reverse mode


@dataclass(frozen=True)
class Method:
    """How paths are run and measured, if not plainly."""

    recorder: RecorderFactory = Reducer
    refine: int = 1  # each increment is the sum of this many from a finer run
    wrt: tuple[str, ...] = ()  # the parameters to differentiate by
    reverse: bool = False  # whether in reverse mode
    stretch_until: int = 0  # the last step, if it measures the Lyapunov exponent


class Inputs(NamedTuple):
    fixed: Value  # every parameter, in the model's order
    varied: Value  # (varied parameter, point)
    seed: Value  # two words
    first_path: Value
    burn: Value  # in steps
    increments: Values | None = None  # (step, *axes, path), if they are the caller's
    source: noise.Source | None = None  # of noise that is drawn already


class Tangents(NamedTuple):
    """The carry of forward mode."""

    carry: Carry | None
    of_floats: list[Array]  # for each float of the carry, by parameter on a first axis


@dataclass(frozen=True)
class Kernel:
    """Calling it advances a carry through `stops`, and gives what is measured so far.

    The carry is None at first. Only a `resumable` kernel hands it back.
    """

    plan: Plan
    statistics: tuple[Statistic, ...]
    method: Method
    varied: tuple[str, ...]
    tile: Tile
    block: int  # the steps whose noise is drawn at once
    even: bool = False  # whether every block starts at an even step
    resumable: bool = False
    known_stops: tuple[int, ...] = ()  # reverse mode needs them at compile time
    widest_gap: int | None = None  # between stops, if the loops are of fixed length

    def __call__(
        self, inputs: Inputs, carry: Tree, stops: Array
    ) -> tuple[Tree, Measured]:
        p = self._parameters(inputs)
        if self.method.reverse:
            return None, self._backward(p, inputs)
        run = self._forward if self.method.wrt else self._values
        if self.method.stretch_until:
            carry, measured = self._stretching(p, inputs, carry, stops)
        else:
            carry, measured = run(p, inputs, carry, stops)
        return carry if self.resumable else None, measured

    def _parameters(self, inputs: Inputs) -> Named:
        along_points = (1, -1) if self.tile.points_last else (-1, 1)
        fixed = zip(self.plan.equations.parameters, inputs.fixed, strict=True)
        varied = zip(self.varied, inputs.varied, strict=True)
        p = dict(fixed) | {name: row.reshape(along_points) for name, row in varied}
        return p | noise.drawn(self.plan, inputs.seed, self._paths(inputs))

    @property
    def _along_paths(self) -> tuple[int, int]:
        return (-1, 1) if self.tile.points_last else (1, -1)

    def _paths(self, inputs: Inputs) -> Array:
        paths: Array = inputs.first_path + jnp.arange(self.tile.paths, dtype=jnp.uint32)
        return paths.reshape(self._along_paths)

    def source(self, inputs: Inputs) -> noise.Source:
        if inputs.source:
            return inputs.source
        if inputs.increments is not None:
            shapes = self.plan.equations.noise_shapes
            return noise.given(
                {
                    name: dW.reshape(len(dW), *shapes[name], *self._along_paths)
                    for name, dW in inputs.increments.items()
                }
            )
        return noise.brownian(
            self.plan,
            inputs.seed,
            self._paths(inputs),
            refine=self.method.refine,
            even=self.even,
        )

    def _values(
        self,
        p: Named,
        inputs: Inputs,
        carry: Carry | None,
        stops: Array | None,
        anchor: Named | None = None,
    ) -> tuple[Carry, Measured]:
        """Run to each of `stops` in turn, or to the known ones if that is None."""
        paths, method = self._paths(inputs), self.method
        dice = noise.dice(self.plan, inputs.seed, paths, method.refine, method.reverse)
        memory = Memory(self.plan, p, self.tile.shape, anchor, dice)
        recorder = self.method.recorder(memory, self.statistics)
        legs = _Legs(
            memory, recorder, self.source(inputs), inputs.burn, self.widest_gap
        )
        carry = carry or legs.begin()

        def to_stop(carry: Carry, stop: Array) -> tuple[Carry, Named]:
            return legs.run(carry, stop - carry.state.n, self.block)

        rows: Named = {}
        if stops is None:
            for start, stop in itertools.pairwise((0, *self.known_stops)):
                steps = stop - start
                carry, _ = legs.run(carry, steps, self._checkpoint_every(steps))
        elif len(stops):
            carry, rows = lax.scan(to_stop, carry, stops)

        state, tally = carry
        counted_steps = (state.n - inputs.burn).astype(self.plan.dtype)
        values = recorder.finish(state, tally, counted_steps) | rows
        return carry, Measured(
            values, {}, state.went_negative(memory), state.diverged(memory)
        )

    def _stretching(
        self, p: Named, inputs: Inputs, before: Stretched | None, stops: Array
    ) -> tuple[Stretched, Measured]:
        dice = noise.dice(self.plan, inputs.seed, self._paths(inputs))
        memory, source = (
            Memory(self.plan, p, self.tile.shape, dice=dice),
            self.source(inputs),
        )

        def to_stop(carry: Stretched, stop: Array) -> tuple[Stretched, None]:
            def advance(state: stepping.State) -> stepping.State:
                steps, most = stop - state.n, self.widest_gap
                return loop.advance(
                    memory, state, steps, source, self.block, at_most=most
                ).state

            return stretch(
                memory, carry, advance, inputs.burn, self.method.stretch_until
            ), None

        carry = before or first_stretch(memory, stepping.begin(memory))
        if len(stops):
            carry, _ = lax.scan(to_stop, carry, stops)
        state, values = (
            carry.state,
            {self.statistics[0].name: carry.growth / carry.time},
        )
        return carry, Measured(
            values, {}, state.went_negative(memory), state.diverged(memory)
        )

    def _checkpoint_every(self, steps: int) -> int:
        """The block that balances what checkpoints store against what one block does.

        A checkpoint holds the rings. So the longer they are, the fewer are made.
        """
        per_step = _KEPT_PER_STATE * self.plan.equations.size
        per_checkpoint = self.plan.recorded + per_step
        return max(min(math.isqrt(steps * per_checkpoint // per_step), steps), 1)

    def _forward(
        self, p: Named, inputs: Inputs, before: Tangents | None, stops: Array
    ) -> tuple[Tangents, Measured]:
        """The values, and their derivative along each parameter in turn."""
        before = before or Tangents(None, [])
        # Unrolled steps stay together only if values and derivatives have one shape.
        # So there each direction works out the values for itself.
        repeats_values = self.plan.idioms.unrolls

        def run(shifts: Array, floats: list[Array]) -> tuple[Tree, Tree]:
            start = with_floats(before.carry, floats)
            carry, measured = self._values(
                self._shifted(p, shifts), inputs, start, stops
            )
            return (floats_of(carry), measured.values), (carry, measured)

        def along(direction: Array, tangents: list[Array]) -> tuple[Tree, Tree]:
            no_shifts = 0 * direction if repeats_values else jnp.zeros_like(direction)
            at = no_shifts, floats_of(before.carry)
            _, changes, results = jax.jvp(run, at, (direction, tangents), has_aux=True)
            return changes, results

        directions = jnp.eye(len(self.method.wrt), dtype=self.plan.dtype)
        along_each = jax.vmap(along, out_axes=(0, 0 if repeats_values else None))
        changes, results = along_each(directions, before.of_floats)
        if repeats_values:
            results = jax.tree.map(lambda repeated: repeated[0], results)
        (tangents, slopes), (carry, measured) = changes, results
        return Tangents(carry, tangents), measured._replace(slopes=slopes)

    def _backward(self, p: Named, inputs: Inputs) -> Measured:
        """Each lane has its own parameters, so one pass gives every path's gradient."""
        (statistic,) = self.statistics

        def run(shifts: Array) -> tuple[Array, Measured]:
            shifted = self._shifted(p, shifts)
            _, measured = self._values(shifted, inputs, None, None, anchor=p)
            return measured.values[statistic.name], measured

        shifts = jnp.zeros((len(self.method.wrt), *self.tile.shape), self.plan.dtype)
        measured: Measured
        value, pull_back, measured = jax.vjp(run, shifts, has_aux=True)
        (gradient,) = pull_back(jnp.ones_like(value))
        return measured._replace(slopes={statistic.name: gradient})

    def _shifted(self, p: Named, shifts: Array) -> Named:
        pairs = zip(self.method.wrt, shifts, strict=True)
        return p | {name: p[name] + shift for name, shift in pairs}


class _Legs(NamedTuple):
    """The stretches of a run from one stop to the next."""

    memory: Memory
    recorder: Recorder
    source: noise.Source
    burn: Array
    widest_gap: int | None

    def begin(self) -> Carry:
        state = stepping.begin(self.memory)
        return Carry(state, self.recorder.start(state))

    def run(self, carry: Carry, steps: int | Array, block: int) -> tuple[Carry, Named]:
        """Advance to a stop, and give the curves' row there."""
        state, tally = loop.advance(
            self.memory,
            carry.state,
            steps,
            self.source,
            block,
            self.recorder,
            carry.tally,
            self.widest_gap,
        )
        state, tally, row = self.recorder.at_stop(state, tally)

        def afresh_after_burn_in(fresh: Array, so_far: Array) -> Array:
            return jnp.where(state.n == self.burn, fresh, so_far)

        tally = jax.tree.map(afresh_after_burn_in, self.recorder.start(state), tally)
        return Carry(state, tally), row
