"""Global sensitivity over ranges of parameters, from one batched sweep."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxdelay.derivatives import estimators
from jaxdelay.derivatives.estimators import Evaluate, Indices
from jaxdelay.derivatives.local import statistic_text
from jaxdelay.ensemble.ranges import Box, GivenRange, Ranges, checked_ranges, points_in
from jaxdelay.ensemble.statistics import compile_statistics, with_any_step
from jaxdelay.ensemble.varying import with_varied
from jaxdelay.errors import JaxdelayError, JaxdelayWarning, require_known, warn, whole
from jaxdelay.files import PathLike
from jaxdelay.jobs.sweep import sweep
from jaxdelay.language.public import Model
from jaxdelay.options import Options
from jaxdelay.run import probes
from jaxdelay.run.machine import free_memory
from jaxdelay.run.resolve import Run, resolve

_MAX_POINTS = 10**7
_COPIES = 4  # of the table of points that are alive at once, at most
_NOISE_SHARE = 0.1  # of the variance over the ranges, above which noise gets a warning

# A spread that is small beside the states is tested for being rounding. Some points are
# moved by a sliver of each range, which gives fresh rounding errors and changes nothing
# else. If that moves the values by much of their spread, they show only rounding.
_SMALL_SPREAD = 1e-6
_TRIAL_POINTS = 32
_SLIVER = 1e-7
_ROUNDING_SHARE = 0.3


class _Method(NamedTuple):
    estimate: Callable[[Box, int, int, Evaluate], Indices]
    default_points: int
    fewest_points: Callable[[int], int]  # from the number of parameters
    rows_per_point: Callable[[int], int]


_METHODS = {
    "sobol": _Method(estimators.sobol, 512, lambda k: 2, lambda k: k + 2),
    "morris": _Method(estimators.morris, 64, lambda k: 2, lambda k: k + 1),
    "prcc": _Method(estimators.prcc, 512, lambda k: k + 4, lambda k: 1),
}


def global_sensitivity(
    model: Model | str,
    ranges: Mapping[str, GivenRange],
    of: str | None = None,
    *,
    method: str = "sobol",
    points: int | None = None,
    store: PathLike | None = None,
    cluster: object = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """How much each parameter matters to a statistic, over uniform ranges.

    Args:
        model: A model, a built-in name or a path.
        ranges: (low, high) or (low, high, "log"), by parameter, or by state for its
            start.
        of: Any statistic but a curve; by default the mean of the infected states' sum.
        method: "sobol", "morris" or "prcc" (partial rank correlation on a Latin
            hypercube).
        points: Sobol's base sample (512, a power of two), Morris's trajectories (64),
            or the hypercube's points (512). With k parameters, the first two run k + 2
            and k + 1 times as many.
        store, cluster, progress, **options: As for `sweep`.

    Returns:
        Over `parameter`: `first_order` and `total_order`; or `mu_star`, `mu` and
        `sigma`; or `prcc` and `p_value`. The main indices have 95% intervals in
        NAME_low and NAME_high.

    >>> ranges = {"beta1": (8, 16), "tau1": (0.5, 2)}
    >>> result = jd.global_sensitivity(
    ...     "svir", ranges, method="prcc", points=64, paths=16, t_end=10
    ... )
    >>> bool(result["prcc"].sel(parameter="beta1") > 0.9)
    True
    """
    options = with_any_step(model, options, [of])
    run = resolve(model, options)
    given = checked_ranges(ranges)
    box = dict(zip(with_varied(run.model, given).names, given.values(), strict=True))
    require_known("method", [method], _METHODS)
    text = statistic_text(run.model, of)
    if text.lstrip().startswith("curve"):
        raise JaxdelayError(
            "global sensitivity needs one number for each point: "
            "use mean or final, not curve"
        )
    _, (statistic,) = compile_statistics(run.model, {"of": text})
    if statistic.axes:
        raise JaxdelayError(
            f"global sensitivity needs one number for each point, and {text} has one "
            f"for each {statistic.axes[0].name}. Pick a label, or take a sum"
        )
    points = _checked_points(_METHODS[method], points, len(box))
    study = _Study(model, run, box, text, options, cluster)

    def evaluate(table: np.ndarray) -> np.ndarray:
        values, errors = study.measure(table, options, store, progress)
        study.require_finite(table, values)
        study.require_variation(table, values)
        if np.mean(errors**2) > _NOISE_SHARE * values.var():
            warn(
                f"the Monte Carlo error of {text} is not small beside its spread over "
                "the ranges; use more paths"
            )
        return values

    indices = _METHODS[method].estimate(study.ends, points, run.seed, evaluate)
    variables = {
        name: ("parameter", np.asarray(values, float))
        for name, values in indices.items()
    }
    attrs = run.attrs(
        "global_sensitivity",
        of=text,
        method=method,
        points=points,
        ranges={name: each.as_given for name, each in box.items()},
        engine=study.engine,
    )
    return xr.Dataset(variables, {"parameter": list(box)}, attrs)


def _checked_points(method: _Method, points: int | None, parameters: int) -> int:
    """The number of points, if it is enough and its table fits in memory."""
    points = method.default_points if points is None else points
    points = whole("points", points, method.fewest_points(parameters), _MAX_POINTS)
    rows = points * method.rows_per_point(parameters)
    needed = _COPIES * rows * parameters * np.dtype(float).itemsize
    if needed > free_memory():
        raise JaxdelayError(
            f"{points:,} points make a table of {rows:,} rows, which needs "
            f"{needed / 1e9:,.1f} GB, more than is free. Use fewer points or parameters"
        )
    return points


@dataclass
class _Study:
    """One statistic of a model, over a box of parameters."""

    model: Model | str
    run: Run
    box: Ranges
    text: str
    options: Options
    cluster: object
    engine: str | None = None  # the one that ran the first sweep

    @property
    def ends(self) -> Box:
        """Tables of points are on the same scales as these."""
        return {name: each.ends for name, each in self.box.items()}

    def measure(
        self,
        table: np.ndarray,
        options: Options,
        store: PathLike | None = None,
        progress: bool | None = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The statistic at each row of `table`, and its standard error."""
        result = sweep(
            self.model,
            points_in(self.box, table),
            {"value_": self.text},
            store=store,
            cluster=self.cluster,
            progress=progress,
            **options,
        )
        self.engine = self.engine or result.attrs.get("engine")
        return result["value_"].values, result["value__se"].values

    def require_finite(self, table: np.ndarray, values: np.ndarray) -> None:
        if np.isfinite(values).all():
            return
        row = points_in(self.box, table).iloc[np.argmin(np.isfinite(values))].items()
        place = ", ".join(f"{name} = {value:g}" for name, value in row)
        raise JaxdelayError(
            f"{self.text} is not finite at {place}. "
            "Narrow the ranges, or use a smaller dt"
        )

    def require_variation(self, table: np.ndarray, values: np.ndarray) -> None:
        constant = (
            f"{self.text} is constant: it is {values[0]:g} over all of these ranges"
        )
        if np.ptp(values) == 0:
            raise JaxdelayError(f"{constant}, so it has no indices")
        if self._has_small_spread(values) and self._is_rounding(table, values):
            single = self.run.precision == "float32"
            raise JaxdelayError(
                f"{constant}, but for rounding errors of {np.ptp(values):.1g}, so it "
                f"has no indices{'. Try precision float64' if single else ''}"
            )

    def _has_small_spread(self, values: np.ndarray) -> bool:
        """Whether one rounding error at each step could add up to the spread.

        The states count towards the size, since a statistic may be their difference.
        """
        model = self.run.model
        level = probes.typical_level(model.equations, model.parameters)
        size = max(1.0, np.abs(values).max(), level)
        rounding = self.run.steps * float(np.finfo(self.run.precision).eps)
        return bool(np.ptp(values) <= size * max(rounding, _SMALL_SPREAD))

    def _is_rounding(self, table: np.ndarray, values: np.ndarray) -> bool:
        """Whether the values change much when their points barely do."""
        evenly = np.linspace(0, len(values) - 1, _TRIAL_POINTS).astype(int)
        rows = np.unique([*evenly, values.argmin(), values.argmax()])
        low, high = np.array(list(self.ends.values())).T
        inwards = np.where(table[rows] < (low + high) / 2, 1, -1)
        moved = table[rows] + _SLIVER * (high - low) * inwards
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxdelayWarning)  # the sweep has given them
            again, _ = self.measure(moved, {**self.options, "precision": "float64"})
        spread = np.ptp(values)
        change = np.std((again - values[rows]) / spread)
        variation = np.std((values[rows] - values[0]) / spread)
        return bool(change > _ROUNDING_SHARE * variation)
