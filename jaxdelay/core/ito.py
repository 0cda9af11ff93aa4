"""The sum over the noises j of (g_j . grad) g_j, for one lane.

Half of it turns Stratonovich's drift into Ito's, and Milstein's step subtracts it.
The gradient is by the present state.
"""

import functools
from collections.abc import Collection
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Var

from jaxdelay.arrays.types import Function, Named, Value, Values
from jaxdelay.core.dimensions import shape_of, size_of
from jaxdelay.core.uses import inner_jaxprs

if TYPE_CHECKING:
    from jaxdelay.core.equations import Equations

# Each element of their result depends only on the same element of their operands.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "pow"),
    *("integer_pow", "square", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "sin"),
    *("cos", "logistic", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"),
    *("select_n", "convert_element_type", "bitcast_convert_type", "copy"),
    *("shift_left", "shift_right_arithmetic"),
}
_CALLS = {"jit", "custom_jvp_call"}


def self_slopes(eq: "Equations", t: Value, x: Values, past: Values, p: Values) -> Named:
    """For each state that has noise."""
    assert eq.diffusion is not None
    diffusion, sums = eq.diffusion, Named()
    for noise, column in diffusion(t, x, past, p).items():

        def column_at(moved: Named, noise: str = noise) -> Values:
            entries: Values = diffusion(t, x | moved, past, p)[noise]
            return entries

        start = {state: jnp.asarray(x[state], float) for state in column}
        for state, value in _of_noise(eq, noise, column_at, start).items():
            sums[state] = sums[state] + value if state in sums else value
    return sums


def _of_noise(eq: "Equations", noise: str, column_at: Function, start: Named) -> Named:
    axes = eq.noise_axes(noise)

    def kicks(dW: Array, moved: Named) -> Named:
        return {
            state: jnp.broadcast_to(
                eq.wire(noise, state, g, 0).kick(g, dW), start[state].shape
            )
            for state, g in column_at(moved).items()
        }

    def along_itself(dW: Array) -> Named:
        return slopes_along(functools.partial(kicks, dW), start, kicks(dW, start))

    # If no element feels the noise of another, one derivative serves them all.
    is_alike = all(eq.axes[state] == axes for state in start)
    if not axes or (is_alike and _is_elementwise(column_at, start)):
        return along_itself(jnp.ones(shape_of(axes)))
    each_alone = jnp.eye(size_of(axes)).reshape(-1, *shape_of(axes))
    by_element = jax.vmap(along_itself)(each_alone)
    return {state: values.sum(0) for state, values in by_element.items()}


def slopes_along(function: Function, start: Named, direction: Named) -> Named:
    """A derivative of the noise terms, by state.

    Where a noise vanishes, as sqrt(x) does at 0, its slope may be infinite. That
    counts as 0.
    """
    values, slopes = jax.jvp(function, (start,), (direction,))
    return {state: _tamed(values[state], slope) for state, slope in slopes.items()}


@jax.jit
def _tamed(value: Array, slope: Array) -> Array:
    """The search for switches knows this by name: it changes no finite slope."""
    return jnp.where((value == 0) & ~jnp.isfinite(slope), 0, slope)


def _is_elementwise(column_at: Function, start: Named) -> bool:
    shapes = {s: jax.ShapeDtypeStruct(v.shape, v.dtype) for s, v in start.items()}
    closed = jax.make_jaxpr(column_at)(shapes)
    rank = np.ndim(next(iter(start.values())))
    is_dense = any(len(aval.shape) > rank for aval in closed.out_avals)
    return not is_dense and _keeps_elements(closed.jaxpr, closed.jaxpr.invars)


def _keeps_elements(jaxpr: Jaxpr, inputs: Collection[Var]) -> bool:
    """Whether all that is done with these inputs is elementwise."""
    reached = set(inputs)
    for eqn in jaxpr.eqns:
        flags = [isinstance(each, Var) and each in reached for each in eqn.invars]
        if not any(flags):
            continue
        if eqn.primitive.name in _CALLS:
            inner = next(inner_jaxprs(eqn))
            passed = [v for v, flag in zip(inner.invars, flags, strict=True) if flag]
            if not _keeps_elements(inner, passed):
                return False
        elif eqn.primitive.name not in _ELEMENTWISE:
            return False
        reached.update(eqn.outvars)
    return True
