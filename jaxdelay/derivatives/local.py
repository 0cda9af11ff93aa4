"""Derivatives of a statistic by the parameters, through the sweep machinery."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxdelay.core.model import Model
from jaxdelay.core.spelling import as_defined
from jaxdelay.core.tracing import names
from jaxdelay.ensemble.designs import design_for
from jaxdelay.ensemble.job import Job, Unit, Variable, lost_points
from jaxdelay.ensemble.kernel import SLOPE
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns, Control
from jaxdelay.ensemble.statistics import CURVE, INVASION, Statistic, compile_statistics
from jaxdelay.ensemble.sweep import execute
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.files import PathLike
from jaxdelay.options import Options
from jaxdelay.run.guards import why_not_differentiable
from jaxdelay.run.resolve import resolve


def sensitivity(
    model: Model | str,
    of: str | None = None,
    wrt: Sequence[str] | str | None = None,
    *,
    vary: Any = None,
    mode: str = "auto",
    store: PathLike | None = None,
    cluster: Any = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The derivative of a statistic by parameters, averaged over paths.

    Args:
        model: A model, a built-in name or a path.
        of: A smooth statistic; by default the mean of the infected states' sum. `curve(I)` gives the
            derivative of E[I(t)] over time.
        wrt: The parameters; by default all.
        mode: "forward", "reverse", or "auto" to choose by the number of parameters.
        vary, store, cluster, progress, **options: As for `sweep`.

    Returns:
        `value`; and over `parameter`, `gradient` and `elasticity` (gradient * parameter / value), each
        with `_se`, and `effective_paths`, the number of paths that carry the gradient.

    >>> slopes = jd.sensitivity("svir", "mean(I)", ["beta1", "tau1"], t_end=10)
    >>> bool(slopes["gradient"].sel(parameter="beta1") > 0)
    True
    """
    run = resolve(model, options)
    design, text = (
        design_for(run.model, vary, options.get("params")),
        statistic_text(run.model, of),
    )
    wrt = (
        list(run.model.parameters)
        if wrt is None
        else [wrt]
        if isinstance(wrt, str)
        else list(wrt)
    )
    wrt = [as_defined(name, run.model.parameters) for name in wrt]
    require_known("parameter", wrt, run.model.parameters)
    if not wrt or len(set(wrt)) < len(wrt):
        raise JaxdelayError("wrt must name at least one parameter, and each only once")
    extended, (statistic,) = compile_statistics(run.model, {"value": text})
    _require_smooth(extended, statistic, text, wrt)
    require_known("mode", [mode], ("auto", "forward", "reverse"))
    if mode == "reverse" and statistic.kind in (CURVE, INVASION):
        raise JaxdelayError(f"{text} is differentiated in forward mode only")
    run = replace(run, model=extended)
    job = _Slopes.build(run, design, (statistic,), {"value": text}, wrt=tuple(wrt))
    if mode == "auto":
        # A forward derivative costs about as much as reverse mode spends on twelve rows of history.
        many = len(wrt) > 10 + sum(job.passes[0].plan.rows) / 12
        mode = (
            "reverse" if many and statistic.kind not in (CURVE, INVASION) else "forward"
        )
    if mode == "reverse":
        stops = tuple(sorted({run.burn, run.steps} - {0}))
        job = replace(
            job,
            main=replace(job.main, settings=(*job.main.settings, ("reverse", stops))),
        )
    attrs = run.attrs("sensitivity", of=text, wrt=wrt, mode=mode)
    return execute(
        job, run, design, attrs, {"parameter": wrt}, store, cluster, progress
    )


def statistic_text(model: Model, of: Any) -> str:
    if of is None and not model.infected:
        raise JaxdelayError(
            f'the model names no infected states, so give a statistic: of="mean({model.states[0]})"'
        )
    if of is not None and not isinstance(of, str):
        raise JaxdelayError(
            f'of must be a text such as "mean({model.states[0]})", not {of!r}'
        )
    return f"mean({' + '.join(model.infected)})" if of is None else of


def _require_smooth(
    model: Model, statistic: Statistic, text: str, wrt: list[str]
) -> None:
    eq = model._equations
    switches = (
        eq.expand(eq.trace(statistic.of, text).switches)
        if statistic.of
        else frozenset()
    )
    if names(switches, "x") or set(names(switches, "p")) & set(wrt):
        raise JaxdelayError(
            f"{text} holds a comparison, so each path's derivative is 0 or undefined, and says nothing of the "
            "mean's. Use a smooth statistic, such as final(1/(1 + I/1e-6)), growth(I) or invasion_rate(); or "
            "take differences with sweep; or use global_sensitivity"
        )
    for name in wrt:
        if reason := why_not_differentiable(eq, name):
            raise JaxdelayError(reason)


class _Slopes(Job):
    @property
    def wrt(self) -> tuple[str, ...]:
        return dict(self.passes[0].settings)["wrt"]

    @property
    def lane_bytes(self) -> int:
        first = self.passes[0]
        if "reverse" in dict(
            first.settings
        ):  # a checkpoint for each of sqrt(steps) blocks, and one block's residuals
            return (
                (super().lane_bytes + 256 * len(first.plan.equations.states))
                * 3
                * int(first.steps**0.5 + 1)
            )
        return super().lane_bytes * (1 + len(self.wrt))

    def columns(self, unit: Unit, control: Control) -> Columns:
        columns = super().columns(unit, control)
        slope = columns[SLOPE + "value"].astype(float)
        return columns | {"size": np.abs(slope), "product": slope * columns["value"]}

    def variables(self) -> dict[str, Variable]:
        text, time = (
            self.texts["value"],
            ("time",) if self.statistics[0].kind == CURVE else (),
        )
        result = {}
        for name in ("value", "gradient", "elasticity"):
            dims, label = (
                (time, text)
                if name == "value"
                else (("parameter", *time), f"{name} of {text}")
            )
            result[name] = Variable(dims, {"long_name": label, "role": "statistic"})
            result[f"{name}_se"] = Variable(
                dims, {"long_name": f"standard error of {label}"}
            )
        return (
            result
            | self._biases()
            | {
                "effective_paths": Variable(
                    ("parameter", *time), {"long_name": "(sum |g|)^2 / sum g^2"}
                )
            }
        )

    def summarise(self, moments: Moments, p: dict[str, Any]) -> Columns:
        value, slope, count = (
            moments.mean["value"],
            moments.mean[SLOPE + "value"],
            moments.paths,
        )
        value_se, slope_se = (
            moments.se("value", self.noisy),
            moments.se(SLOPE + "value", self.noisy),
        )
        size = np.array(
            [np.broadcast_to(p[name], value.shape) for name in self.wrt]
        ) / np.where(value, value, np.nan)
        covariance = (moments.mean["product"] - value * slope) / max(count - 1, 1)
        variance = (
            slope_se**2
            - 2 * slope / value * covariance
            + (slope / value * value_se) ** 2
        )
        square = slope**2 + moments.squares[SLOPE + "value"] / count
        rates = self._estimates(moments)
        rates.pop("value_sd", None)
        return {
            "value": value,
            "value_se": value_se,
            "gradient": slope,
            "gradient_se": slope_se,
            "elasticity": slope * size,
            "elasticity_se": np.abs(size) * np.sqrt(np.maximum(variance, 0)),
            "effective_paths": count
            * np.where(square == 0, 1, moments.mean["size"] ** 2 / square),
        } | rates

    def doubts(self, chunk: Columns) -> dict[str, int]:
        found, axis = super().doubts(chunk), chunk["diverged"].ndim
        unsound = lost_points(chunk, "gradient") & ~lost_points(chunk, "value")
        found[
            "the gradient is not finite: it overflows, or the equations have no derivative on some path"
        ] = unsound.sum()
        for index, name in enumerate(self.wrt):
            effective, elasticity = (
                np.take(chunk[key], index, axis)
                for key in ("effective_paths", "elasticity")
            )
            doubtful = {
                f"a few paths dominate the gradient by {name} (see effective_paths), as in chaotic or nearly extinct "
                "runs, so its standard error is too small. Use more paths, a shorter t_end, or differences from sweep":
                    effective < max(0.1 * self.paths, min(3, 0.3 * self.paths)),
                f"the elasticity by {name} exceeds 10,000: if the run is chaotic, that says nothing of the long-run "
                "mean. Take differences with sweep":
                    (np.abs(elasticity) > 1e4) & (self.statistics[0].kind in ("mean", "var")),
            }  # fmt: skip
            for message, mask in doubtful.items():
                found[message] = (
                    np.reshape(mask, (chunk["diverged"].size, -1)).any(1).sum()
                )
        return found
