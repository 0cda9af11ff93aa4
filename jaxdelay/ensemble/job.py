"""A sweep's work: from a unit of points and paths to moments, and from moments to variables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdelay.core.model import FLAGS
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.invasion.rate import Invasion
from jaxdelay.ensemble.kernel import Tile
from jaxdelay.ensemble.moments import Moments
from jaxdelay.ensemble.passes import Columns, Control, Pass
from jaxdelay.ensemble.statistics import CURVE, INVASION, Statistic
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run


class Unit(NamedTuple):
    box: tuple[slice, ...]
    values: dict[str, np.ndarray]
    paths: range
    tile: Tile


class Variable(NamedTuple):
    dims: tuple[str, ...]  # after those of the design
    attrs: dict[str, Any]


@dataclass(frozen=True)
class Job:
    """Picklable, for Dask. A subclass adds columns and variables, as sensitivities do."""

    statistics: tuple[Statistic, ...]
    texts: dict[str, str]
    main: Pass | None
    invasions: tuple[Invasion, ...]
    noisy: bool
    paths: int  # one serves for all when there is no noise

    @classmethod
    def build(
        cls,
        run: Run,
        design: Design,
        statistics: tuple[Statistic, ...],
        texts: dict[str, str],
        **settings: Any,
    ) -> Any:
        main = None
        if plain := tuple(s for s in statistics if s.kind != INVASION):
            stride = run.stride if any(s.kind == CURVE for s in plain) else None
            main = Pass.of(run, plain, design.spread(), stride, **settings)
        else:
            # This refuses bad input in the model's own terms, before it is linearised.
            plan_for(run, design.spread())
        names = [s.name for s in statistics if s.kind == INVASION]
        invasions = tuple(Invasion.of(run, design, name, settings) for name in names)
        noisy = bool(run.model.noises)
        return cls(statistics, texts, main, invasions, noisy, run.paths if noisy else 1)

    @property
    def passes(self) -> list[Pass]:
        return [
            *([self.main] if self.main else []),
            *(each for rate in self.invasions for each in (rate.coarse, rate.fine)),
        ]

    @property
    def lane_bytes(self) -> int:
        return max(one.plan.bytes_per_lane for one in self.passes)

    def columns(self, unit: Unit, control: Control) -> Columns:
        args = (unit.values, unit.paths, unit.tile, control)
        columns = self.main.measure(*args) if self.main else {}
        for invasion in self.invasions:
            more = invasion.measure(*args)
            flags = {flag: columns.get(flag, False) | more[flag] for flag in FLAGS}
            columns |= more | flags
        if columns["diverged"].any():
            lost = columns["diverged"]
            columns = {
                k: v if k in FLAGS else np.where(lost, np.nan, v)
                for k, v in columns.items()
            }
        return columns

    def __call__(self, unit: Unit, control: Control) -> Moments:
        with np.errstate(all="ignore"):
            return Moments.of(self.columns(unit, control))

    def variables(self) -> dict[str, Variable]:
        result = {}
        for s in self.statistics:
            dims, text = ("time",) if s.kind == CURVE else (), self.texts[s.name]
            result[s.name] = Variable(dims, {"long_name": text, "role": "statistic"})
            result[f"{s.name}_sd"] = Variable(
                dims, {"long_name": f"spread of {text} across paths"}
            )
            result[f"{s.name}_se"] = Variable(
                dims, {"long_name": f"standard error of {text}"}
            )
        return result | self._biases()

    def _biases(self) -> dict[str, Variable]:
        label = "bound on the bias of the invasion rate"
        return {
            f"{rate.name}_bias": Variable((), {"long_name": label})
            for rate in self.invasions
        }

    def summarise(self, moments: Moments, p: dict[str, Any]) -> Columns:
        """The variables, each with the points on its last axis."""
        result = {}
        for s in self.statistics:
            result[s.name] = moments.mean[s.name]
            result[f"{s.name}_sd"] = moments.sd(s.name, self.noisy)
            result[f"{s.name}_se"] = moments.se(s.name, self.noisy)
        return result | self._estimates(moments)

    def _estimates(self, moments: Moments) -> Columns:
        """The variables of the invasion rates, which are more than plain moments."""
        result = Columns()
        for rate in self.invasions:
            estimate = rate.estimate(moments, self.noisy)
            result |= {
                rate.name: estimate.value,
                f"{rate.name}_sd": estimate.sd,
                f"{rate.name}_se": estimate.se,
                f"{rate.name}_bias": estimate.step_bias + estimate.unsettled,
            }
        return result

    def doubts(self, chunk: Columns) -> dict[str, int]:
        """Warnings about a finished chunk, each with the number of points concerned."""
        plain = [s for s in self.statistics if s.kind != INVASION]
        found = {
            self._not_finite(s): int(lost_points(chunk, s.name).sum()) for s in plain
        }
        for invasion in self.invasions:
            found |= invasion.doubts(chunk)
        return found

    def _not_finite(self, statistic: Statistic) -> str:
        cause = "its expression is undefined or overflows on some paths"
        if statistic.kind == "growth":
            cause = (
                "on some paths the value underflows, or is not positive, and has no logarithm. "
                "Shorten t_end, use precision float64, or use invasion_rate(), which renormalises"
            )
        return f"{self.texts[statistic.name]} is not finite: {cause}"


def lost_points(chunk: Columns, name: str) -> np.ndarray:
    """Where a variable is not finite although no path diverged."""
    sound = chunk["diverged"] == 0
    return sound & ~np.isfinite(chunk[name]).reshape(*sound.shape, -1).all(-1)
