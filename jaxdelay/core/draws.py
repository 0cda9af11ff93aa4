"""Parameters and starts that are drawn once for each path.

Each is a function of its arguments and of a standard random number. Derivatives by the
arguments therefore pass through it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.dimensions import Axes, shape_of


class Law(NamedTuple):
    arguments: tuple[str, ...]
    standard: Callable[[Array], Array]  # the standard number, from a normal one
    # The same number, more cheaply, from a normal and a uniform one.
    of_both: Callable[[Value, Value], Value]
    median: float  # of the standard number
    mean: Callable[..., Value]  # of the value, from the arguments
    value: Callable[..., Value]  # from the standard number and the arguments
    needs: str  # what the arguments must satisfy, in words
    accepts: Callable[..., Value]  # the same, as a test of them


def _uniform(z: Array) -> Array:
    return lax.erfc(-z * math.sqrt(0.5)) / 2


LAWS = {
    "normal": Law(
        arguments=("mean", "sd"),
        standard=lambda z: z,
        of_both=lambda z, u: z,
        median=0.0,
        mean=lambda mean, sd: mean,
        value=lambda z, mean, sd: mean + sd * z,
        needs="sd >= 0",
        accepts=lambda mean, sd: sd >= 0,
    ),
    "lognormal": Law(
        arguments=("median", "sd_log"),
        standard=lambda z: z,
        of_both=lambda z, u: z,
        median=0.0,
        mean=lambda median, sd_log: median * jnp.exp(sd_log**2 / 2),
        value=lambda z, median, sd_log: median * jnp.exp(sd_log * z),
        needs="median >= 0 and sd_log >= 0",
        accepts=lambda median, sd_log: (median >= 0) & (sd_log >= 0),
    ),
    "uniform": Law(
        arguments=("a", "b"),
        standard=_uniform,
        of_both=lambda z, u: u,
        median=0.5,
        mean=lambda a, b: (a + b) / 2,
        value=lambda u, a, b: a + (b - a) * u,
        needs="a <= b",
        accepts=lambda a, b: a <= b,
    ),
    "exponential": Law(
        arguments=("mean",),
        standard=lambda z: -jnp.log(_uniform(z)),
        of_both=lambda z, u: -jnp.log(u),
        median=math.log(2),
        mean=lambda mean: mean,
        value=lambda e, mean: mean * e,
        needs="mean >= 0",
        accepts=lambda mean: mean >= 0,
    ),
}


class Draw(NamedTuple):
    """The elements of an array are drawn independently."""

    name: str
    axes: Axes
    law: str
    arguments: Function  # of p, giving a list
    text: str  # as it was written

    @property
    def number(self) -> str:
        """The name of its standard number, among the parameters and the noises."""
        return f"draw of {self.name}"

    def value(self, p: Values) -> Array:
        """Where `p` has no standard number, as outside a run, this is the median."""
        law = LAWS[self.law]
        value = law.value(p.get(self.number, law.median), *self.arguments(p))
        return jnp.broadcast_to(jnp.asarray(value, float), shape_of(self.axes))
