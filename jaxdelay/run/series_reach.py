"""Whether a run reads a series from a file where that has no rows."""

import functools
from dataclasses import dataclass

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Function, Value, Values
from jaxdelay.core.equations import Equations
from jaxdelay.core.series import Series
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.run.resolve import Run

_SAMPLES = 1024  # times of the run, at which it is asked what it reads
_ROUNDING = 1e-9  # of the span of the rows


def check_series(run: Run, p: Values, observed: tuple[Function, ...] = ()) -> None:
    """`observed` holds further functions of (t, x, past, p), such as statistics."""
    eq = run.model.equations
    from_files = [series for series in eq.supplies.series if series.file]
    if not from_files:
        return
    times = np.linspace(0, run.t_end, _SAMPLES)
    asked = on_host(_TimesAsked(eq, observed), times, p)
    for series in from_files:
        if asked[series.name]:
            every = np.array(asked[series.name])
            _check(series, float(np.nanmin(every)), float(np.nanmax(every)))


def _check(series: Series, earliest: float, latest: float) -> None:
    first, last = series.times.values[[0, -1]]
    slack = _ROUNDING * (last - first)
    facts = (
        f"the run reads {series.name} from t = {earliest:g} to {latest:g}, and the "
        f"rows of {series.file} run from t = {first:g} to {last:g}"
    )
    if latest < first - slack or earliest > last + slack:
        raise JaxdelayError(
            f"{facts}, so it never meets them. Put the series on the model's clock "
            "with origin (the time that is t = 0) and unit"
        )
    if earliest < first - slack or latest > last + slack:
        warn(f"{facts}. Outside them it keeps its first or last value")


def _present_trace() -> object:
    """JAX 0.8 has this function in jax.core, and JAX 0.12 in jax.extend.core."""
    name = "get_opaque_trace_state"
    home = jax.extend.core if hasattr(jax.extend.core, name) else jax.core
    return getattr(home, name)()


@dataclass(frozen=True)
class _TimesAsked:
    """By series: times that bound those at which the step at t reads it."""

    eq: Equations
    observed: tuple[Function, ...]

    def __call__(self, t: Value, p: Values) -> dict[str, list[Array]]:
        eq = self.eq
        asked: dict[str, list[Array]] = {each.name: [] for each in eq.supplies.series}
        step = _present_trace()

        def noting(series: Series, when: Value) -> Array:
            # A time inside a loop or a quadrature of the model's own cannot be kept.
            if _present_trace() == step:
                asked[series.name] += [jnp.min(when), jnp.max(when)]
            return series.at(series.table(p), when)

        spies = {
            series.name: jax.tree_util.Partial(functools.partial(noting, series))
            for series in eq.supplies.series
        }
        self._evaluate(t, p | spies)
        return asked

    def _evaluate(self, t: Value, p: Values) -> None:
        eq = self.eq
        x = eq.before(0 * t, p)
        past = {
            name: jnp.ones(shape) for name, shape in eq.structure.read_shapes.items()
        }
        for function in filter(
            None, (eq.drift, eq.diffusion, eq.renewal, *self.observed)
        ):
            function(t, x, past, p)
        for read in eq.reads:
            for bound in read.bounds:
                lag = jnp.max(bound(t, x, p))
                then = [signal(t - lag, x, p) for signal in read.signals]
                if read.integrand:
                    read.integrand(lag, t, x, then, past, p)
