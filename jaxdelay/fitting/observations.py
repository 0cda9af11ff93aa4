"""Data and what they observe, checked and placed on the step grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdelay.core.delays import Function
from jaxdelay.core.model import Model
from jaxdelay.ensemble.statistics import split_call
from jaxdelay.errors import JaxdelayError, finite, require_known, unknown
from jaxdelay.fitting.laws import LAWS
from jaxdelay.language.build import Vocabulary
from jaxdelay.language.scope import quoting

PREVIOUS = "previous row "  # with an index: the name under which change(...) reads the last row's value


class Observation(NamedTuple):
    column: str
    law: str | None  # None for a state observed exactly
    arguments: tuple[Function, ...]  # of (t, x, past, p)
    state: str | None = None


class Rows(NamedTuple):
    times: np.ndarray  # on the data's clock
    steps: np.ndarray  # from the model's start
    values: np.ndarray  # (row, observation), NaN where missing
    shift: float  # the furthest that a row moved to reach the grid


def checked_frame(data: Any) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise JaxdelayError(
            "data must be a DataFrame indexed by model time, as jd.read_data returns"
        )
    if (
        not pd.api.types.is_numeric_dtype(data.index)
        or data.empty
        or not np.isfinite(data.index.to_numpy(float)).all()
    ):
        raise JaxdelayError(
            "data needs rows, and an index of finite model times; jd.read_data converts dates"
        )
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        for name in (
            c
            for c in data.columns
            if str(c).lower() in ("time", "t", "day", "date", "week", "year")
        ):
            raise JaxdelayError(
                f"data is indexed by row number, not by time. Use data.set_index('{name}')"
            )
    for time in data.index[data.index.duplicated()][:1]:
        raise JaxdelayError(f"the time {time:g} repeats in the data")
    return data.sort_index()


def column(data: pd.DataFrame, name: str) -> np.ndarray:
    """The column of this name, in any letter case."""
    matches = [c for c in data.columns if c == name] or [
        c for c in data.columns if str(c).lower() == str(name).lower()
    ]
    if len(matches) != 1:
        raise unknown("data column", name, map(str, data.columns))
    try:
        values = data[matches[0]].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise JaxdelayError(f"the data column {name} is not numeric") from None
    if np.isinf(values).any() or np.isnan(values).all():
        raise JaxdelayError(
            f"the data column {name} has {'an infinite value' if np.isinf(values).any() else 'no values'}"
        )
    return values


def start_time(times: np.ndarray, t0: Any) -> float:
    if t0 is not None:
        return finite("t0", t0)
    span = times[-1] - times[0]
    if times[0] > (max(3 * span, 20 * np.median(np.diff(times))) if span else 1000):
        raise JaxdelayError(
            f"the data begin at {times[0]:g}, long after the model's start at 0. Give t0 (--t0), the time on "
            f"the data's clock at which the model starts, such as t0={times[0]:g}"
        )
    return 0.0


@dataclass(frozen=True)
class DataHistory:
    """Linear between the rows, and constant outside them."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, t: Any, p: Any) -> Any:
        return jnp.interp(t, jnp.array(self.times), jnp.array(self.values))


def history_from(data: pd.DataFrame, name: str, t0: float) -> DataHistory:
    values, times = column(data, name), data.index.to_numpy(float) - t0
    keep = ~np.isnan(values) & (times <= 1e-9)
    if not keep.any():
        raise JaxdelayError(
            f"a history from the column {name} needs rows up to t0 = {t0:g}; give a later t0"
        )
    return DataHistory(tuple(times[keep].tolist()), tuple(values[keep].tolist()))


def compile_observations(
    model: Model, observe: Any
) -> tuple[Model, tuple[Observation, ...], tuple[Function, ...]]:
    """The model with any further past values, the observations, and the expressions under change(...)."""
    if (
        not isinstance(observe, Mapping)
        or not observe
        or not all(isinstance(v, str) for v in observe.values())
    ):
        raise JaxdelayError(
            'observe must be a dict from data column to text, such as {"cases": "poisson(I)"}'
        )
    vocabulary, observations, changes = Vocabulary(model), [], list[Function]()
    graph = vocabulary.scope.graph

    def change(node: int) -> int:
        if any(
            graph.nodes[i].op == "read" and graph.nodes[i].value.startswith(PREVIOUS)
            for i in graph.under([node])
        ):
            raise JaxdelayError("change(...) cannot hold another change(...)")
        changes.append(vocabulary.compile(node))
        return graph.add("-", node, graph.leaf("read", f"{PREVIOUS}{len(changes) - 1}"))

    for name, text in observe.items():
        with quoting(name, text):
            if text.strip().isidentifier():
                require_known("state", [text.strip()], model.states)
                observations.append(Observation(name, None, (), text.strip()))
                continue
            law, inside = split_call(text, "an observation law", LAWS)
            arguments = vocabulary.along_paths(inside, {"change": change})
            if len(arguments) != len(LAWS[law].arguments):
                raise JaxdelayError(
                    f"the form is {law}({', '.join(LAWS[law].arguments)})"
                )
            observations.append(Observation(name, law, tuple(arguments)))
    return vocabulary.model, tuple(observations), tuple(changes)


def place_rows(
    data: pd.DataFrame,
    observations: tuple[Observation, ...],
    t0: float,
    dt: float,
    after: float,
) -> Rows:
    """The rows from the time `after` on, each at its nearest step."""
    times = data.index.to_numpy(float)
    keep = times >= after - 1e-9 * dt
    values = np.column_stack([column(data, one.column) for one in observations])[keep]
    times = times[keep]
    if np.isnan(values).all():
        raise JaxdelayError(f"there are no data after the model's start, t0 = {t0:g}")
    for one, own in zip(observations, values.T, strict=True):
        for bad in (
            np.flatnonzero(~np.isnan(own) & ~LAWS[one.law].accepts(own))[:1]
            if one.law
            else ()
        ):
            raise JaxdelayError(
                f"{one.column} is {own[bad]:.10g} at time {times[bad]:g}, "
                f"but {one.law} needs {LAWS[one.law or ''].needs}. "
                "Correct it, mark it missing, or use normal(...)"
            )
    steps = np.round((times - t0) / dt)
    shift = float(np.abs(steps * dt + t0 - times).max())
    return Rows(
        times, steps.astype(np.int64), values, shift if shift > 1e-7 * dt else 0.0
    )
