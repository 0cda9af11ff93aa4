"""The forms of an integral over the past, from the cheapest to the most general.

Lags and results are in steps. Signals are linear between steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.rows import get_row
from jaxdelay.core import kernels, quadrature, ring, windows
from jaxdelay.core.fading import Fading, FadingSums
from jaxdelay.core.idioms import Idioms
from jaxdelay.core.ring import Position

# From a lag and the signals at that lag to the integrand, without any kernel.
Integrand = Callable[[Array, list[Array]], Array]


class Jump(NamedTuple):
    """The signals on either side of t = 0. The ring holds those after it."""

    before: list[Array]
    after: list[Array]

    def of(self, rings: list[int]) -> "Jump":
        """The jump of some of the signals."""
        return Jump([self.before[i] for i in rings], [self.after[i] for i in rings])


class Window(NamedTuple):
    """One integral at step n, over the lags from `near` to `far`."""

    n: Array
    near: Position
    far: Position
    rows: int  # of the rings
    signals: list[windows.Signal]
    integrand: Integrand
    jump: Jump | None
    zero: Array  # with the shape of the lanes
    idioms: Idioms
    shared: tuple[int, ...]  # as for `kernels.weights`

    def at(self, lag: Array) -> list[Array]:
        return [signal(lag) for signal in self.signals]

    def add_up(self, term: Callable[[Array], Array]) -> Array:
        """The sum of a term over the lags from 1 to the end of the rings."""
        return self.idioms.add_up(term, self.rows - 1, self.zero)


def sliding(window: Window, sums: windows.Sums, written: bool) -> Array:
    """One signal with no kernel and fixed limits. Its cost does not grow with them."""
    (signal,), n, near, far = window.signals, window.n, window.near, window.far
    if not written:
        sums = windows.slide(sums, signal, n, near, far)
    total = windows.flat(sums, signal, n, near, far)
    return _with_jump(total, window, windows.jump_weight(n, near, far))


def fading(window: Window, form: Fading, sums: FadingSums, written: bool) -> Array:
    """The same with an exponential or Erlang kernel, and also at a fixed cost."""
    (signal,) = window.signals
    total = form.total(sums, signal, written)
    if window.jump is None:
        return total
    return _with_jump(total, window, form.weights.from_older_cell(window.n))


def trapezoid(window: Window) -> Array:
    """An integrand that depends on the lag only through the signals."""
    near, far = window.near, window.far

    def term(lag: Array) -> Array:
        node = windows.inner_node(lag, near, far)
        value = window.integrand(node.lag, window.at(lag))
        return jnp.where(node.inside, node.weight * value, 0)

    total = window.add_up(term)
    for end, weight in zip((near, far), windows.end_weights(near, far), strict=True):
        then = _between(window.at(end.whole), window.at(end.whole + 1), end.part)
        total += weight * window.integrand(end.steps, then)
    return _with_jump(total, window, windows.jump_weight(window.n, near, far))


def weighted(window: Window, weights: kernels.Weights) -> Array:
    """A kernel with fixed limits, times an integrand as for `trapezoid`."""

    def term(lag: Array) -> Array:
        # A row outside the window has the weight 0, and may not be finite.
        inside = (lag >= window.near.whole) & (lag <= window.far.whole + 1)
        value = window.integrand(lag.astype(window.zero.dtype), window.at(lag))
        return get_row(weights.total, lag) * jnp.where(inside, value, 0)

    total = term(jnp.int32(0)) + window.add_up(term)
    at_the_jump = jnp.minimum(window.n, window.rows - 1)
    return _with_jump(total, window, get_row(weights.from_older_cell, at_the_jump))


def cell_by_cell(window: Window, kernel: Callable[[Array], Array]) -> Array:
    """Any integrand, by Gauss's rule in each cell and tanh-sinh in the nearest."""
    near, far = window.near, window.far

    def over(cell: Array, rule: quadrature.Rule) -> Array:
        newer = window.at(cell)
        older = window.at(jnp.minimum(cell + 1, window.rows - 1))
        if window.jump:
            pairs = zip(window.jump.before, newer, strict=True)
            newer = [jnp.where(cell == window.n, *pair) for pair in pairs]

        def integrand(lag: Array, place: Array) -> Array:
            return kernel(lag) * window.integrand(lag, _between(newer, older, place))

        return kernels.over_cell(integrand, cell, near, far, rule, window.shared)

    def further(cell: Array) -> Array:
        value = over(cell, kernels.rule_every_step(window.rows))
        return jnp.where(cell > near.whole, value, 0)

    rule = kernels.first_rule_every_step(window.zero.dtype.name)
    total = over(near.whole, rule) + window.add_up(further)
    return total + kernels.nan_if_out_of_range(near, far)


def _between(newer: list[Array], older: list[Array], place: Array) -> list[Array]:
    return [ring.blend(a, b, place) for a, b in zip(newer, older, strict=True)]


def _with_jump(total: Array, window: Window, weight: Array) -> Array:
    """Give the cell before t = 0, which has this weight, the history's value there."""
    if window.jump is None:
        return total
    lag = jnp.clip(window.n.astype(total.dtype), window.near.steps, window.far.steps)
    before = window.integrand(lag, window.jump.before)
    after = window.integrand(lag, window.jump.after)
    return total + jnp.where(window.n <= window.far.whole, weight * (before - after), 0)
