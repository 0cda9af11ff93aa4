"""A model's past: recording its signals, and reading its lags and integrals back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.lanes import lane_shape, lanewise, own_shape, padded
from jaxdelay.arrays.types import Function, Named, Shape, Tree, Value
from jaxdelay.core import clock, integration, kernels, positions, ring, windows
from jaxdelay.core.chance.dice import Dice
from jaxdelay.core.delays import Read
from jaxdelay.core.erlang_weights import ErlangWeights
from jaxdelay.core.fading import Fading, FadingSums
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import Position
from jaxdelay.core.uses import TIME
from jaxdelay.core.windows import Sums

_SPARE_ROWS = 2  # at the old end of a ring, beyond the longest delay


class Record(NamedTuple):
    """The past, as it is carried from step to step."""

    rings: tuple[Array, ...]  # one for each signal
    sums: dict[str, Sums]  # for each integral that slides
    fading: dict[str, FadingSums]  # for each with an exponential or Erlang kernel


class Memory:
    """How one batch of lanes, of this shape, records and reads its past.

    Build it outside the loop: it works out whatever never changes. `anchor` is as for
    `positions.locate`. Only a step needs `dice`.
    """

    def __init__(
        self,
        plan: Plan,
        p: Named,
        shape: tuple[int, ...],
        anchor: Named | None = None,
        dice: Dice | None = None,
    ) -> None:
        self.dice = dice or Dice({}, jnp.uint32(0))
        self.plan = plan
        self.eq = eq = plan.equations
        self.shape = shape
        self.lanes = len(shape)  # the number of their axes
        self._scalars = p
        self.p = p
        if any(array.free for array in eq.supplies.arrays):
            self.p = p = p | self.call(eq.supplies.assembled, p)
        self.zero = jnp.zeros((), plan.dtype)
        self._anchor = anchor
        self._ring_of = {signal: index for index, signal in enumerate(eq.signals)}

        fixed = [read for read in eq.reads if not eq.moves(read)]
        self._fixed = {read.name: self._place(read, self.zero, {}) for read in fixed}
        self._sliding = [read for read in fixed if eq.is_flat(read)]
        self._fading = {read: self._fade(read) for read in fixed if eq.fades(read)}
        summed = [read for read in fixed if eq.is_summed(read)]
        self._weights = {r.name: self._weigh(r) for r in summed if eq.has_weights(r)}
        self._jump = None
        if eq.leaves_its_history:
            self._jump = integration.Jump(
                before=self.signals(self.zero, self.call(eq.before, self.zero, p)),
                after=self.signals(self.zero, self.call(eq.at_zero, self.zero, p)),
            )

    def call(self, function: Function, *args: Tree) -> Tree:
        """One of the model's functions, on every lane."""
        return lanewise(function, *args, dtype=self.plan.dtype, lanes=self.lanes)

    def on_lanes(self, value: Value, state: str | None = None) -> Array:
        """A value with a place for every lane, and for every element of a state."""
        own = self.eq.shapes[state] if state else own_shape(value, self.lanes)
        return jnp.broadcast_to(value, (*own, *self.shape))

    def time(self, n: Array) -> Array:
        return n.astype(self.plan.dtype) * self.plan.dt

    def instant(self, n: Array, left: bool = False) -> Array:
        """The time that the equations see at the start of step n, or just before it."""
        t: Array = clock.instant(self.eq.structure, self.time(n), self.plan.dt, left)
        return t

    def signals(self, t: Array, x: Named) -> list[Array]:
        def every_signal(t: Array, x: Named, p: Named) -> list[Value]:
            return [signal(t, x, p) for signal in self.eq.signals]

        values: list[Array] = self.call(every_signal, t, x, self.p)
        return values

    # Recording

    def first_record(self) -> Record:
        """The record of the history. All paths share it, so it is worked out once."""
        shapes = [lane_shape(value, self.lanes) for value in self.p.values()]
        by_point = jnp.broadcast_shapes((1,) * self.lanes, *shapes)
        rings = tuple(
            self._first_ring(signal, rows, (*own, *by_point))
            for signal, rows, own in zip(
                self.eq.signals,
                self.plan.rows,
                self.eq.structure.signal_shapes,
                strict=True,
            )
        )
        record: Record = jax.tree.map(self.on_lanes, self.resume(rings, jnp.int32(0)))
        return record

    def resume(self, rings: tuple[Array, ...], n: Array) -> Record:
        """The record for rings that hold the steps before n."""
        sums = {read.name: self._catch_up(read, rings, n) for read in self._sliding}
        fading = {
            read.name: form.catch_up(rings[self._ring_of[read.signals[0]]], n)
            for read, form in self._fading.items()
        }
        return Record(rings, sums, fading)

    def write(self, record: Record, n: Array, x: Named) -> Record:
        """The record, with step n in it."""
        now = self.present(n, x)
        pairs = zip(record.rings, now, strict=True)
        rings = tuple(ring.write(old, n, value) for old, value in pairs)
        sums = {}
        for read in self._sliding:
            signal = self._recorded(read.signals[0], rings, n)
            near, far = self._fixed[read.name]
            new = windows.slide(record.sums[read.name], signal, n, near, far)
            sums[read.name] = new._replace(ends=ring.write(new.ends, n, new.end))
        fading = {}
        for read, form in self._fading.items():
            values = rings[self._ring_of[read.signals[0]]]
            fading[read.name] = form.write(record.fading[read.name], values, n)
        return Record(rings, sums, fading)

    def _first_ring(self, signal: Function, rows: int, shape: Shape) -> Array:
        def row(t: Array) -> Array:
            return jnp.broadcast_to(self._history(signal, t), shape)

        values = jax.vmap(row)(self.time(jnp.arange(-rows, 0, dtype=jnp.int32)))
        # A history need not be defined in the spare rows.
        spare, needed = values[:_SPARE_ROWS], values[_SPARE_ROWS:]
        oldest = values[min(_SPARE_ROWS, rows - 1)]
        return jnp.concatenate([jnp.where(jnp.isfinite(spare), spare, oldest), needed])

    def _history(self, signal: Function, t: Array) -> Array:
        def in_history(t: Array, p: Named) -> Value:
            return signal(t, self.eq.before(t, p), p)

        values: Array = self.call(in_history, t, self.p)
        return values

    def _catch_up(self, read: Read, rings: tuple[Array, ...], n: Array) -> Sums:
        """The sums of a sliding window, by sliding it over all that its ring holds."""
        values = rings[self._ring_of[read.signals[0]]]
        near, far = self._fixed[read.name]
        rows = len(values)

        def step(sums: Sums, ago: Array) -> tuple[Sums, None]:
            def signal(lag: Array) -> Array:
                return ring.read(values, n, jnp.minimum(lag + ago, rows))

            sums = windows.slide(sums, signal, n - ago, near, far)
            ends = ring.write(sums.ends, n - ago + rows, sums.end)
            return sums._replace(ends=ends), None

        shape = jnp.broadcast_shapes(
            values.shape[1:], near.whole.shape, far.whole.shape
        )
        zero = jnp.zeros_like(values, shape=shape)
        empty = Sums(zero, zero, zero, jnp.zeros_like(values, shape=(rows, *shape)))
        sums, _ = lax.scan(step, empty, jnp.arange(rows, 0, -1, dtype=jnp.int32))
        return sums

    # Reading

    def peek(
        self,
        record: Record,
        n: Array,
        x: Named,
        left: bool = False,
        now: list[Array] | None = None,
    ) -> Named:
        """All of the past at a step that the record does not hold yet.

        With `left` it is the past just before that time, as the end of a step needs.
        `now` stands in for the signals of `x`.
        """
        now = self.present(n, x) if now is None else now
        lags = self.lags(record, n, x, now, left=left)
        return lags | self.integrals(record, n, x, lags, now, left=left)

    def present(self, n: Array, x: Named) -> list[Array]:
        """The signals at step n."""
        return self.signals(self.instant(n), x)

    def lags(
        self,
        record: Record,
        n: Array,
        x: Named,
        now: list[Array] | None = None,
        *,
        lead: float = 0,
        left: bool = False,
    ) -> Named:
        """The model's lags at step n, each shortened by `lead` steps.

        `now` holds the signals at step n, unless the record does.
        """
        history_varies = TIME in self.eq.structure.history
        past = {}
        for read in self.eq.lags:
            (lag,) = self._locate(read, n, x)
            lag = ring.shorten(lag, lead) if lead else lag
            signal = self._recorded(read.signals[0], record.rings, n, now, left)
            value = ring.blend(signal(lag.whole), signal(lag.whole + 1), lag.part)
            is_one_lag = not self.eq.structure.bound_shapes[read.name]
            if self.eq.moves(read) and history_varies and is_one_lag:
                value = self._or_from_history(value, read.signals[0], n, lag, left)
            past[read.name] = value
        return past

    def integrals(
        self,
        record: Record,
        n: Array,
        x: Named,
        lags: Named,
        now: list[Array] | None = None,
        *,
        left: bool = False,
    ) -> Named:
        """The model's integrals at step n, each by the cheapest form that is right."""
        written = now is None
        past = {}
        for read in self.eq.integrals:
            signals = [self._recorded(f, record.rings, n, now) for f in read.signals]
            integrand = self._integrand(read, self.instant(n, left), x, lags)
            window = self._window(read, n, x, signals, integrand)
            if read in self._sliding:
                total = integration.sliding(window, record.sums[read.name], written)
            elif read in self._fading:
                form, sums = self._fading[read], record.fading[read.name]
                total = integration.fading(window, form, sums, written)
            elif read.name in self._weights:
                total = integration.weighted(window, self._weights[read.name])
            elif self.eq.weighs_the_lag(read):
                kernel = functools.partial(self._kernel, read)
                total = integration.cell_by_cell(window, kernel)
            else:
                total = integration.trapezoid(window)
            past[read.name] = total * self.plan.dt
        return past

    def lag_of(self, read: str | None) -> Position:
        """Where a lag by a fixed delay looks."""
        (lag,) = self._fixed[self.eq.read_named(read).name]
        return lag

    def _locate(self, read: Read, n: Array, x: Named) -> tuple[Position, ...]:
        if read.name in self._fixed:
            return self._fixed[read.name]
        return self._place(read, self.time(n), x)

    def _place(self, read: Read, t: Array, x: Named) -> tuple[Position, ...]:
        p, anchor = self._scalars, self._anchor
        return positions.locate(self.plan, read, t, x, p, anchor, self.lanes)

    def _recorded(
        self,
        signal: Function,
        rings: tuple[Array, ...],
        n: Array,
        now: list[Array] | None = None,
        left: bool = False,
    ) -> windows.Signal:
        """A signal by lag. With `left`, its value at t = 0 is the history's."""
        index = self._ring_of[signal]

        def at(lag: Array) -> Array:
            value = ring.read(rings[index], n, lag)
            if now is not None:
                value = jnp.where(lag == 0, now[index], value)
            if left and self._jump:
                value = jnp.where(lag == n, self._jump.before[index], value)
            return value

        return at

    def _or_from_history(
        self, value: Array, signal: Function, n: Array, lag: Position, left: bool
    ) -> Array:
        """A moving delay can linger in one cell, so before 0 it reads the function."""
        when = (n - lag.whole).astype(lag.part.dtype) - lag.part  # in steps
        exact = self._history(signal, jnp.where(when < 0, when, 0) * self.plan.dt)
        if self._jump and not left:
            index = self._ring_of[signal]
            jump = self._jump.after[index] - self._jump.before[index]
            exact += jnp.where(when > -1, (1 + when) * jump, 0)
        return jnp.where(when < 0, exact, value)

    def _window(
        self,
        read: Read,
        n: Array,
        x: Named,
        signals: list[windows.Signal],
        integrand: integration.Integrand,
    ) -> integration.Window:
        near, far = self._locate(read, n, x)
        rings = [self._ring_of[signal] for signal in read.signals]
        shape = (*self.eq.structure.read_shapes[read.name], *self.shape)
        return integration.Window(
            n=n,
            near=near,
            far=far,
            rows=positions.rows_of(self.plan, read),
            signals=signals,
            integrand=integrand,
            jump=self._jump and self._jump.of(rings),
            zero=jnp.zeros_like(signals[0](near.whole), shape=shape),
            idioms=self.plan.idioms,
            shared=self._sharing_a_lag(read),
        )

    def _integrand(
        self, read: Read, t: Array, x: Named, lags: Named
    ) -> integration.Integrand:
        def integrand(lag: Array, then: list[Array]) -> Value:
            if read.integrand is None:
                return then[0]
            s = self._of_its_own(read, lag) * self.plan.dt
            return self.call(read.integrand, s, t, x, then, lags, self.p)

        return integrand

    def _kernel(self, read: Read, lag: Array) -> Array:
        """At lags that may have further axes before those of the read."""
        if read.kernel is None:
            return jnp.ones((), self.plan.dtype)
        rank = self._rank(read)
        if lag.ndim > rank:
            return jax.vmap(functools.partial(self._kernel, read))(lag)
        s = self._of_its_own(read, lag) * self.plan.dt
        values: Array = self.call(read.kernel, s, self.p)
        return values.reshape(padded(values.shape, rank))

    def _of_its_own(self, read: Read, lag: Array) -> Array:
        """A lag that all the elements share has no axes but the lanes'."""
        is_shared = self._sharing_a_lag(read)
        return lag.reshape(lane_shape(lag, self.lanes)) if is_shared else lag

    def _weigh(self, read: Read) -> kernels.Weights:
        lags = jnp.arange(positions.rows_of(self.plan, read), dtype=jnp.int32)
        lags = lags.reshape(-1, *[1] * self._rank(read))
        kernel = functools.partial(self._kernel, read)
        near, far = self._fixed[read.name]
        return kernels.weights(kernel, lags, near, far, self._sharing_a_lag(read))

    def _sharing_a_lag(self, read: Read) -> Shape:
        if self.eq.structure.bound_shapes[read.name]:
            return ()
        return tuple(range(-self._rank(read), -self.lanes))

    def _fade(self, read: Read) -> Fading:
        assert read.kernel is not None
        near, far = self._fixed[read.name]

        def of_the_parameters(function: Function) -> Tree:
            return self.call(function, self.p)

        weights = ErlangWeights(read.kernel, of_the_parameters, self.plan.dt, near, far)
        return Fading(weights)

    def _rank(self, read: Read) -> int:
        """The number of axes of its values, with the lanes."""
        return len(self.eq.structure.read_shapes[read.name]) + self.lanes
