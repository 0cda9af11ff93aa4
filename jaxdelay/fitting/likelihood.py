"""The log-likelihood: as a number, and as a pure JAX function for samplers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Named
from jaxdelay.core import noise
from jaxdelay.core.dimensions import Key
from jaxdelay.engines import AUTO, FUSED, XLA, current_engine, refusal
from jaxdelay.errors import JaxdelayError, require_known, warn, whole
from jaxdelay.fitting.building import build_problem
from jaxdelay.fitting.collapses import collapse
from jaxdelay.fitting.observations import dependence
from jaxdelay.fitting.precision import ENABLE_FLOAT64, rounding_doubt
from jaxdelay.fitting.problem import FILTER, Evaluation, Problem
from jaxdelay.language.public import Model
from jaxdelay.names import respelled
from jaxdelay.options import Options
from jaxdelay.run.guards import guard

MOST_PARTICLES = 2**30


def log_likelihood(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    *,
    particles: int = 10_000,
    t0: float | None = None,
    **options: Unpack[Options],
) -> float:
    """The log-likelihood of the data at the model's parameters.

    The arguments are those of `fit`.

    >>> data = pd.DataFrame({"cases": [180, 150, 130]}, index=[1.0, 2.0, 3.0])
    >>> model = jd.load_model("svir", "persistence")
    >>> observe = {"cases": "poisson(1000*I)"}
    >>> -20 < jd.log_likelihood(model, data, observe, particles=1000) < -10
    True
    """
    problem = build_problem(model, data, observe, (), None, t0, options)
    problem = problem.with_particles(whole("particles", particles, 1, MOST_PARTICLES))
    _warn_of_unscored_cases(problem)
    result = problem.on_every_core().evaluate({}, noise.seed_words(problem.run.seed))
    if message := rounding_doubt(problem, [{}]) or collapse(problem, result):
        warn(message)
    return float(np.asarray(result.terms, float).sum())


def likelihood_function(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    free: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    particles: int = 1000,
    t0: float | None = None,
    **options: Unpack[Options],
) -> Callable[..., Array]:
    """The log-likelihood as a pure function `f(params, key=None)` of the `free` names.

    It works under `jit`, `vmap` and `grad`, in the precision that the caller's JAX is
    set to. If that is float32, building it warns where float64 gives another value at
    the model's parameters. The other arguments are those of `fit`; `bounds` serve only
    to size the history for a free delay.

    With noisy observations of a noisy model it needs a key, and exp(f) is an unbiased
    estimate of the likelihood. Its gradient is then a consistent estimator of the
    score, and not the slope of the noisy value: use it for pseudo-marginal Metropolis
    or stochastic gradient steps, never for NUTS.

    >>> path = jd.simulate("svir", t_end=2, paths=1, save_every=0.02).isel(path=0)
    >>> data = path[["S", "V", "I"]].to_dataframe()
    >>> observe = {"S": "S", "V": "V", "I": "I"}
    >>> f = jd.likelihood_function("svir", data, observe, ["sigma1"])
    >>> bool(f({"sigma1": 0.1}) > f({"sigma1": 0.2}))
    True
    """
    for name in ("seed", "precision"):
        if name in options:
            raise JaxdelayError(
                f"the option {name} does not apply: the function takes a key, and "
                "follows JAX's precision"
            )
    if options.get("engine") == FUSED:
        raise refusal("the function must work under grad and vmap, which need XLA")
    if options.get("engine") in (None, AUTO):
        options["engine"] = XLA
    problem = build_problem(model, data, observe, free, bounds, t0, options)
    problem = problem.with_particles(whole("particles", particles, 1, MOST_PARTICLES))
    _warn_of_unscored_cases(problem)
    as_called = problem.with_precision(jnp.result_type(float).name)
    if message := rounding_doubt(as_called, [{}], ENABLE_FLOAT64):
        warn(message)
    known = [axis.name for axis in problem.axes]
    switches = dependence(problem.observed).switches

    @array_rules()
    def function(params: Mapping[str, ArrayLike], key: Array | None = None) -> Array:
        params = _by_element(respelled(params, known), known)
        require_known("free parameter", params, known)
        if key is None and problem.method == FILTER:
            raise JaxdelayError(
                "the particle filter needs a key: f(params, jax.random.key(0))"
            )
        precision, idioms = jnp.result_type(float).name, current_engine().idioms()
        plan = replace(problem.plan, precision=precision, idioms=idioms)
        kernel = replace(problem.kernel, plan=plan)
        values = {name: jnp.asarray(v, plan.dtype) for name, v in params.items()}
        values = guard(plan.equations, values, switches)
        words = noise.seed_words(0) if key is None else noise.key_words(key)
        return _differentiable(replace(problem, kernel=kernel))(values, words)

    return jax.jit(function)


def _by_element(
    params: Mapping[str, ArrayLike], free: list[str]
) -> dict[str, ArrayLike]:
    """With a whole array as its elements, if they are what is free."""
    scalars: dict[str, ArrayLike] = {}
    for key, value in params.items():
        elements = [name for name in free if name != key and Key.of(name).name == key]
        if elements and np.size(value) != len(elements):
            raise JaxdelayError(
                f"{key} needs {len(elements)} values, not {np.size(value)}"
            )
        pairs = (
            zip(elements, jnp.asarray(value).ravel(), strict=True)
            if elements
            else [(key, value)]
        )
        scalars.update(pairs)
    return scalars


def _warn_of_unscored_cases(problem: Problem) -> None:
    """A bare likelihood has no notes in which to say that cases were left out."""
    for unscored in problem.unscored:
        if unscored.value != 0:
            warn(unscored.note)


def _differentiable(problem: Problem) -> Callable[..., Array]:
    """The log-likelihood of (values, words), for both modes of differentiation.

    The loops have traced lengths, which only forward mode can differentiate. So the
    gradient is found that way, and offered as a linear map that can be transposed.
    """
    kernel: Callable[..., Evaluation] = problem.kernel

    def total(values: Named, words: Array) -> Array:
        return kernel(*problem.arguments(values, words)).terms.sum()

    def total_twice(values: Named, words: Array) -> tuple[Array, Array]:
        value = total(values, words)
        return value, value

    @array_rules()
    def with_derivative(
        primals: tuple[Named, Array], tangents: tuple[Named, Array]
    ) -> tuple[Array, Array]:
        slopes, value = jax.jacfwd(total_twice, has_aux=True)(*primals)
        derivative = jnp.zeros_like(value)
        for name, slope in slopes.items():
            derivative += slope * tangents[0][name]
        return value, derivative

    function = jax.custom_jvp(total)
    function.defjvp(with_derivative)
    return function
