"""One transition of a chain, by BlackJAX, over the coordinates of a search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import random_walk
from jax import Array

from jaxdelay.arrays.types import Named, Tree, Value
from jaxdelay.fitting.particles import Filter
from jaxdelay.fitting.transitions import TransitionLikelihood
from jaxdelay.inference.priors import Priors

# Random steps of this many deviations, over the root of the dimension, mix best.
_STRIDE = 2.4
# Fresh proposals are Student's t, a little wider than the draws so far.
_DEGREES, _WIDENING = 5, 1.1
_ACCEPTANCE = 0.85  # that NUTS is tuned to
_MOST_DOUBLINGS = 8

begin_tuning, _tune, _ = dual_averaging_adaptation(_ACCEPTANCE)


class Shape(NamedTuple):
    """What is known so far of the posterior. A scale is a root of a covariance."""

    mean: Value
    scale: Value  # of all the chains together
    local_scale: Value  # within one


class Link(NamedTuple):
    """A chain after a transition."""

    z: Value
    log_density: Value
    acceptance: Value
    diverged: Value


@dataclass(frozen=True)
class Target:
    likelihood: Filter | TransitionLikelihood
    priors: Priors
    parameters: tuple[str, ...]  # behind the coordinates

    def given(self, p: Named, data: Tree, words: Array) -> Callable[[Array], Array]:
        """The log posterior density. For a filter it is an estimate, on this noise."""

        def log_density(z: Array) -> Array:
            every = zip(self.parameters, self.priors.axes, z, strict=True)
            values = p | {name: axis.traced_value(at) for name, axis, at in every}
            if isinstance(self.likelihood, Filter):
                terms = self.likelihood(values, words, data).terms
            else:
                terms = self.likelihood(values, data).terms
            total = terms.sum() + self.priors(z)
            return jnp.where(jnp.isnan(total), -jnp.inf, total)

        return log_density


def _key_of_step(words: Array) -> Array:
    """The filter has the words themselves."""
    key: Array = jax.random.wrap_key_data(~words, impl="threefry2x32")
    return key


@dataclass(frozen=True)
class Metropolis:
    """A random step, or a fresh proposal from the whole posterior's shape.

    The chain keeps its old estimate of the likelihood, so with a filter it is particle
    marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), which is exact.
    """

    target: Target

    def __call__(
        self,
        p: Named,
        data: Tree,
        words: Array,
        old: Link,
        shape: Shape,
        is_fresh: Array,
    ) -> Link:
        log_density, size = self.target.given(p, data, words), len(old.z)
        wide = _WIDENING * shape.scale

        def propose(key: Array, z: Array) -> Array:
            of_normal, of_tail = jax.random.split(key)
            normal = jax.random.normal(of_normal, z.shape, z.dtype)
            squares = jax.random.normal(of_tail, (_DEGREES,), z.dtype) ** 2
            fresh = shape.mean + wide @ normal / jnp.sqrt(squares.mean())
            step = shape.local_scale @ normal * _STRIDE / size**0.5
            return jnp.where(is_fresh, fresh, z + step)

        def log_proposal(z: Array) -> Array:
            """Over this, the target is one for which the proposal is symmetric."""
            distance = jnp.sum(jnp.linalg.solve(wide, z - shape.mean) ** 2)
            of_fresh = -(_DEGREES + size) / 2 * jnp.log1p(distance / _DEGREES)
            return jnp.where(is_fresh, of_fresh, 0)

        state = random_walk.RWState(old.z, old.log_density - log_proposal(old.z))
        new, info = random_walk.build_rmh()(
            _key_of_step(words),
            state,
            lambda z: log_density(z) - log_proposal(z),
            propose,
        )
        value = new.logdensity + log_proposal(new.position)
        return Link(new.position, value, info.acceptance_rate, jnp.zeros_like(value))


@dataclass(frozen=True)
class Nuts:
    target: Target

    def __call__(
        self, p: Named, data: Tree, words: Array, old: Link, shape: Shape, tuning: Tree
    ) -> tuple[Link, Tree]:
        """Also gives the state of the step's tuning, as this transition leaves it."""
        sampler = blackjax.nuts(
            _in_forward_mode(self.target.given(p, data, words)),
            step_size=jnp.exp(tuning.log_step_size),
            inverse_mass_matrix=shape.local_scale @ shape.local_scale.T,
            max_num_doublings=_MOST_DOUBLINGS,
        )
        new, info = sampler.step(_key_of_step(words), sampler.init(old.z))
        link = Link(
            new.position, new.logdensity, info.acceptance_rate, info.is_divergent
        )
        return link, _tune(tuning, info.acceptance_rate)


def _in_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The loops have traced lengths, which reverse mode cannot differentiate."""
    with_slopes = jax.jit(jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True))

    def along(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        slopes, value = with_slopes(*primals)
        return value, slopes @ tangents[0]

    result = jax.custom_jvp(lambda z: with_slopes(z)[1])
    result.defjvp(along)
    return result
