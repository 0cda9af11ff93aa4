"""Whether a sweep's switches in t fall on the same steps as in release 0.1.0.

That release evaluated every step at n dt, and compared times to the last bit.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.lanes import lanewise
from jaxdelay.arrays.types import Floats, Function, Tree, Value, Values
from jaxdelay.core import clock
from jaxdelay.core.delays import Read
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.uses import TIME, names, union
from jaxdelay.language.formula import Formula
from jaxdelay.language.operations import COMPARISONS
from jaxdelay.run import probes
from jaxdelay.run.advice import some_points
from jaxdelay.run.forcing import InTime
from jaxdelay.run.resolve import Run

_MOST_COMPARED = 20_000_000  # steps times points; a larger sweep counts as changed
_PIECE = 2**16
_ROUNDING = {"float64": 1e-7, "float32": 1e-3}  # of a value's largest size


def switches_alike(run: Run, values: Values, observed: list[Function]) -> bool:
    """`values` holds the varied parameters, and `observed` what statistics read."""
    eq = run.model.equations
    of_statistics = [
        eq.trace(function, "a statistic").switches for function in observed
    ]
    switches = union([eq.structure.switches, *of_statistics])
    if TIME not in switches:
        return True
    times = run.steps + 1
    most_points = max(_MOST_COMPARED // times, 2)
    points = some_points(values, most_points, names(switches, "p"))
    count = len(next(iter(points.values()), [0]))
    if count >= most_points:
        return False

    both = _BothClocks(run, observed, probes.typical_level(eq, run.model.parameters))
    compare = jax.jit(lambda n, p: lanewise(both, n, p, dtype=run.precision))
    for first in range(0, count * times, _PIECE):
        places = np.minimum(first + np.arange(_PIECE), count * times - 1)
        point, n = np.divmod(places, times)
        p = {**run.model.parameters, **{k: v[point] for k, v in points.items()}}
        with precision(run.precision):
            args = jax.tree.map(lambda v: np.asarray(v, run.precision), (n, p))
            old, new = (np.array(jax.tree.leaves(side)) for side in compare(*args))
        if not _close(old, new, _ROUNDING[run.precision]):
            return False
    return True


@dataclass(frozen=True)
class _BothClocks:
    """All that may switch on t at step n: as it was released, and as it is."""

    run: Run
    observed: list[Function]
    level: float  # of the made-up state

    def __call__(self, n: Value, p: Values) -> tuple[Tree, Tree]:
        run, eq = self.run, self.run.model.equations
        t = n * run.dt
        # No step starts at the last time, and only heun looks at the end of a step.
        as_start = jnp.where(n < run.steps, clock.instant(eq.structure, t, run.dt), t)
        is_an_end = (n > 0) & (run.scheme == "heun")
        as_end = jnp.where(
            is_an_end, clock.instant(eq.structure, t, run.dt, left=True), t
        )
        released = list(map(_exact, self.observed))
        return (
            self._values(_exact_equations(eq), released, t, (t, t), p),
            self._values(eq, self.observed, t, (as_start, as_end), p),
        )

    def _values(
        self,
        eq: Equations,
        observed: list[Function],
        t: Value,
        instants: tuple[Value, Value],
        p: Values,
    ) -> Tree:
        x = dict.fromkeys(eq.states, self.level)
        past = {read.name: self.level for read in eq.reads}
        return (
            [InTime(eq)(instant, self.level, p) for instant in instants],
            [function(t, x, past, p) for function in observed],
            [bound(t, x, p) for read in eq.reads for bound in read.bounds],
            eq.before(-t, p),
            eq.at_zero(0 * t, p),
        )


def _exact(function: Function) -> Function:
    """The function with times compared to the last bit: without the operand t."""
    if not isinstance(function, Formula):
        return function
    program = [
        node._replace(args=node.args[:2]) if node.op in COMPARISONS else node
        for node in function.program
    ]
    return replace(function, program=tuple(program))


def _exact_read(read: Read) -> Read:
    return replace(
        read,
        signals=tuple(map(_exact, read.signals)),
        bounds=tuple(map(_exact, read.bounds)),
        integrand=read.integrand and _exact(read.integrand),
    )


def _exact_equations(eq: Equations) -> Equations:
    variables = [
        Variable(name, _exact(history), initial and _exact(initial))
        for name, history, initial, _ in eq.variables
    ]
    return replace(
        eq,
        variables=tuple(variables),
        reads=tuple(map(_exact_read, eq.reads)),
        drift=_exact(eq.drift),
        diffusion=eq.diffusion and _exact(eq.diffusion),
    )


def _close(old: Floats, new: Floats, tolerance: float) -> bool:
    size = np.abs(old).max(1, keepdims=True, where=np.isfinite(old), initial=0)
    return bool(np.isclose(old, new, 0, tolerance * size, equal_nan=True).all())
