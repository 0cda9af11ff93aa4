"""Priors: from their text to a density over the coordinates of a search."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from scipy import stats

from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.fitting.space import Axis, Bounds, Support, limits_of
from jaxdelay.language.calls import split_call
from jaxdelay.language.scope import Names, Scope, quoting
from jaxdelay.names import plain_form


class Family(NamedTuple):
    arguments: tuple[str, ...]
    log_density: Callable[..., Array]  # of (x, *arguments), but for a constant
    in_scipy: Callable[..., Any]  # of the arguments
    needs: str


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        lambda x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
        stats.norm,
        "sd > 0",
    ),
    "halfnormal": Family(
        ("sd",),
        lambda x, sd: -((x / sd) ** 2) / 2,
        lambda sd: stats.halfnorm(scale=sd),
        "sd > 0",
    ),
    "lognormal": Family(
        ("median", "sd_log"),
        lambda x, median, sd: -((jnp.log(x / median) / sd) ** 2) / 2 - jnp.log(x),
        lambda median, sd_log: stats.lognorm(sd_log, scale=median),
        "both above 0",
    ),
    "gamma": Family(
        ("shape", "scale"),
        lambda x, shape, scale: (shape - 1) * jnp.log(x) - x / scale,
        lambda shape, scale: stats.gamma(shape, scale=scale),
        "both above 0",
    ),
    "beta": Family(
        ("a", "b"),
        lambda x, a, b: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x),
        stats.beta,
        "both above 0",
    ),
    "uniform": Family(
        ("a", "b"),
        lambda x, a, b: jnp.zeros_like(x),
        lambda a, b: stats.uniform(a, b - a),
        "a < b",
    ),
}


class Prior(NamedTuple):
    family: str
    arguments: tuple[float, ...]

    @classmethod
    def of(cls, name: str, text: object) -> "Prior":
        if not isinstance(text, str):
            raise JaxdelayError(
                f'the prior of {name} must be a text, such as "lognormal(2, 0.5)"'
            )
        with quoting(f"the prior of {name}", text):
            family, inside = split_call(text, "a prior", FAMILIES)
            wanted, parts = FAMILIES[family].arguments, inside.split(",")
            if len(parts) != len(wanted):
                raise JaxdelayError(f"the form is {family}({', '.join(wanted)})")
            prior = cls(family, tuple(map(Scope(Names()).constant, parts)))
            is_finite = all(map(math.isfinite, prior.arguments))
            if not is_finite or math.isnan(prior.law.support()[0]):
                raise JaxdelayError(
                    f"it needs finite numbers, {FAMILIES[family].needs}"
                )
        return prior

    @property
    def law(self) -> Any:
        return FAMILIES[self.family].in_scipy(*self.arguments)

    def support(self, name: str, bounds: Bounds) -> Support:
        """Within any bounds of this name, which cut the prior short."""
        law = self.law
        low, high = map(float, law.support())
        if name in bounds:
            given = limits_of(name, bounds[name])
            low, high = max(low, given.low), min(high, given.high)
        if not low < high:
            raise JaxdelayError(f"the prior of {name} lies outside its bounds")
        median = float(law.ppf(law.cdf([low, high]).mean()))
        if not low < median < high:  # the bounds are far out in a tail
            edge, side = (low, 1) if math.isfinite(low) else (high, -1)
            median = edge + side * min(law.std(), (high - low) / 2)
        return Support(low, high, median)


def read_priors(priors: object) -> dict[str, Prior]:
    if not isinstance(priors, Mapping) or not priors:
        raise JaxdelayError(
            "priors must be a dict with one for each free parameter, such as "
            '{"beta": "lognormal(2, 0.5)"}'
        )
    return {str(name): Prior.of(name, text) for name, text in priors.items()}


def supports(priors: Mapping[str, Prior], bounds: Bounds | None) -> dict[str, Support]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise JaxdelayError('bounds must be a dict such as {"tau": (8, 20)}')
    require_known("prior for bounds", bounds or {}, priors)
    return {name: prior.support(name, bounds or {}) for name, prior in priors.items()}


@dataclass(frozen=True)
class Priors:
    axes: tuple[Axis, ...]
    priors: tuple[Prior, ...]

    @classmethod
    def along(cls, axes: tuple[Axis, ...], given: Mapping[str, Prior]) -> "Priors":
        """That of an array holds for each of its elements."""
        named = {plain_form(subscripted(*Key.of(k))): v for k, v in given.items()}

        def of(name: str) -> Prior:
            return named.get(name) or named[Key.of(name).name]

        return cls(axes, tuple(of(plain_form(axis.name)) for axis in axes))

    def __call__(self, z: Array | list[Array]) -> Array:
        """The log density of the coordinates, but for a constant."""
        total = jnp.zeros_like(z[0])
        for axis, (family, arguments), place in zip(
            self.axes, self.priors, z, strict=True
        ):
            value, slope = jax.value_and_grad(axis.traced_value)(place)
            total += FAMILIES[family].log_density(value, *arguments) + jnp.log(slope)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)
