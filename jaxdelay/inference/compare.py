"""Comparing fits to the same data."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.fitting.afterwards import setting_of
from jaxdelay.fitting.laws import LAWS
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST, EXACT
from jaxdelay.fitting.problem import TRANSITION
from jaxdelay.fitting.result import Fit
from jaxdelay.fitting.transitions import TransitionLikelihood
from jaxdelay.language.calls import as_call

_SIGNS = {AT_MOST: "<=", EXACT: "=", ABOVE: ">"}
_STANDARD_ERRORS = 2  # by which a difference must stand out of the filters' noise


class _Scored(NamedTuple):
    """The values of a column that count in a likelihood."""

    column: str
    times: list[float]
    values: list[tuple[float, int]]  # each with the side of its limit
    is_discrete: bool


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits to the same data by AIC, the best first.

    Returns:
        A row for each name, with `parameters`, `log_likelihood`, `log_likelihood_se`,
        `aic`, `delta_aic` above the best, `delta_aic_se`, the Akaike `weight`, and
        `converged`. The standard errors are those of Monte Carlo.

    >>> data = pd.DataFrame({"cases": [180, 150, 130]}, index=[1.0, 2.0, 3.0])
    >>> quiet = {"params": {"sigma1": 0, "sigma2": 0, "sigma3": 0, "c": 150}}
    >>> flat = jd.fit("svir", data, {"cases": "poisson(c)"}, ["c"], **quiet)
    >>> falling = jd.fit("svir", data, {"cases": "poisson(c*0.85^t)"}, ["c"], **quiet)
    >>> jd.compare({"flat": flat, "falling": falling}).index[0]
    'falling'
    """
    is_dict = isinstance(fits, Mapping) and len(fits) > 0
    if not is_dict or not all(isinstance(each, Fit) for each in fits.values()):
        raise JaxdelayError(
            'compare takes the results of fit by name, as in {"with delay": fit, ...}'
        )
    first, *others = fits
    for other in others:
        if reason := _why_not(fits[first], fits[other]):
            raise JaxdelayError(f"'{first}' and '{other}' cannot be compared: {reason}")
    columns = ["log_likelihood", "log_likelihood_se", "aic"]
    table = pd.DataFrame(
        {"parameters": [len(fit.estimates) for fit in fits.values()]}
        | {name: [getattr(fit, name) for fit in fits.values()] for name in columns},
        pd.Index(list(fits), name="model"),
    ).sort_values("aic", kind="stable")
    errors = table["log_likelihood_se"].to_numpy()
    table["delta_aic"] = table["aic"] - table["aic"].iloc[0]
    table["delta_aic_se"] = [0, *(2 * np.hypot(errors[1:], errors[0]))]
    odds = np.exp(-table["delta_aic"] / 2)
    table["weight"] = odds / odds.sum()
    table["converged"] = [fits[name].converged for name in table.index]
    _warn_of_doubts(table)
    return table


def _why_not(a: Fit, b: Fit) -> str | None:
    if (a.method == TRANSITION) != (b.method == TRANSITION):
        return (
            "one takes the data as exact, and conditions on their first row, and the "
            "other gives them a law. Observe them alike in both"
        )
    ours, theirs = _scored(a), _scored(b)
    if len(ours) != len(theirs):
        return f"they fit different data, of {len(ours)} and {len(theirs)} columns"
    for one, other in zip(ours, theirs, strict=True):
        if one.is_discrete != other.is_discrete:
            return (
                f"the likelihood of {one.column} is a probability in one and a density "
                "in the other. For counts, use rounded_normal in place of normal"
            )
        if one.values != other.values:
            return f"they fit different data. {_difference(one, other)}"
    if a.method == TRANSITION and _drivers(a) != _drivers(b):
        return (
            f"noise drives {_drivers(a)} of the observed states in one and "
            f"{_drivers(b)} in the other, so their likelihoods are of different kinds. "
            'Give the data a small error in both, as in "normal(I, 0.01)"'
        )
    return None


def _scored(fit: Fit) -> list[_Scored]:
    """In an order that depends on neither the columns' names nor the clock."""
    observe, found = json.loads(fit.attrs["observe"]), []
    for column, each in fit.predictions.items():
        family = column.partition("[")[0]
        alike = [
            text for key, text in observe.items() if key.partition("[")[0] == family
        ]
        call = as_call(observe.get(column, alike[0]))
        sides = each.get("sides", [0] * len(each["time"]))
        rows = zip(each["time"], each["observed"], sides, strict=True)
        present = [row for row in rows if not np.isnan(row[1])]
        found.append(
            _Scored(
                column,
                [time for time, _, _ in present],
                [(value, int(side)) for _, value, side in present],
                call is not None and LAWS[call.name].is_discrete,
            )
        )
    return sorted(found, key=lambda scored: scored.values)


def _difference(one: _Scored, other: _Scored) -> str:
    if len(one.values) != len(other.values):
        return (
            f"One scores {len(one.values):,} values of {one.column}, from time "
            f"{min(one.times, default=0):g}, and the other {len(other.values):,} of "
            f"{other.column}, from {min(other.times, default=0):g}. Give both the same "
            "rows, t0 and history"
        )
    pairs = zip(one.times, one.values, other.values, strict=True)
    time, ours, theirs = next(pair for pair in pairs if pair[1] != pair[2])
    first, second = (f"{_SIGNS[side]} {value:.10g}" for value, side in (ours, theirs))
    return (
        f"At time {time:g}, one has {one.column} {first} and the other "
        f"{other.column} {second}"
    )


def _drivers(fit: Fit) -> int:
    """How many observed states take their variance from the model."""
    if "drivers" in fit.attrs:
        return len(json.loads(fit.attrs["drivers"]))
    if len(fit.predictions) == 1:
        return 1
    kernel = setting_of(fit).problem_again().kernel
    assert isinstance(kernel, TransitionLikelihood)
    return kernel.drivers


def _warn_of_doubts(table: pd.DataFrame) -> None:
    for name in table.index[~table["converged"]]:
        warn(f"the fit '{name}' has not converged, so its AIC may be too high")
    is_close = table["delta_aic"] < _STANDARD_ERRORS * table["delta_aic_se"]
    for name in table.index[is_close]:
        warn(
            f"the AIC of '{name}' is within Monte Carlo error of that of "
            f"'{table.index[0]}', so their order may change with the seed"
        )
