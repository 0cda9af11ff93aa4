"""Stores that release 0.1.0 began, with methods that have since been corrected.

Such a store resumes if the corrections leave its numbers as they are. Otherwise it is
never written to again, lest it hold numbers of two kinds.
"""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxdelay.core import clock, compiler
from jaxdelay.core.delays import Function
from jaxdelay.core.equations import Equations
from jaxdelay.core.lanes import lanewise
from jaxdelay.core.types import Floats, Tree, Value, Values
from jaxdelay.ensemble.identity import METHODS, difference, identity
from jaxdelay.ensemble.sinks import Schema
from jaxdelay.ensemble.statistics import INVASION, Statistic
from jaxdelay.ensemble.store_reading import DONE, open_view, read_attrs
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike
from jaxdelay.language.formula import Formula
from jaxdelay.language.graph import Node
from jaxdelay.language.operations import COMPARISONS
from jaxdelay.run import probes
from jaxdelay.run.advice import some_points
from jaxdelay.run.resolve import Run
from jaxdelay.run.timing import InTime

_MOST_COMPARED = 20_000_000  # steps times points; a larger sweep counts as changed
_PIECE = 2**16
_ROUNDING = {"float64": 1e-7, "float32": 1e-3}  # of a value's largest size


def outdated_result(
    where: PathLike, schema: Schema, run: Run, statistics: tuple[Statistic, ...]
) -> xr.Dataset | None:
    """The result in a finished store of this sweep, if its numbers are outdated.

    An unfinished one is an error. Any other store gives None, and is left to the caller.
    """
    path = Path(str(where)).expanduser()
    if not (path / ".zattrs").is_file():
        return None
    stored = json.loads(read_attrs(path)["identity"])
    if METHODS in stored or difference(stored, identity(run, schema)):
        return None
    dataset = open_view(path).dataset
    reasons = _corrections(run, schema.design.spread(), statistics)
    if not _same_thresholds(dataset, run, schema):
        reasons.append("an integral in a threshold is now more exact")
    if not reasons:
        return None
    fact = f"{where} was begun by jaxdelay 0.1.0, and {'; '.join(reasons)}"
    if dataset[DONE].isnull().any():
        raise JaxdelayError(
            f"{fact}. It cannot be resumed without mixing old and corrected numbers. "
            "It was left alone, and load_result still opens it; choose another store"
        )
    warn(f"{fact}. These are its old numbers; for corrected ones, choose another store")
    return dataset


def _corrections(
    run: Run, values: Values, statistics: tuple[Statistic, ...]
) -> list[str]:
    eq, reasons = run.model._equations, []
    if any(s.kind == INVASION for s in statistics):
        reasons.append("the invasion rate has since been corrected")
    if any(map(eq.weighs_the_lag, eq.reads)):
        reasons.append("integrals with a kernel have since been corrected")
    starts = [f for f in (*eq.history, *eq.initial) if isinstance(f, Formula)]
    if any(node.op == "integral" for f in starts for node in f.program):
        reasons.append("an integral in the history is now more exact")
    if not reasons and not _switches_alike(run, values, statistics):
        reasons.append("a comparison with t now falls on another step")
    return reasons


def _same_thresholds(dataset: xr.Dataset, run: Run, schema: Schema) -> bool:
    formulas = {
        k: f for k, f in run.model._thresholds.items() if isinstance(f, Formula)
    }
    names = [
        k for k, f in formulas.items() if any(n.op == "integral" for n in f.program)
    ]
    if not names:
        return True
    now, done = (
        run.model.thresholds(schema.design.spread()),
        dataset[DONE].notnull().values,
    )
    return all(
        np.allclose(
            dataset[name].values[done],
            np.broadcast_to(now[name], done.shape)[done],
            rtol=1e-9,
            atol=0,
            equal_nan=True,
        )
        for name in names
    )


def _as_released(function: Function) -> Function:
    """The function with times compared exactly, to the last bit."""
    if not isinstance(function, Formula):
        return function
    program = [
        Node(op, args[:2] if op in COMPARISONS else args, value)
        for op, args, value in function.program
    ]
    return replace(function, program=tuple(program))


def _equations_as_released(eq: Equations) -> Equations:
    reads = [
        replace(
            read,
            signals=tuple(map(_as_released, read.signals)),
            bounds=tuple(map(_as_released, read.bounds)),
            integrand=read.integrand and _as_released(read.integrand),
        )
        for read in eq.reads
    ]
    return replace(
        eq,
        history=tuple(map(_as_released, eq.history)),
        initial=tuple(f and _as_released(f) for f in eq.initial),
        reads=tuple(reads),
        drift=_as_released(eq.drift),
        diffusion=eq.diffusion and _as_released(eq.diffusion),
    )


def _switches_alike(
    run: Run, values: Values, statistics: tuple[Statistic, ...]
) -> bool:
    """Whether all that switches on t has the released values at every step."""
    eq, observed = run.model._equations, [s.of for s in statistics if s.of]
    switches = eq.structure.switches.union(
        *(eq.trace(f, "").switches for f in observed)
    )
    if ("t", "") not in switches:
        return True
    used = tuple(name for kind, name in switches if kind == "p")
    most = max(_MOST_COMPARED // (run.steps + 1), 2)
    points = some_points(values, most + 1, used)
    count = len(next(iter(points.values()), [0]))
    if count >= most:
        return False
    level, old_eq = (
        probes.typical_level(eq, run.model.parameters),
        _equations_as_released(eq),
    )

    def on_the_grid(
        eq: Equations, functions: list[Function], t: Value, p: Values
    ) -> Tree:
        x = dict.fromkeys(eq.states, level)
        past = {read.name: level for read in eq.reads}
        bounds = [bound(t, x, p) for read in eq.reads for bound in read.bounds]
        return (
            [f(t, x, past, p) for f in functions],
            bounds,
            eq.before(-t, p),
            eq.at_zero(0 * t, p),
        )

    def old_and_new(n: Value, p: Values) -> Tree:
        t = n * run.dt
        old = [InTime(old_eq)(t, level, p)] * 2
        after = clock.instant(eq.structure, t, run.dt)
        before = clock.instant(eq.structure, t, run.dt, left=run.scheme == "heun")
        # No step starts at the last time, and none ends at the first.
        ends = (
            jnp.where(n < run.steps, after, t),
            jnp.where((n > 0) & (run.scheme == "heun"), before, t),
        )
        new = [InTime(eq)(time, level, p) for time in ends]
        released = list(map(_as_released, observed))
        return (old, on_the_grid(old_eq, released, t, p)), (
            new,
            on_the_grid(eq, observed, t, p),
        )

    compare = jax.jit(lambda n, p: lanewise(old_and_new, n, p, dtype=run.precision))
    total = count * (run.steps + 1)
    for first in range(0, total, _PIECE):
        point, n = np.divmod(
            np.minimum(first + np.arange(_PIECE), total - 1), run.steps + 1
        )
        p = {**run.model.parameters, **{name: v[point] for name, v in points.items()}}
        with compiler.precision(run.precision):
            args = jax.tree.map(lambda v: np.asarray(v, run.precision), (n, p))
            old, new = (np.array(jax.tree.leaves(side)) for side in compare(*args))
        if not _close(old, new, _ROUNDING[run.precision]):
            return False
    return True


def _close(old: Floats, new: Floats, tolerance: float) -> bool:
    size = np.abs(old).max(1, keepdims=True, where=np.isfinite(old), initial=0)
    return bool(np.isclose(old, new, 0, tolerance * size, equal_nan=True).all())
