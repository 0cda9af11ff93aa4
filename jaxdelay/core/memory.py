"""A model's past: recording its signals, and reading its lags and integrals back."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import clock, integration, kernels, ring, windows
from jaxdelay.core.delays import Function, Read
from jaxdelay.core.lanes import lanewise
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import Position
from jaxdelay.core.tracing import names
from jaxdelay.core.windows import Sums

Named = dict[str, Array]


class Record(NamedTuple):
    rings: tuple[Array, ...]  # one for each signal
    sums: dict[str, Sums]  # for each integral that slides


class Memory:
    """The past of one batch of lanes. Build it outside the loop: it computes what never changes."""

    def __init__(
        self, plan: Plan, p: Named, shape: tuple[int, ...], anchor: Named | None = None
    ) -> None:
        self.plan, self.p, self.shape, self.anchor = plan, p, shape, anchor
        self.eq = eq = plan.equations
        self.zero = jnp.zeros((), plan.dtype)
        self.index = {signal: index for index, signal in enumerate(eq.signals)}
        fixed = [read for read in eq.reads if not eq.moves(read)]
        self.fixed = {read.name: self._locate(read, self.zero, {}) for read in fixed}
        self.sliding = [r for r in fixed if not r.is_lag and not eq.is_summed(r)]
        self.weights = {r.name: self._weights(r) for r in fixed if eq.has_weights(r)}
        if eq.jumps:
            self.left = self.signals(self.zero, self.call(eq.before, self.zero, p))
            self.right = self.signals(self.zero, self.call(eq.at_zero, self.zero, p))

    def call(self, function: Function, *args: Any) -> Any:
        return lanewise(function, *args, dtype=self.plan.dtype)

    def time(self, n: Array) -> Array:
        return n.astype(self.plan.dtype) * self.plan.dt

    def instant(self, n: Array, left: bool = False) -> Array:
        """The time that the equations see at the start of step n, or just before it."""
        return clock.instant(self.eq.structure, self.time(n), self.plan.dt, left)

    def signals(self, t: Array, x: Named) -> list[Array]:
        return self.call(
            lambda *args: [signal(*args) for signal in self.index], t, x, self.p
        )

    def _history(self, signal: Function, t: Array) -> Array:
        return self.call(lambda t, p: signal(t, self.eq.before(t, p), p), t, self.p)

    def first_record(self) -> Record:
        """The record of the history. It is the same for all paths, so it is worked out once and then spread."""
        rings, narrow = (
            [],
            jnp.broadcast_shapes(
                (1,) * len(self.shape), *map(jnp.shape, self.p.values())
            ),
        )
        for signal, rows in zip(self.index, self.plan.rows, strict=True):
            steps = jnp.arange(-rows, 0, dtype=jnp.int32).reshape(
                -1, *[1] * len(self.shape)
            )
            values = self._history(signal, self.time(steps))
            # A history need not be defined in the spare rows beyond the longest delay.
            spare = jnp.where(
                jnp.isfinite(values[:2]), values[:2], values[min(2, rows - 1)]
            )
            rings.append(
                jnp.broadcast_to(jnp.concatenate([spare, values[2:]]), (rows, *narrow))
            )
        record = self.resume(tuple(rings), jnp.int32(0))
        return jax.tree.map(
            lambda a: jnp.broadcast_to(
                a, (*a.shape[: a.ndim - len(narrow)], *self.shape)
            ),
            record,
        )

    def resume(self, rings: tuple[Array, ...], n: Array) -> Record:
        """The record for rings that hold the steps before n."""
        return Record(
            rings, {read.name: self._catch_up(read, rings, n) for read in self.sliding}
        )

    def _catch_up(self, read: Read, rings: tuple[Array, ...], n: Array) -> Sums:
        own = rings[self.index[read.signals[0]]]
        rows, zero = len(own), jnp.zeros_like(own[0])

        def step(sums: Sums, ago: Array) -> tuple[Sums, None]:
            def values(lag: Array) -> Array:
                return ring.read(own, n, jnp.minimum(lag + ago, rows))

            sums = windows.slide(sums, values, n - ago, *self.fixed[read.name])
            return sums._replace(
                ends=ring.write(sums.ends, n - ago + rows, sums.end)
            ), None

        empty = Sums(zero, zero, zero, jnp.zeros_like(own))
        return lax.scan(step, empty, jnp.arange(rows, 0, -1, dtype=jnp.int32))[0]

    def write(self, record: Record, n: Array, x: Named) -> Record:
        now = self.signals(self.instant(n), x)
        rings = tuple(
            ring.write(own, n, value)
            for own, value in zip(record.rings, now, strict=True)
        )
        sums = {}
        for read in self.sliding:
            values = self._values(rings, n, None, read.signals[0])
            new = windows.slide(
                record.sums[read.name], values, n, *self.fixed[read.name]
            )
            sums[read.name] = new._replace(ends=ring.write(new.ends, n, new.end))
        return Record(rings, sums)

    def lags(
        self,
        record: Record,
        n: Array,
        x: Named,
        live: bool,
        lead: float = 0,
        left: bool = False,
    ) -> Named:
        """The model's lags at step n, each shortened by `lead` steps.

        `live` takes the present from `x`, not from the ring. `left` takes the value at t = 0 from the
        history, as the end of a step must.
        """
        t, past = self.time(n), {}
        now = self.signals(self.instant(n), x) if live else None
        for read in self.eq.reads:
            if not read.is_lag:
                continue
            signal = read.signals[0]
            (at,) = self.fixed.get(read.name) or self._locate(read, t, x)
            at = ring.shorten(at, lead) if lead else at
            values = self._values(record.rings, n, now, signal, left)
            value = ring.blend(values(at.whole), values(at.whole + 1), at.part)
            if read.name not in self.fixed and ("t", "") in self.eq.structure.history:
                value = self._from_history(signal, n, at, value, left)
            past[read.name] = value
        return past

    def integrals(
        self,
        record: Record,
        n: Array,
        x: Named,
        lags: Named,
        written: bool,
        left: bool = False,
    ) -> Named:
        """The model's integrals at step n, which the record may or may not hold yet."""
        now = None if written else self.signals(self.instant(n), x)
        past = {}
        for read in self.eq.reads:
            if read.is_lag:
                continue
            near, far = self.fixed.get(read.name) or self._locate(read, self.time(n), x)
            signals = [self._values(record.rings, n, now, f) for f in read.signals]
            window = integration.Window(
                n=n,
                near=near,
                far=far,
                rows=self._rows(read),
                signals=signals,
                integrand=self._integrand(read, self.instant(n, left), x, lags),
                jump=self._jump(read),
                zero=jnp.zeros_like(signals[0](near.whole), shape=self.shape),
                row_by_row=self.plan.cpu,
            )
            total = self._integrate(read, window, record, written)
            past[read.name] = total * self.plan.dt
        return past

    def _integrate(
        self, read: Read, window: integration.Window, record: Record, written: bool
    ) -> Array:
        """The integral, by the cheapest form that is right for it."""
        if read in self.sliding:
            return integration.sliding(window, record.sums[read.name], written)
        if read.name in self.weights:
            return integration.weighted(window, self.weights[read.name])
        if self.eq.weighs_the_lag(read):
            return integration.cell_by_cell(
                window, functools.partial(self._kernel, read)
            )
        return integration.trapezoid(window)

    def _jump(self, read: Read) -> integration.Jump | None:
        if not self.eq.jumps:
            return None
        places = [self.index[signal] for signal in read.signals]
        return integration.Jump(
            before=[self.left[place] for place in places],
            after=[self.right[place] for place in places],
        )

    def peek(self, record: Record, n: Array, x: Named, left: bool = False) -> Named:
        """All of the past at a step that the record does not hold yet."""
        lags = self.lags(record, n, x, True, left=left)
        return lags | self.integrals(record, n, x, lags, False, left)

    def _locate(self, read: Read, t: Array, x: Named) -> tuple[Position, ...]:
        uses, plan = self.eq.structure.bounds[read.name], self.plan

        def steps(p: Named) -> list[Array]:
            # Only what the delay uses is mapped, so that lanes with one delay share one row.
            used = (
                {n: x[n] for n in names(uses, "x")},
                {n: p[n] for n in names(uses, "p")},
            )

            def bounds(t: Array, own_x: Named, own_p: Named) -> list[Any]:
                rest_x, rest_p = (
                    dict.fromkeys(keys, self.zero) for keys in (self.eq.states, p)
                )
                return [
                    bound(t, rest_x | own_x, rest_p | own_p) for bound in read.bounds
                ]

            return [bound / plan.dt for bound in self.call(bounds, t, *used)]

        limit = (
            (plan.max_delay / plan.dt)
            if plan.max_delay is not None
            else self._rows(read) - 1
        )
        slack = 8 * float(jnp.finfo(plan.dtype).eps) * jnp.abs(t) / plan.dt
        anchors = steps(self.anchor) if self.anchor else [None] * len(read.bounds)
        places = [
            ring.locate(s, limit, a, slack)
            for s, a in zip(steps(self.p), anchors, strict=True)
        ]
        if not read.is_lag:
            backwards = places[0].steps > places[1].steps
            places[1] = Position(
                jnp.maximum(places[0].whole, places[1].whole),
                jnp.where(backwards, jnp.nan, places[1].part),
            )
        return tuple(places)

    def _rows(self, read: Read) -> int:
        return min(self.plan.rows[self.index[signal]] for signal in read.signals)

    def _values(
        self,
        rings: tuple[Array, ...],
        n: Array,
        now: list[Array] | None,
        signal: Function,
        left: bool = False,
    ) -> windows.Values:
        index = self.index[signal]

        def values(lag: Array) -> Array:
            value = ring.read(rings[index], n, lag)
            value = value if now is None else jnp.where(lag == 0, now[index], value)
            return (
                jnp.where(lag == n, self.left[index], value)
                if left and self.eq.jumps
                else value
            )

        return values

    def _from_history(
        self, signal: Function, n: Array, at: Position, value: Array, left: bool
    ) -> Array:
        """A moving delay can linger inside one cell of the history, so it reads the function itself."""
        steps = (n - at.whole).astype(at.part.dtype) - at.part
        exact = self._history(signal, jnp.where(steps < 0, steps, 0) * self.plan.dt)
        if self.eq.jumps and not left:
            index = self.index[signal]
            exact += jnp.where(
                steps > -1, (1 + steps) * (self.right[index] - self.left[index]), 0
            )
        return jnp.where(steps < 0, exact, value)

    def _integrand(
        self, read: Read, t: Array, x: Named, lags: Named
    ) -> integration.Integrand:
        def integrand(steps: Array, then: list[Array]) -> Array:
            if read.integrand is None:
                return then[0]
            s = steps * self.plan.dt
            return self.call(read.integrand, s, t, x, then, lags, self.p)

        return integrand

    def _kernel(self, read: Read, steps: Array) -> Array:
        if read.kernel is None:
            return jnp.ones((), self.plan.dtype)
        return self.call(read.kernel, steps * self.plan.dt, self.p)

    def _weights(self, read: Read) -> kernels.Weights:
        lags = jnp.arange(self._rows(read), dtype=jnp.int32)
        lags = lags.reshape(-1, *[1] * len(self.shape))
        kernel = functools.partial(self._kernel, read)
        return kernels.weights(kernel, lags, *self.fixed[read.name])
