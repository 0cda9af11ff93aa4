"""The equations along a past that is given as a function, and not by a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.host import NumPyFunction
from jaxdelay.arrays.lanes import padded
from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Shape, Value, Values
from jaxdelay.core import quadrature
from jaxdelay.core.delays import Read
from jaxdelay.core.quadrature import Rule

if TYPE_CHECKING:
    from jaxdelay.core.equations import Equations

# The states, so long ago.
Earlier = Callable[[Value], Values]


class Coefficients(NamedTuple):
    drift: Values
    diffusion: dict[str, Values]  # by noise, then by state


@dataclass(frozen=True)
class Start(NumPyFunction):
    """The state at t = 0, as a function of (t, p)."""

    eq: "Equations"

    def __call__(self, t: Value, p: Values) -> Values:
        return self.eq.at_zero(t, p)

    @property
    def takes_numpy(self) -> bool:
        return self.eq.starts_take_numpy


def along(
    eq: "Equations",
    t: Value,
    x: Values,
    p: Values,
    earlier: Earlier,
    rule: Rule | None = None,
) -> Coefficients:
    """The drift and the diffusion of a path that was at `earlier(lag)` a lag ago."""
    past = reads_along(eq, t, x, p, lambda read, lag: earlier(lag), rule)
    return coefficients(eq, t, x, past, p)


def coefficients(
    eq: "Equations", t: Value, x: Values, past: Values, p: Values
) -> Coefficients:
    drift = {state: sum(terms) for state, terms in eq.terms(t, x, past, p).items()}
    return Coefficients(drift, eq.diffusion(t, x, past, p) if eq.diffusion else {})


def reads_along(
    eq: "Equations",
    t: Value,
    x: Values,
    p: Values,
    earlier: Callable[[Read, Value], Values],
    rule: Rule | None = None,
    seam: Value | None = None,
    is_at_rest: bool = False,
) -> Values:
    """The model's lags and integrals. The past may jump at the lag `seam`.

    If it `is_at_rest`, the elements of an array need not each be read at their own lag.
    """

    def signal(read: Read, function: Function, lag: Value) -> Value:
        def at(lag: Value) -> Value:
            return function(t - lag, earlier(read, lag), p)

        if not (eq.structure.bound_shapes[read.name] and np.ndim(lag)):
            return at(lag)
        return at(lag.mean()) + 0 * lag if is_at_rest else _each_at_its_lag(at, lag)

    lags = {
        read.name: signal(read, read.signals[0], read.bounds[0](t, x, p))
        for read in eq.reads
        if read.is_lag
    }

    def integral(read: Read) -> Value:
        def integrand(s: Value) -> Value:
            then = [signal(read, function, s) for function in read.signals]
            return integrand_of(read, s, t, x, then, lags, p)

        start, end = (bound(t, x, p) for bound in read.bounds)
        if seam is None:
            return integrate(integrand, start, end, rule)
        middle = jnp.clip(seam, start, end)
        newer = integrate(integrand, start, middle, rule)
        return newer + integrate(integrand, middle, end, rule)

    return lags | {read.name: integral(read) for read in eq.reads if not read.is_lag}


def integrand_of(
    read: Read,
    s: Value,
    t: Value,
    x: Values,
    then: list[Value],
    lags: Values,
    p: Values,
) -> Value:
    """A read's whole integrand at the lag s, where its signals are `then`."""
    value = read.integrand(s, t, x, then, lags, p) if read.integrand else then[0]
    return value * read.kernel(s, p) if read.kernel else value


def _each_at_its_lag(function: Callable[[Value], Value], lags: Value) -> Value:
    """Each element of a function of a scalar, at that element's lag."""
    results = jax.vmap(function)(jnp.ravel(lags))
    shape = np.broadcast_shapes(lags.shape, results.shape[1:])
    which = np.broadcast_to(np.arange(lags.size).reshape(lags.shape), shape)
    results = jax.vmap(lambda result: jnp.broadcast_to(result, shape))(results)
    return jnp.take_along_axis(results, which[None], 0)[0]


def integrate(
    integrand: Callable[[Value], Value],
    start: Value,
    end: Value,
    rule: Rule | None = None,
) -> Value:
    """The integral of a function of one lane, which may be singular at the limits."""
    rule = rule or quadrature.graded(precision=jnp.result_type(float).name)
    with array_rules():
        at_each_node: Function = jax.vmap(
            lambda s: jnp.asarray(integrand(s), float), -1, -1
        )
        return weighted_sum(lambda s: at_each_node(jnp.asarray(s)), start, end, rule)


def weighted_sum(
    integrand: Callable[[Value], Value], start: Value, end: Value, rule: Rule
) -> Value:
    """Apply a rule, with NumPy or JAX. `integrand` takes its nodes on a last axis."""
    start, end = before_nodes(start), before_nodes(end)
    lags = start + (end - start) * rule.nodes
    values = integrand(lags)
    xp = jnp if isinstance(values, jax.Array) or isinstance(lags, jax.Array) else np
    may_be_singular = rule.at_an_end | (end == start)
    counts = xp.isfinite(values) | ~may_be_singular
    if xp is jnp:  # a value that is left out must not put NaN into a derivative
        counts = _for_all_that_share(counts, np.shape(lags))
        values = integrand(xp.where(counts, lags, (start + end) / 2))
    return xp.where(counts, (end - start) * rule.weights * values, 0).sum(-1)


def _for_all_that_share(holds: Value, shape: Shape) -> Value:
    """Whether it holds for every element that a value of this shape broadcasts to."""
    sizes = padded(shape, holds.ndim)
    shared = [axis for axis, size in enumerate(sizes) if size == 1]
    return holds.all(shared, keepdims=True).reshape(shape) if shared else holds


def before_nodes(value: Value) -> Value:
    """The value, with a last axis for the nodes of a rule."""
    return value[..., None] if np.ndim(value) else value
