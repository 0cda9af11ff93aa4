"""Global sensitivity over ranges of parameters, from one batched sweep."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from jaxdelay.core.model import Model
from jaxdelay.derivatives.local import statistic_text
from jaxdelay.ensemble.designs import checked_ranges, sample
from jaxdelay.ensemble.sweep import sweep
from jaxdelay.errors import JaxdelayError, require_known, warn, whole
from jaxdelay.files import PathLike
from jaxdelay.options import Options
from jaxdelay.run.resolve import resolve

Ranges = dict[str, tuple[float, float]]
Evaluate = Callable[[np.ndarray], np.ndarray]
Indices = dict[str, np.ndarray]


def global_sensitivity(
    model: Model | str,
    ranges: Mapping[str, tuple[float, float]],
    of: str | None = None,
    *,
    method: str = "sobol",
    points: int | None = None,
    store: PathLike | None = None,
    cluster: Any = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """How much each parameter matters to a statistic, over uniform ranges.

    Args:
        model: A model, a built-in name or a path.
        ranges: (low, high) by parameter.
        of: Any statistic but a curve; by default the mean of the infected states' sum.
        method: "sobol", "morris" or "prcc" (partial rank correlation on a Latin hypercube).
        points: Sobol's base sample (512, a power of two), Morris's trajectories (64), or the hypercube's
            points (512). With k parameters, the first two run k + 2 and k + 1 times as many.
        store, cluster, progress, **options: As for `sweep`.

    Returns:
        Over `parameter`: `first_order` and `total_order`; or `mu_star`, `mu` and `sigma`; or `prcc` and
        `p_value`. The main indices have 95% intervals in NAME_low and NAME_high.

    >>> ranges = {"beta1": (8, 16), "tau1": (0.5, 2)}
    >>> result = jd.global_sensitivity("svir", ranges, method="prcc", points=64, paths=16, t_end=10)
    >>> bool(result["prcc"].sel(parameter="beta1") > 0.9)
    True
    """
    run, box = resolve(model, options), checked_ranges(ranges)
    require_known("parameter", box, run.model.parameters)
    require_known("method", [method], _METHODS)
    text, (function, default) = statistic_text(run.model, of), _METHODS[method]
    if text.lstrip().startswith("curve"):
        raise JaxdelayError(
            "global sensitivity needs one number for each point: use mean or final, not curve"
        )
    points = whole(
        "points",
        default if points is None else points,
        len(box) + 4 if method == "prcc" else 2,
        10**7,
    )

    def evaluate(table: np.ndarray) -> np.ndarray:
        vary = pd.DataFrame(table, columns=list(box))
        result = sweep(
            model,
            vary,
            {"value_": text},
            store=store,
            cluster=cluster,
            progress=progress,
            **options,
        )
        values = result["value_"].values
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            place = ", ".join(
                f"{name} = {value:g}"
                for name, value in zip(box, table[bad], strict=True)
            )
            raise JaxdelayError(
                f"{text} is not finite at {place}. Narrow the ranges, or use a smaller dt"
            )
        if np.ptp(values) == 0:
            raise JaxdelayError(
                f"{text} is {values[0]:g} over all of these ranges, so it has no indices"
            )
        if np.mean(result["value__se"].values ** 2) > 0.1 * values.var():
            warn(
                f"the Monte Carlo error of {text} is not small beside its spread over the ranges; use more paths"
            )
        return values

    indices = function(box, points, run.seed, evaluate)
    attrs = run.attrs(
        "global_sensitivity", of=text, method=method, points=points, ranges=box
    )
    return xr.Dataset(
        {k: ("parameter", np.asarray(v, float)) for k, v in indices.items()},
        {"parameter": list(box)},
        attrs,
    )


def _problem(box: Ranges) -> dict[str, Any]:
    return {
        "num_vars": len(box),
        "names": list(box),
        "bounds": [list(pair) for pair in box.values()],
    }


def _with_interval(name: str, value: np.ndarray, half: np.ndarray) -> Indices:
    return {name: value, f"{name}_low": value - half, f"{name}_high": value + half}


def _sobol(box: Ranges, points: int, seed: int, evaluate: Evaluate) -> Indices:
    from SALib.analyze.sobol import analyze
    from SALib.sample import sobol

    if points & (points - 1):
        raise JaxdelayError(
            f"Sobol indices need a power of two of points, such as {1 << points.bit_length()}"
        )
    # SALib reads a seed of 0 as none.
    values = evaluate(
        sobol.sample(_problem(box), points, calc_second_order=False, seed=seed + 1)
    )
    result = analyze(
        _problem(box), values, calc_second_order=False, num_resamples=500, seed=seed + 1
    )
    first = _with_interval("first_order", result["S1"], result["S1_conf"])
    return first | _with_interval("total_order", result["ST"], result["ST_conf"])


def _morris(box: Ranges, points: int, seed: int, evaluate: Evaluate) -> Indices:
    from SALib.analyze.morris import analyze
    from SALib.sample import morris

    table = morris.sample(_problem(box), points, seed=seed + 1)
    result = analyze(
        _problem(box), table, evaluate(table), num_resamples=500, seed=seed + 1
    )
    main = _with_interval(
        "mu_star", np.asarray(result["mu_star"]), result["mu_star_conf"]
    )
    return main | {"mu": result["mu"], "sigma": result["sigma"]}


def _prcc(box: Ranges, points: int, seed: int, evaluate: Evaluate) -> Indices:
    """The correlation of the ranks, once the other parameters' ranks are regressed out of both."""
    from scipy import stats

    table = sample(box, points, "lhs", seed).to_numpy()
    ranks, outcome = stats.rankdata(table, axis=0), stats.rankdata(evaluate(table))
    prcc = np.zeros(len(box))
    for index in range(len(box)):
        others = np.column_stack([np.ones(points), np.delete(ranks, index, 1)])
        pair = np.column_stack([ranks[:, index], outcome])
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        prcc[index] = (
            np.corrcoef(left.T)[0, 1] if left[:, 1].std() > 1e-9 * points else 0
        )
    # Fisher's z, with the variance 1.06/(n - 3) of a rank correlation, less one for each covariate.
    z, se = (
        np.arctanh(np.clip(prcc, -1 + 1e-15, 1 - 1e-15)),
        np.sqrt(1.06 / (points - len(box) - 2)),
    )
    interval = {"prcc_low": np.tanh(z - 1.96 * se), "prcc_high": np.tanh(z + 1.96 * se)}
    return {"prcc": prcc, **interval, "p_value": 2 * stats.norm.sf(np.abs(z) / se)}


_METHODS = {"sobol": (_sobol, 512), "morris": (_morris, 64), "prcc": (_prcc, 512)}
