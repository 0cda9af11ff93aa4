"""Strong and weak error against the step, on shared Brownian paths."""

import functools
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import xarray as xr

from jaxdelay.arrays.types import Floats, Values
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.core.functions import StateNamed
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.engines import Offer
from jaxdelay.engines.protocol import Tile, Workload
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes, measure, rehearse
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.recorder import Measured, Statistic
from jaxdelay.ensemble.review.divergence import why_diverged
from jaxdelay.ensemble.review.report import Shares, report_paths
from jaxdelay.errors import JaxdelayError, require_known, whole
from jaxdelay.language.public import Model
from jaxdelay.model.definition import FLAGS
from jaxdelay.options import Options
from jaxdelay.progress import progress_bar
from jaxdelay.run import advice
from jaxdelay.run.resolve import Run, count_steps, resolve
from jaxdelay.workers.threads import local_workers
from jaxdelay.workers.units import Arrangement, arrange

# The reference's step, against the smallest one tested. A summed integral makes the
# cost grow as its square.
_FINER, _FINER_IF_SUMMED = 16, 4
_MOST_LEVELS = 9
_RESOLVED = 2  # an error counts towards an order above so many standard errors


def convergence(
    model: Model | str,
    *,
    levels: int = 4,
    reference: str | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The error at t_end for the steps dt, dt/2, ..., against a much finer run.

    That run's step is 16 times finer than the last. If the model has an integral with a
    kernel, which is costly at a fine step, it is 4 times finer.

    Args:
        model: A model, a built-in name or a path.
        levels: How many steps to test.
        reference: The scheme of the fine run; by default the one being tested.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: Any run options but save_every and burn_in.

    Returns:
        Over (dt, state): `strong`, the root mean square error of a path, and `weak`,
        the size of the error of the mean, each with `_se`. Over state: `strong_order`
        and `weak_order`, fitted to the errors that exceed twice their standard error,
        and `size`, the reference's root mean square.

    >>> errors = jd.convergence("hiv", t_end=1, dt=0.05, levels=3)
    >>> errors["dt"].values.tolist()
    [0.05, 0.025, 0.0125]
    """
    run = resolve(model, options, without=("save_every", "burn_in"))
    if run.model.equations.demography == COUNTS:
        raise JaxdelayError(
            "under counts, runs at two steps share no noise, so a path has no error. "
            "Compare sweeps at two values of dt, or use another demography"
        )
    levels = whole("levels", levels, 2, _MOST_LEVELS)
    reference = reference or run.scheme
    require_known("reference scheme", [reference], SCHEMES)
    study = _Study.of(run, levels, reference)
    advice.check_scheme(run)
    arrangement = _arrangement(study, run)
    moments = _moments(study, run, arrangement, progress)

    shares = Shares(*(moments.mean[flag].max() for flag in FLAGS))
    cause = why_diverged(run, {}) if shares.diverged else None
    report_paths(run, shares, cause, statistics=True)

    scheme, noisy = SCHEMES[run.scheme], bool(run.model.is_random)
    declared = (
        [scheme.strong_order, scheme.weak_order]
        if noisy
        else [scheme.noise_free_order] * 2
    )
    if run.model.equations.is_interrupted:  # those parts are of the first order at best
        declared = [min(order, 1) for order in declared]
    attrs = run.attrs(
        "convergence",
        engine=arrangement.engine,
        levels=levels,
        reference=reference,
        declared_orders=declared,
        reference_dt=study.exact.plan.dt,
    )
    steps = run.dt / 2.0 ** np.arange(levels)
    coords = {"dt": steps, "state": run.model.equations.elements}
    return xr.Dataset(_variables(moments, steps, noisy), coords, attrs)


@dataclass(frozen=True)
class _Study:
    exact: Pass
    tested: tuple[Pass, ...]

    @classmethod
    def of(cls, run: Run, levels: int, reference: str) -> "_Study":
        finer = _FINER_IF_SUMMED if run.model.equations.has_sums else _FINER
        finest = 2 ** (levels - 1) * finer
        count_steps("t_end", run.t_end, run.dt / finest)  # refuses too many
        states = run.model.equations.axes.items()
        finals = tuple(Statistic(s, "final", StateNamed(s), axes) for s, axes in states)

        def split(run: Run, factor: int) -> Pass:
            """The run with each step split so, on the noise of the finest."""
            return Pass.of(
                run.finer(factor), finals, method=Method(refine=finest // factor)
            )

        exact = split(replace(run, scheme=reference), finest)
        return cls(exact, tuple(split(run, 2**level) for level in range(levels)))

    @property
    def cost(self) -> float:
        return self.exact.cost + sum(each.cost for each in self.tested)

    def rehearse(self, tile: Tile) -> None:
        for each in (self.exact, *self.tested):
            rehearse(each, Lanes({}, range(tile.paths), tile))

    def moments(self, how: Arrangement, paths: range, control: Control) -> Moments:
        """Those of the errors, over (level, state)."""
        lanes = Lanes({}, paths, how.layout.tile, how.engine)
        exact = self._finals(measure(self.exact, lanes, control))
        tested = [measure(each, lanes, control) for each in self.tested]
        with np.errstate(all="ignore"):
            errors = np.array([self._finals(each) for each in tested], float) - exact
            columns = {"error": errors, "square": errors**2, "size": exact**2}
        flags = {
            flag: np.array([each.flags[flag][0] for each in tested]) for flag in FLAGS
        }
        return Moments.of(columns | flags)

    def _finals(self, measured: Measured) -> Floats:
        """Over (element, path)."""
        by_state = [measured.values[s] for s in self.exact.plan.equations.states]
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in by_state])


def _arrangement(study: _Study, run: Run) -> Arrangement:
    paths = run.paths if run.model.is_random else 1
    values = len(study.tested) * run.model.equations.size
    workload = Workload(1, paths, study.cost, study.exact.plan.bytes_per_lane, values)
    return arrange(run.engine, Offer.here(run.engine), workload, study.rehearse)


def _moments(
    study: _Study, run: Run, how: Arrangement, progress: bool | None
) -> Moments:
    paths = run.paths if run.model.is_random else 1
    work = functools.partial(study.moments, how)
    with (
        progress_bar("convergence", paths * study.cost, progress) as advance,
        local_workers(work, advance) as workers,
    ):
        parts = (moments for _, moments in workers.map(how.layout.parts(paths)))
        return functools.reduce(Moments.merge, parts)


def _variables(moments: Moments, steps: Floats, noisy: bool) -> Values:
    strong = np.sqrt(moments.mean["square"])
    with np.errstate(all="ignore"):  # the delta method, for the error of a root
        strong_se = np.where(strong == 0, 0, moments.se("square", noisy) / (2 * strong))
    weak, weak_se = np.abs(moments.mean["error"]), moments.se("error", noisy)

    variables: Values = {"size": ("state", np.sqrt(moments.mean["size"]))}
    for name, error, se in (("strong", strong, strong_se), ("weak", weak, weak_se)):
        orders = [_order(steps, *pair) for pair in zip(error.T, se.T, strict=True)]
        variables[name] = ("dt", "state"), error
        variables[f"{name}_se"] = ("dt", "state"), se
        variables[f"{name}_order"] = "state", orders
    return variables | {flag: ("dt", moments.mean[flag]) for flag in FLAGS}


def _order(steps: Floats, errors: Floats, se: Floats) -> float:
    """The slope of log error against log step."""
    resolved = errors > _RESOLVED * se
    if resolved.sum() < 2:
        return np.nan
    slope, _ = np.polyfit(np.log(steps[resolved]), np.log(errors[resolved]), 1)
    return float(slope)
