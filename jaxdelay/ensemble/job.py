"""A job: from points and paths to moments, and from moments to a result's variables."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxdelay.arrays.types import Floats, Mask, Values
from jaxdelay.core.dimensions import coordinates, distinct_names
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion.rate import Invasion
from jaxdelay.ensemble.invasion.reproduction import Reproduction
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.lyapunov import exponent_pass
from jaxdelay.ensemble.measure import Control, Lanes, measure, rehearse
from jaxdelay.ensemble.moments import Columns, Moments
from jaxdelay.ensemble.passes import PLAINLY, Pass
from jaxdelay.ensemble.recorder import (
    APART,
    CURVE,
    INVASION,
    LYAPUNOV,
    REPRODUCTION,
    THRESHOLD,
    Measured,
    Statistic,
)
from jaxdelay.ensemble.statistics import check_times
from jaxdelay.ensemble.thresholds import Threshold
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run

Doubts = dict[str, int]  # warnings, each with the number of points concerned

_STEPS_PER_THRESHOLD = 100  # a formula on the host costs about as much


class Description(NamedTuple):
    """The description of one variable of a result."""

    dims: tuple[str, ...]  # after those of the design
    attrs: dict[str, str]


@dataclass(frozen=True)
class Job:
    """It can be pickled, for Dask. A subclass adds columns and variables."""

    statistics: tuple[Statistic, ...]
    texts: dict[str, str]  # by statistic
    main: Pass | None  # serves every statistic but those of the next four
    thresholds: tuple[Threshold, ...]
    invasions: tuple[Invasion, ...]
    numbers: tuple[Reproduction, ...]
    exponents: tuple[Pass, ...]
    method: Method
    noisy: bool
    paths: int  # one serves for all when there is no noise
    quantiles: tuple[float, ...] = ()  # the levels that are asked for

    @classmethod
    def build(
        cls,
        run: Run,
        design: Design,
        statistics: tuple[Statistic, ...],
        texts: dict[str, str],
        method: Method = PLAINLY,
    ) -> Self:
        main = None
        check_times(run, statistics, design.spread())
        simulated = [s for s in statistics if s.kind != THRESHOLD]
        if plain := tuple(s for s in simulated if s.kind not in APART):
            stride = run.stride if any(s.kind == CURVE for s in plain) else None
            main = Pass.of(run, plain, design.spread(), stride, method)
        elif simulated:
            # This refuses bad input in the model's own terms, before it is linearised.
            plan_for(run, design.spread())
        names = [s.name for s in statistics if s.kind == INVASION]
        invasions = tuple(Invasion.of(run, design, name, method) for name in names)
        numbers = tuple(
            Reproduction.of(run, design, s, method)
            for s in statistics
            if s.kind == REPRODUCTION
        )
        exponents = tuple(
            exponent_pass(run, design, s) for s in statistics if s.kind == LYAPUNOV
        )
        p, formulas = dict(run.model.parameters), run.model.thresholds
        thresholds = tuple(
            Threshold(s.name, formulas[texts[s.name]], p, method.wrt)
            for s in statistics
            if s.kind == THRESHOLD
        )
        parts = main, thresholds, invasions, numbers, exponents
        job = cls(statistics, texts, *parts, method, noisy=False, paths=1)
        noisy = run.model.is_random and bool(job.passes)
        return replace(job, noisy=noisy, paths=run.paths if noisy else 1)

    @property
    def passes(self) -> list[Pass]:
        """There are none if it only finds roots, or works out thresholds."""
        passes = self._of_paths
        for invasion in self.invasions:
            passes += [invasion.coarse, invasion.fine]
        return passes + [each for number in self.numbers for each in number.passes]

    @property
    def _of_paths(self) -> list[Pass]:
        return [self.main, *self.exponents] if self.main else [*self.exponents]

    @property
    def cost(self) -> float:
        """Of one path, in steps of a plain model."""
        costs = [each.cost for each in self._of_paths]
        costs += [each.coarse.cost + each.fine.cost for each in self.invasions]
        costs += [n.cost / (1 if n.invasion else self.paths) for n in self.numbers]
        return sum(costs) + _STEPS_PER_THRESHOLD * len(self.thresholds)

    @property
    def lane_bytes(self) -> int:
        return max((each.plan.bytes_per_lane for each in self.passes), default=1)

    def rehearse(self, lanes: Lanes) -> None:
        """Try every pass on the fused engine, without running any."""
        for each in self._of_paths:
            rehearse(each, lanes)
        with np.errstate(all="ignore"):
            for invasion in self.invasions:
                invasion.rehearse(lanes)
            for number in self.numbers:
                number.rehearse(lanes)

    def moments(self, lanes: Lanes, control: Control) -> Moments:
        """Run some paths at some points."""
        with np.errstate(all="ignore"):
            columns = self.columns(self.measured(lanes, control))
            samples = {name: columns[name] for name in self.texts}
            return Moments.of(columns)._replace(
                samples=(samples,) if self.quantiles else ()
            )

    def measured(self, lanes: Lanes, control: Control) -> Measured:
        parts = [measure(each, lanes, control) for each in self._of_paths]
        parts += [number.measure(lanes, control) for number in self.numbers]
        parts += [invasion.measure(lanes, control) for invasion in self.invasions]
        parts += [threshold.measure(lanes) for threshold in self.thresholds]
        return _combined(parts)

    def columns(self, measured: Measured) -> Columns:
        """What is averaged over the paths."""
        return measured.values | measured.flags

    def variables(self) -> dict[str, Description]:
        """Those that `summarise` gives."""
        descriptions = {}
        for statistic in self.statistics:
            name, text = statistic.name, self.texts[statistic.name]
            dims = dims_of(statistic)
            spread, error = (
                f"spread of {text} across paths",
                f"standard error of {text}",
            )
            descriptions[name] = Description(
                dims, {"long_name": text, "role": "statistic"}
            )
            descriptions[f"{name}_sd"] = Description(dims, {"long_name": spread})
            descriptions[f"{name}_se"] = Description(dims, {"long_name": error})
            if self.quantiles:
                label = {"long_name": f"quantile of {text} across paths"}
                descriptions[f"{name}_quantile"] = Description(
                    ("quantile", *dims), label
                )
        return descriptions | self._biases()

    @property
    def coords(self) -> Values:
        """Those of the dimensions that its variables have, apart from time."""
        coords: Values = {"quantile": list(self.quantiles)} if self.quantiles else {}
        for statistic in self.statistics:
            coords |= coordinates(statistic.axes)
        return coords

    def summarise(self, moments: Moments, p: Values) -> Columns:
        """The variables at the parameters `p`, with the points on its last axis."""
        variables = {}
        for name in self.texts:
            variables[name] = moments.mean[name]
            variables[f"{name}_sd"] = moments.sd(name, self.noisy)
            variables[f"{name}_se"] = moments.se(name, self.noisy)
            if self.quantiles:
                variables[f"{name}_quantile"] = moments.quantiles(name, self.quantiles)
        return variables | self._estimates(moments)

    def doubts(self, chunk: Columns) -> Doubts:
        """About the variables of some finished points."""
        doubts = {
            self._not_finite(statistic): int(lost_points(chunk, statistic.name).sum())
            for statistic in self.statistics
            if statistic.kind not in (INVASION, REPRODUCTION)
        }
        for invasion in self.invasions:
            doubts |= invasion.doubts(chunk)
        for number in self.numbers:
            doubts |= number.doubts(chunk)
        return doubts

    def _biases(self) -> dict[str, Description]:
        kinds = {each.name: "invasion rate" for each in self.invasions}
        kinds |= {each.name: "reproduction number" for each in self.numbers}
        return {
            f"{name}_bias": Description(
                (), {"long_name": f"bound on the bias of the {kind}"}
            )
            for name, kind in kinds.items()
        }

    def _estimates(self, moments: Moments) -> Columns:
        """The variables of the invasion rates, which are more than plain moments."""
        variables = Columns()
        for invasion in self.invasions:
            name, estimate = invasion.name, invasion.estimate(moments, self.noisy)
            variables[name] = estimate.value
            variables[f"{name}_sd"] = estimate.sd
            variables[f"{name}_se"] = estimate.se
            variables[f"{name}_bias"] = estimate.step_bias + estimate.unsettled
        for number in self.numbers:
            variables |= number.estimate(moments, self.noisy)
        return variables

    def _not_finite(self, statistic: Statistic) -> str:
        cause = "its expression is undefined or overflows on some paths"
        if statistic.kind == THRESHOLD:
            cause = "its formula is undefined there, or overflows"
        if statistic.kind == LYAPUNOV:
            cause = "on some paths a small change overflows, vanishes or has no slope"
        if statistic.kind == "growth":
            cause = (
                "on some paths the value underflows, or is not positive, and has no "
                "logarithm. Shorten t_end, use precision float64, or use "
                "invasion_rate(), which renormalises"
            )
        return f"{self.texts[statistic.name]} is not finite: {cause}"


def dims_of(statistic: Statistic) -> tuple[str, ...]:
    time = ("time",) if statistic.kind == CURVE else ()
    return (*time, *distinct_names(statistic.axes))


def _combined(parts: list[Measured]) -> Measured:
    """The results of several passes. A path that diverged in any has NaN in all."""
    values = {name: v for part in parts for name, v in part.values.items()}
    slopes = {name: v for part in parts for name, v in part.slopes.items()}
    went_negative = np.any([part.went_negative for part in parts], axis=0)
    diverged = np.any([part.diverged for part in parts], axis=0)

    def unless_diverged(array: Floats) -> Floats:
        return np.where(diverged, np.nan, array)

    if diverged.any():
        values, slopes = jax.tree.map(unless_diverged, (values, slopes))
    return Measured(values, slopes, went_negative, diverged)


def lost_points(chunk: Columns, name: str) -> Mask:
    """Where a variable is not finite although no path diverged."""
    sound = chunk["diverged"] == 0
    is_finite = np.isfinite(chunk[name]).reshape(*sound.shape, -1).all(-1)
    lost: Mask = sound & ~is_finite
    return lost
