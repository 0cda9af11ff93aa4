"""The equations along a past that is given as a function, for checks and for stability analysis."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdelay.core.delays import Function, Read
from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import lanewise

Named = dict[str, Any]


def quadrature(panels: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """Composite Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    spread = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return spread.ravel(), np.tile(weights / 2 / panels, panels)


def _past_along(
    eq: Equations, t: Any, x: Named, p: Named, earlier: Callable[[Any], Named]
) -> Named:
    """The model's reads for one path whose state a lag ago is `earlier(lag)`."""

    def signal(function: Function, lag: Any) -> Any:
        return function(t - lag, earlier(lag), p)

    lags = {
        r.name: signal(r.signals[0], r.bounds[0](t, x, p)) for r in eq.reads if r.is_lag
    }

    def integral(read: Read) -> Any:
        def integrand(s: Any) -> Any:
            then = [signal(function, s) for function in read.signals]
            value = (
                read.integrand(s, t, x, then, lags, p)
                if read.integrand
                else then[0]
                if then
                else 1.0
            )
            return value * read.kernel(s, p) if read.kernel else value

        start, end = (bound(t, x, p) for bound in read.bounds)
        nodes, weights = quadrature()
        return (end - start) * jnp.sum(
            weights * lanewise(integrand, start + (end - start) * nodes)
        )

    return lags | {read.name: integral(read) for read in eq.reads if not read.is_lag}


def along(
    eq: Equations, t: Any, x: Named, p: Named, earlier: Callable[[Any], Named]
) -> tuple[Named, Named]:
    """The drift and the diffusion, with the past given as for `_past_along`."""
    past = _past_along(eq, t, x, p, earlier)
    drift = {state: sum(terms) for state, terms in eq.terms(t, x, past, p).items()}
    return drift, eq.diffusion(t, x, past, p) if eq.diffusion else {}
