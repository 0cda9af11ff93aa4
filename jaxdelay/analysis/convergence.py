"""Strong and weak error against the step, on shared Brownian paths."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from jaxdelay.core.delays import StateNamed
from jaxdelay.core.model import FLAGS, Model
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.ensemble import layout
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Control, Pass
from jaxdelay.ensemble.review.report import cause_at, report_paths
from jaxdelay.ensemble.statistics import Statistic
from jaxdelay.ensemble.workers import local_workers
from jaxdelay.errors import require_known, whole
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.resolve import Run, count_steps, resolve

# The reference's step, against the smallest one tested. A summed integral makes its cost grow as the square.
_FINER, _FINER_IF_SUMMED = 16, 4


def convergence(
    model: Model | str,
    *,
    levels: int = 4,
    reference: str | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The error at t_end for the steps dt, dt/2, ..., against a run with a step 16 times finer still.

    If the model has an integral with a kernel, which is costly at a fine step, that run is 4 times finer.

    Args:
        model: A model, a built-in name or a path.
        levels: How many steps to test.
        reference: The scheme of the fine run; by default the one being tested.
        progress: Whether to show a bar. By default it shows in a terminal or a notebook.
        **options: Any run options but save_every and burn_in.

    Returns:
        Over (dt, state): `strong`, the root mean square error of a path, and `weak`, the size of the
        error of the mean, each with `_se`. Over state: `strong_order` and `weak_order`, fitted to the
        errors that exceed twice their standard error, and `size`, the reference's root mean square.

    >>> errors = jd.convergence("hiv", t_end=1, dt=0.05, levels=3)
    >>> errors["dt"].values.tolist()
    [0.05, 0.025, 0.0125]
    """
    run, levels = (
        resolve(model, options, without=("save_every", "burn_in")),
        whole("levels", levels, 2, 9),
    )
    reference = reference or run.scheme
    require_known("reference scheme", [reference], SCHEMES)
    eq, states, noisy = run.model._equations, run.model.states, bool(run.model.noises)
    finest = 2 ** (levels - 1) * (
        _FINER_IF_SUMMED if any(map(eq.is_summed, eq.reads)) else _FINER
    )
    count_steps("t_end", run.t_end, run.dt / finest)
    exact = _pass(replace(run, scheme=reference), finest, 1)
    passes = [_pass(run, 2**level, finest >> level) for level in range(levels)]
    cost, paths = (
        exact.cost + sum(one.cost for one in passes),
        run.paths if noisy else 1,
    )
    cut = layout.choose(
        (), paths, cost, exact.plan.bytes_per_lane, levels * len(states), exact.plan.cpu
    )
    advice.check_scheme(run)

    def work(part: range, control: Control) -> Moments:
        best, *tested = (
            one.measure({}, part, cut.tile, control) for one in (exact, *passes)
        )
        with np.errstate(all="ignore"):
            errors = np.array(
                [
                    [own[s][0].astype(float) - best[s][0] for s in states]
                    for own in tested
                ]
            )
            columns = {
                "error": errors,
                "square": errors**2,
                "size": np.array([best[s][0] ** 2 for s in states]),
            }
        return Moments.of(
            columns
            | {flag: np.array([own[flag][0] for own in tested]) for flag in FLAGS}
        )

    total = None
    with (
        progress_bar("convergence", paths * cost, progress) as advance,
        local_workers(work, advance) as workers,
    ):
        for _, moments in workers.map(cut.parts(paths)):
            total = total.merge(moments) if total else moments
    assert total is not None
    shares = [total.mean[flag].max() for flag in FLAGS]
    cause = cause_at(run, {}) if total.mean["diverged"].any() else None
    report_paths(run, shares, cause, statistics=True)
    steps, strong = run.dt / 2.0 ** np.arange(levels), np.sqrt(total.mean["square"])
    with np.errstate(all="ignore"):
        errors = {
            "strong": (
                strong,
                np.where(strong == 0, 0, total.se("square", noisy) / (2 * strong)),
            ),
            "weak": (np.abs(total.mean["error"]), total.se("error", noisy)),
        }
    data: dict[str, tuple] = {"size": ("state", np.sqrt(total.mean["size"]))}
    for name, (error, se) in errors.items():
        data[name], data[f"{name}_se"] = (("dt", "state"), error), (("dt", "state"), se)
        data[f"{name}_order"] = (
            "state",
            [_order(steps, e, e > 2 * s) for e, s in zip(error.T, se.T, strict=True)],
        )
    data |= {flag: ("dt", total.mean[flag]) for flag in FLAGS}
    scheme = SCHEMES[run.scheme]
    declared = (
        (scheme.strong_order, scheme.weak_order)
        if noisy
        else (scheme.noise_free_order,) * 2
    )
    attrs = run.attrs(
        "convergence",
        levels=levels,
        reference=reference,
        declared_orders=list(declared),
    )
    attrs["reference_dt"] = run.dt / finest
    return xr.Dataset(data, {"dt": steps, "state": list(states)}, attrs)


def _pass(run: Run, factor: int, refine: int) -> Pass:
    finals = tuple(
        Statistic(state, "final", StateNamed(state)) for state in run.model.states
    )
    return Pass.of(run.finer(factor), finals, refine=refine)


def _order(steps: np.ndarray, errors: np.ndarray, resolved: np.ndarray) -> float:
    return (
        np.polyfit(np.log(steps[resolved]), np.log(errors[resolved]), 1)[0]
        if resolved.sum() > 1
        else np.nan
    )
