"""Derivatives of a statistic by the parameters."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import xarray as xr

from jaxdelay.core.dimensions import distinct_names
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.event import JUMP
from jaxdelay.core.uses import names
from jaxdelay.derivatives.differences import WithDifferences
from jaxdelay.derivatives.slopes import VALUE, Slopes
from jaxdelay.ensemble.designs import Vary, design_for
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.recorder import (
    APART,
    CURVE,
    LYAPUNOV,
    REPRODUCTION,
    THRESHOLD,
    Statistic,
)
from jaxdelay.ensemble.reductions import KINDS
from jaxdelay.ensemble.statistics import (
    as_threshold,
    compile_statistics,
    transmission_of,
    with_any_step,
)
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.files import PathLike
from jaxdelay.jobs.execute import Where, execute
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.model.freeing import Freed, freed
from jaxdelay.model.transmission import with_transmission
from jaxdelay.options import Options
from jaxdelay.run.guards import why_not_differentiable
from jaxdelay.run.resolve import resolve

# Reverse mode costs about this many forward derivatives, and one more for so many rows
# of history.
_REVERSE_COST, _ROWS_PER_DERIVATIVE = 10, 12


def sensitivity(
    model: Model | str,
    of: str | None = None,
    wrt: Sequence[str] | str | None = None,
    *,
    vary: Vary = None,
    mode: str = "auto",
    transmission: Sequence[str] | str | None = None,
    store: PathLike | None = None,
    cluster: object = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The derivative of a statistic by parameters, averaged over paths.

    Args:
        model: A model, a built-in name or a path.
        of: A smooth statistic; by default the mean of the infected states' sum.
            `curve(I)` gives the derivative of E[I(t)] over time, and a threshold's name
            that of its formula.
        wrt: The parameters, which may be arrays or their elements; by default all.
        mode: "forward", "reverse", or "auto" to choose by the number of parameters.
        vary, transmission, store, cluster, progress, **options: As for `sweep`.

    Returns:
        `value`; and over `parameter`, `gradient` and `elasticity` (gradient * parameter
        / value), each with `_se`, and `effective_paths`, the number of paths that carry
        the gradient. A derivative is each path's own, unless the attribute
        `differences` lists its parameter: it is then a difference on common noise.

    >>> slopes = jd.sensitivity("svir", "mean(I)", ["beta1", "tau1"], t_end=10)
    >>> bool(slopes["gradient"].sel(parameter="beta1") > 0)
    True
    """
    run = resolve(model, with_any_step(model, options, of))
    run = replace(run, model=with_transmission(run.model, transmission))
    run, design = design_for(run, vary, options.get("params"))
    text = statistic_text(run.model, of)
    with_them_free, parameters = _parameters(run.model, wrt)
    with_its_reads, (statistic,) = compile_statistics(with_them_free, {VALUE: text})
    run = replace(run, model=with_its_reads)
    pathwise = _pathwise(run.model, statistic, text, parameters)
    require_known("mode", [mode], ("auto", "forward", "reverse"))
    forward_only = statistic.kind in (CURVE, THRESHOLD, *APART) or bool(statistic.axes)
    if mode == "reverse" and forward_only:
        raise JaxdelayError(f"{text} is differentiated in forward mode only")

    method = Method(wrt=tuple(pathwise))
    job = Slopes.build(run, design, (statistic,), {VALUE: text}, method)
    if mode == "auto":
        mode = "forward" if forward_only else _cheaper_mode(job)
    if mode == "reverse" and job.main and pathwise:
        job = replace(job, main=replace(job.main, method=replace(method, reverse=True)))
    differences = [name for name in parameters if name not in pathwise] or None
    if differences:
        job = WithDifferences.of(job, run, design, parameters)
    attrs = run.attrs(
        "sensitivity",
        of=text,
        wrt=parameters,
        mode=mode,
        differences=differences,
        transmission=transmission_of(run.model, {VALUE: text}),
    )
    where = Where(store, cluster, progress)
    return execute(job, run, design, attrs, where, {"parameter": parameters})


def statistic_text(model: Definition, of: object) -> str:
    """The statistic that the caller gave, or else the mean of the infected."""
    example = f'"mean({model.states[0]})"'
    if isinstance(of, str):
        return as_threshold(of, model) or of
    if of is not None:
        raise JaxdelayError(f"of must be a text such as {example}, not {of!r}")
    if not model.infected:
        raise JaxdelayError(
            f"the model names no infected states, so give a statistic: of={example}"
        )
    return f"mean({' + '.join(_all_of(model, state) for state in model.infected)})"


def _all_of(model: Definition, state: str) -> str:
    indices = ", ".join(distinct_names(model.equations.axes[state]))
    return f"sum({state}[{indices}], {indices})" if indices else state


def _parameters(model: Definition, wrt: Sequence[str] | str | None) -> Freed:
    known = model.every_parameter
    given = [k for k in known if not isinstance(known[k], str)] if wrt is None else wrt
    model, names = freed(
        model, [given] if isinstance(given, str) else given, "parameter"
    )
    if not names or len(set(names)) < len(names):
        raise JaxdelayError("wrt must name at least one parameter, and each only once")
    return Freed(model, names)


def _cheaper_mode(job: Slopes) -> str:
    plan = job.passes[0].plan
    if any(event.kind == JUMP for event in plan.equations.events):
        return "forward"  # reverse mode limits the jumps in a step
    rows = sum(plan.rows)
    reverse_cost = _REVERSE_COST + rows / _ROWS_PER_DERIVATIVE
    return "reverse" if len(job.wrt) > reverse_cost else "forward"


def _pathwise(
    model: Definition, statistic: Statistic, text: str, wrt: list[str]
) -> list[str]:
    """The parameters by which each path has the right derivative.

    A model that has sudden changes anyway takes differences by the others. For any
    other model they are refused, as its switch can usually be smoothed.
    """
    if statistic.kind == LYAPUNOV:
        raise JaxdelayError(
            f"{text} has no derivative along a path. Take differences with sweep"
        )
    if statistic.kind == THRESHOLD:
        return wrt
    if statistic.kind == REPRODUCTION:  # it takes differences of its own
        return [name for name in wrt if not _moves_an_event(model.equations, name)]
    reasons = {name: _why_not_pathwise(model, statistic, text, name) for name in wrt}
    reason = next(filter(None, reasons.values()), None)
    if reason and not model.equations.is_interrupted:
        raise JaxdelayError(reason)
    return [name for name in wrt if reasons[name] is None]


def _moves_an_event(eq: Equations, name: str) -> bool:
    return any(
        name in names(eq.expand(uses), "p") for uses in eq.structure.triggers.values()
    )


def _why_not_pathwise(
    model: Definition, statistic: Statistic, text: str, name: str
) -> str | None:
    eq = model.equations
    if statistic.kind in KINDS and KINDS[statistic.kind].jumps:
        return (
            f"{text} moves by whole steps, so each path's derivative is 0 or "
            "undefined. Take differences with sweep, or use global_sensitivity"
        )
    if statistic.time and name in names(_traced(eq, statistic.time, text).uses, "p"):
        return (
            f"{name} moves the time in {text}, along which a noisy path has no "
            "derivative. Leave it out of wrt, or take differences with sweep"
        )
    if statistic.of:
        switches = eq.expand(_traced(eq, statistic.of, text).switches)
        states = set(names(switches, "x")) - set(eq.regimes)
        if states or name in names(switches, "p"):
            return (
                f"{text} holds a comparison, so each path's derivative is 0 or "
                "undefined, and says nothing of the mean's. Use a smooth statistic, "
                "such as final(1/(1 + I/1e-6)), growth(I) or invasion_rate(); or take "
                "differences with sweep; or use global_sensitivity"
            )
    return why_not_differentiable(eq, name)


_traced = functools.lru_cache(maxsize=2)(Equations.trace)  # once for all the parameters
