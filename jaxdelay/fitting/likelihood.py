"""The log-likelihood: as a number, and as a pure JAX function for samplers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxdelay.core import noise
from jaxdelay.core.model import Model
from jaxdelay.errors import JaxdelayError, require_known, warn, whole
from jaxdelay.fitting.observations import PREVIOUS
from jaxdelay.fitting.problem import FILTER, Problem, build_problem
from jaxdelay.options import Options
from jaxdelay.run.guards import guard


def log_likelihood(
    model: Model | str,
    data: pd.DataFrame,
    observe: Mapping[str, str],
    *,
    particles: int = 10_000,
    t0: float | None = None,
    **options: Unpack[Options],
) -> float:
    """The log-likelihood of the data at the model's parameters. The arguments are those of `fit`.

    >>> data = pd.DataFrame({"cases": [180, 150, 130]}, index=[1.0, 2.0, 3.0])
    >>> model = jd.load_model("svir", "persistence")
    >>> -20 < jd.log_likelihood(model, data, {"cases": "poisson(1000*I)"}, particles=1000) < -10
    True
    """
    problem = build_problem(model, data, observe, (), None, t0, options).with_particles(
        whole("particles", particles, 1, 2**30)
    )
    result = problem.evaluate({}, noise.seed_words(problem.run.seed))
    for message in collapses(problem, result):
        warn(message)
    return float(np.asarray(result.terms, float).sum())


def collapses(problem: Problem, result: Any) -> list[str]:
    """What to say of rows that the model cannot explain, or that leave the filter few particles."""
    times, lost = problem.rows.times, ~np.isfinite(result.terms)
    if lost.any():
        cause = (
            "the filter collapsed: no particle explains"
            if problem.method == FILTER
            else "the model cannot explain"
        )
        return [
            f"{cause} the row at time {times[lost][0]:g}, so the log-likelihood is -inf. The model may "
            "diverge, or give a mean of 0 or less: try other parameters, a smaller dt or the scheme positive"
        ]
    if (
        problem.method == FILTER
        and (
            low := np.asarray(result.effective) < min(3, problem.kernel.particles / 2)
        ).any()
    ):
        return [
            f"the filter collapsed to under 3 effective particles at {low.sum()} of {len(times)} rows, first at time "
            f"{times[low][0]:g}, so the log-likelihood is too low and noisy. "
            "Use more particles, or a wider law such as negbin"
        ]
    return []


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
    """The log-likelihood as a pure function `f(params, key=None)` of the `free` parameters.

    It works under `jit`, `vmap` and `grad`, in the precision that the caller's JAX is set to. The other
    arguments are those of `fit`; `bounds` serve only to size the history for a free delay.

    With noisy observations of a noisy model it needs a key, and exp(f) is an unbiased estimate of the
    likelihood. Its gradient is then a consistent estimator of the score, and not the slope of the noisy
    value: use it for pseudo-marginal Metropolis or stochastic gradient steps, never for NUTS.

    >>> path = jd.simulate("svir", t_end=2, paths=1, save_every=0.02).isel(path=0)
    >>> data = path[["S", "V", "I"]].to_dataframe()
    >>> f = jd.likelihood_function("svir", data, {"S": "S", "V": "V", "I": "I"}, ["sigma1"])
    >>> bool(f({"sigma1": 0.1}) > f({"sigma1": 0.2}))
    True
    """
    for name in {"seed", "precision"} & set(options):
        raise JaxdelayError(
            f"the option {name} does not apply: the function takes a key, and follows JAX's precision"
        )
    base = build_problem(
        model, data, observe, free, bounds, t0, options
    ).with_particles(whole("particles", particles, 1, 2**30))
    known = [axis.name for axis in base.axes]
    eq = base.plan.equations
    zeros = {
        f"{PREVIOUS}{index}": 0.0
        for index in range(len(getattr(base.kernel, "changes", ())))
    }
    laws = [function for one in base.observations for function in one.arguments]
    switches = eq.trace(
        lambda t, x, past, p: [f(t, x, past | zeros, p) for f in laws],
        "observe",
        eq.nonnegative,
    ).switches

    @jax.jit
    def function(params: Mapping[str, Any], key: Array | None = None) -> Array:
        require_known("free parameter", params, known)
        if key is None and base.method == FILTER:
            raise JaxdelayError(
                "the particle filter needs a key: f(params, jax.random.key(0))"
            )
        plan = replace(base.plan, precision=jnp.result_type(float).name)
        problem = replace(
            base, plan=plan, kernel=replace(base.kernel, plan=plan, tuned=False)
        )

        def value(own: Any, words: Array) -> Array:
            return problem.kernel(
                *problem.arguments(problem.parameters(own), words, jnp)
            ).terms.sum()

        # The loops have traced lengths, which only forward mode can differentiate. This serves both modes.
        wrapped = jax.custom_jvp(value)

        @wrapped.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            slopes, total = jax.jacfwd(
                lambda own: (value(own, primals[1]),) * 2, has_aux=True
            )(primals[0])
            return total, sum(
                (slopes[name] * tangents[0][name] for name in slopes),
                jnp.zeros_like(total),
            )

        own = guard(
            eq,
            {name: jnp.asarray(v, plan.dtype) for name, v in params.items()},
            switches,
        )
        return wrapped(
            own, noise.seed_words(0) if key is None else noise.key_words(key)
        )

    return function
