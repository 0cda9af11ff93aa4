"""A model's past: recording its signals, and reading its lags and integrals back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.core import ring, windows
from jaxdelay.core.delays import Function, Read
from jaxdelay.core.lanes import lanewise
from jaxdelay.core.plan import Plan
from jaxdelay.core.ring import Position
from jaxdelay.core.rows import get_row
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
        self.plan, self.eq, self.p, self.shape, self.anchor = (
            plan,
            plan.equations,
            p,
            shape,
            anchor,
        )
        eq = self.eq
        self.zero = jnp.zeros((), plan.dtype)
        self.index = {signal: index for index, signal in enumerate(eq.signals)}
        self.fixed = {
            r.name: self._locate(r, self.zero, {}) for r in eq.reads if not eq.moves(r)
        }
        plain = [
            r
            for r in eq.reads
            if r.name in self.fixed and not r.is_lag and not r.integrand
        ]
        self.sliding = [r for r in plain if not r.kernel and len(r.signals) == 1]
        self.weights = {
            r.name: self._weight_table(r) for r in plain if r not in self.sliding
        }
        if eq.jumps:
            self.left = self.signals(self.zero, self.call(eq.before, self.zero, p))
            self.right = self.signals(self.zero, self.call(eq.at_zero, self.zero, p))

    def call(self, function: Function, *args: Any) -> Any:
        return lanewise(function, *args, dtype=self.plan.dtype)

    def time(self, n: Array) -> Array:
        return n.astype(self.plan.dtype) * self.plan.dt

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
        now = self.signals(self.time(n), x)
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
        now = self.signals(t, x) if live else None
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
        self, record: Record, n: Array, x: Named, lags: Named, written: bool
    ) -> Named:
        """The model's integrals at step n, which the record may or may not hold yet."""
        t, past = self.time(n), {}
        now = None if written else self.signals(t, x)
        for read in self.eq.reads:
            if read.is_lag:
                continue
            near, far = self.fixed.get(read.name) or self._locate(read, t, x)
            sources = [
                self._values(record.rings, n, now, signal) for signal in read.signals
            ]
            integrand = self._integrand(read, t, x, lags)
            if read in self.sliding:
                sums = record.sums[read.name]
                sums = (
                    sums if written else windows.slide(sums, sources[0], n, near, far)
                )
                total = windows.flat(sums, sources[0], n, near, far)
            else:
                total = self._weighted(read, integrand, sources, near, far)
            if self.eq.jumps and read.signals:
                s = jnp.clip(n.astype(t.dtype), near.steps, far.steps)
                sides = [
                    [side[self.index[f]] for f in read.signals]
                    for side in (self.left, self.right)
                ]
                weight = windows.jump_weight(n, near, far)
                gap = integrand(s, sides[0]) - integrand(s, sides[1])
                total += jnp.where(n <= far.whole, weight * gap, 0)
            past[read.name] = total * self.plan.dt
        return past

    def peek(self, record: Record, n: Array, x: Named, left: bool = False) -> Named:
        """All of the past at a step that the record does not hold yet."""
        lags = self.lags(record, n, x, True, left=left)
        return lags | self.integrals(record, n, x, lags, False)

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
    ) -> Callable[[Array, list[Array]], Any]:
        def integrand(steps: Array, then: list[Array]) -> Any:
            s = steps * self.plan.dt
            value = (
                self.call(read.integrand, s, t, x, then, lags, self.p)
                if read.integrand
                else math.prod(then)
            )
            return value * self._kernel(read, s)

        return integrand

    def _kernel(self, read: Read, s: Array) -> Any:
        return self.call(read.kernel, s, self.p) if read.kernel else 1

    def _weight_table(self, read: Read) -> Array:
        """The kernel times the trapezoid weight, at each grid node inside a fixed window."""
        nodes = jnp.arange(self._rows(read), dtype=jnp.int32).reshape(
            -1, *[1] * len(self.shape)
        )
        inside, steps, weight = windows.inner_node(nodes, *self.fixed[read.name])
        return jnp.where(inside, weight * self._kernel(read, steps * self.plan.dt), 0)

    def _weighted(
        self,
        read: Read,
        integrand: Function,
        sources: list[windows.Values],
        near: Position,
        far: Position,
    ) -> Array:
        def term(index: Array) -> Array:
            then = [values(index) for values in sources]
            if read.name in self.weights:
                weight = get_row(self.weights[read.name], index)
                return weight * math.prod(then)
            inside, steps, weight = windows.inner_node(index, near, far)
            return jnp.where(inside, weight * integrand(steps, then), 0)

        total = windows.add_up(
            term,
            self._rows(read) - 1,
            jnp.zeros_like(sources[0](near.whole), shape=self.shape),
            self.plan.cpu,
        )
        for at, weight in zip((near, far), windows.end_weights(near, far), strict=True):
            then = [
                ring.blend(values(at.whole), values(at.whole + 1), at.part)
                for values in sources
            ]
            total += weight * integrand(at.steps, then)
        return total
