"""Whether the steps give each kernel its mass, by comparison with a finer rule."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.host import NumPyFunction, on_host, takes_numpy
from jaxdelay.arrays.types import Floats, Value, Values
from jaxdelay.core import frozen, kernels, quadrature
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations
from jaxdelay.core.quadrature import Rule
from jaxdelay.core.ring import rows_for
from jaxdelay.run.resolve import Run

_ERROR = 2e-3  # the share of its mass that a kernel may be off by
_FINER = 8  # times as many panels
_MOST_ELEMENTS = 64  # of an array, whose kernels are checked
_CELLS_IF_SMOOTH = 16
_MOST_CELLS = 20_000  # beyond which a cell is too short to matter


@dataclass(frozen=True)
class _Integrand(NumPyFunction):
    """A read's whole integrand, in a state that has always been x."""

    eq: Equations
    read: Read

    def __call__(self, s: Value, t: Value, x: Values, p: Values) -> Value:
        lags = {r.name: r.signals[0](t, x, p) for r in self.eq.reads if r.is_lag}
        then = [signal(t, x, p) for signal in self.read.signals]
        value = frozen.integrand_of(self.read, s, t, x, then, lags, p)
        is_array = self.eq.structure.read_shapes[self.read.name]
        return value.ravel()[:_MOST_ELEMENTS].sum() if is_array else value

    @property
    def takes_numpy(self) -> bool:
        return self.eq.takes_numpy and takes_numpy(self.read.kernel)


class _Terms(NamedTuple):
    lags: Floats
    terms: Floats  # weight times value
    at_a_limit: Floats  # the distance from the nearer limit, as a share of the window


def kernel_fault(run: Run, read: Read, t: float, x: Values, p: Values) -> str | None:
    """What is wrong with one integral at these values, and what helps."""
    eq = run.model.equations
    start, end = (float(on_host(bound, t, x, p, lanes=0)) for bound in read.bounds)
    if not 0 <= start < end:
        return None

    @functools.cache
    def terms(dt: float, finer: int) -> _Terms:
        rows = rows_for(run.max_delay or end, dt)
        lags, weights = _nodes(
            start, end, dt, *_rules(eq.has_weights(read), rows, finer)
        )
        on_one_lane = {
            state: np.asarray(value)[..., None] for state, value in x.items()
        }
        values = on_host(_Integrand(eq, read), lags, t, on_one_lane, p, lanes=1)
        depth = np.minimum(lags - start, end - lags) / (end - start)
        return _Terms(
            lags,
            np.where(np.isfinite(values) | (depth > 1e-9), values, 0) * weights,
            depth,
        )

    def error(dt: float) -> float:
        used, exact = terms(dt, 1).terms, terms(dt, _FINER).terms
        return float(abs(used.sum() - exact.sum()) / (np.abs(exact).sum() or 1))

    dt = max(run.dt, (end - start) / _MOST_CELLS)
    if eq.fades(read):  # its weights are exact, unless they overflow
        return _undefined(read, terms(max(dt, (end - start) / _CELLS_IF_SMOOTH), 1))
    if fault := _undefined(read, terms(dt, _FINER)):
        return fault
    if dt > run.dt or error(dt) <= _ERROR:
        return None
    finer = [dt / 2**k for k in range(1, 20) if (end - start) * 2**k < _MOST_CELLS * dt]
    better = next((step for step in finer if error(step) <= _ERROR), None)
    remedy = f"use dt = {better:.12g}, or " if better else ""
    return (
        f"the kernel of {read.name} has a jump or a spike that dt = {run.dt:g} cuts "
        f"badly, so its mass is off by {error(dt):.1%}: {remedy}split the integral "
        "there, or narrow its limits"
    )


def _undefined(read: Read, exact: _Terms) -> str | None:
    sizes = np.abs(exact.terms)
    if not np.isfinite(sizes).all():
        lag = exact.lags[np.argmin(np.isfinite(sizes))]
        return (
            f"the kernel of {read.name} is not finite at the lag {lag:.3g}. "
            "Change the kernel or its limits"
        )
    deepest = np.argmax(np.where(exact.at_a_limit < kernels.DEEP, sizes, 0))
    if (
        exact.at_a_limit[deepest] < kernels.DEEP
        and sizes[deepest] > kernels.DIVERGENT_SHARE * sizes.sum()
    ):
        return (
            f"the kernel of {read.name} is singular at the lag "
            f"{round(exact.lags[deepest], 9):g}, so strongly that its integral is not "
            "finite at any dt. Move that limit, or use a weaker power than -1"
        )
    return None


def _rules(has_weights: bool, rows: int, finer: int) -> tuple[Rule, Rule, Rule]:
    """Those of the run for the first, the inner and the last cells, or finer ones."""
    panels = kernels.panels_once(rows) * finer
    if has_weights or finer > 1:
        return (
            quadrature.graded(panels),
            quadrature.gauss(panels),
            quadrature.graded(panels),
        )
    inner = kernels.rule_every_step(rows)
    return kernels.first_rule_every_step("float64"), inner, inner


def _nodes(
    start: float, end: float, dt: float, first: Rule, inner: Rule, last: Rule
) -> Rule:
    grid = np.arange(math.floor(start / dt + 1e-9) + 1, math.ceil(end / dt - 1e-9)) * dt
    cuts = np.concatenate([[start], grid, [end]])
    lefts, widths = cuts[:-1, None], np.diff(cuts)[:, None]
    parts = [
        (slice(1), first),
        (slice(1, -1), inner),
        (slice(max(len(grid), 1), None), last),
    ]
    lags = [
        (lefts[cells] + widths[cells] * rule.nodes).ravel() for cells, rule in parts
    ]
    weights = [(widths[cells] * rule.weights).ravel() for cells, rule in parts]
    return Rule(np.concatenate(lags), np.concatenate(weights))
