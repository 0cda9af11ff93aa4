"""All that a fit or a posterior was given, and the same again from its record."""

import contextlib
import hashlib
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdelay.data.limits import SIGNS
from jaxdelay.errors import JaxdelayError, JaxdelayWarning
from jaxdelay.files import PathLike
from jaxdelay.fitting import frames
from jaxdelay.fitting.building import build_problem
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.space import Bounds, Support
from jaxdelay.fitting.transitions import TransitionLikelihood
from jaxdelay.language.load import recorded_model
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.run.resolve import Attrs, as_definition
from jaxdelay.stores.identity import facts_of_run
from jaxdelay.stores.journal import open_journal
from jaxdelay.workers.crew import Crew, assembled

_OF_OTHER_JOBS = ("paths", "save_every", "burn_in")
_RUN_OPTIONS = ("dt", "scheme", "theta", "max_delay", "seed", "precision", "demography")


@dataclass(frozen=True, eq=False)
class Setting:
    model: Definition
    data: pd.DataFrame
    observe: Mapping[str, str]
    free: Sequence[str]
    bounds: Bounds | None
    t0: float | None
    options: Mapping[str, Any]

    def problem(self, following: bool = False) -> Problem:
        """To follow the states, the filter runs whatever the observations."""
        given = self.model, self.data, self.observe, self.free, self.bounds, self.t0
        return build_problem(*given, self.options, following)

    def problem_again(self, following: bool = False) -> Problem:
        """Without the warnings that the first one gave."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxdelayWarning)
            return self.problem(following)

    def kept(self, problem: Problem) -> "Setting":
        """A copy that a caller's later changes cannot reach, of the columns in use."""
        names = [each.column for each in problem.observed.observations]
        names += [f"{name}{sign}" for name in names for sign in SIGNS]
        names += [*problem.observed.covariates, *problem.history_columns.values()]
        labels = dict.fromkeys(frames.find_column(self.data, name) for name in names)
        data = self.data[[label for label in labels if label is not None]]
        options = {
            name: dict(value) if isinstance(value, Mapping) else value
            for name, value in self.options.items()
        }
        return replace(
            self,
            data=data.sort_index().copy(),
            observe=dict(self.observe),
            free=[axis.name for axis in problem.axes],
            bounds={axis.name: axis.support for axis in problem.axes},
            t0=problem.t0,
            options=options,
        )

    def attrs(self, job: str, problem: Problem, **more: object) -> Attrs:
        """The record of a kept setting."""
        bounds = {
            axis.name: [b if math.isfinite(b) else None for b in (axis.low, axis.high)]
            for axis in problem.axes
        }
        kernel = problem.kernel
        attrs = problem.run.attrs(
            job,
            observe=dict(self.observe),
            bounds=bounds,
            t0=problem.t0,
            engine=problem.run.engine,
            data=_recorded_data(self.data),
            calendar=self.data.attrs.get("calendar"),
            history_columns=dict(problem.history_columns) or None,
            drivers=(
                sorted(kernel.observed[: kernel.drivers])
                if isinstance(kernel, TransitionLikelihood)
                else None
            ),
            **more,
        )
        return {k: v for k, v in attrs.items() if k not in _OF_OTHER_JOBS}


@contextlib.contextmanager
def crew_for(
    problem: Problem,
    attrs: Attrs,
    store: PathLike | None,
    cluster: object,
    **more_facts: object,
) -> Iterator[Crew]:
    """With a store, it is bound to the job that `attrs` record."""
    with contextlib.ExitStack() as stack:
        journal = None
        if store is not None:
            digest = hashlib.sha256(attrs["data"].encode()).hexdigest()[:16]
            told = attrs | {"data": f"(hash {digest})"} | more_facts
            facts = facts_of_run(problem.run, told)
            journal = stack.enter_context(open_journal(store, attrs["job"], facts))
        yield stack.enter_context(assembled(problem.run.engine, cluster, journal))


def recorded_setting(
    attrs: Attrs,
    starts: Mapping[str, float],
    model: Model | str | None = None,
    predictions: Mapping[str, Mapping[str, Any]] | None = None,
) -> Setting:
    """From the attributes of a fit or a posterior, given a value for each free name.

    A fit of format 1 has no data but the rows in its `predictions`.
    """
    job = attrs["job"]
    if model is None and not attrs["model_source"]:
        raise JaxdelayError(
            f"this {job} does not hold its model, which was built from Python "
            "functions. Give that to forecast as model=..., or for states and "
            "thresholds fit again, with params at these estimates"
        )
    definition = recorded_model(attrs) if model is None else as_definition(model)
    history = json.loads(attrs["history"]) | json.loads(
        attrs.get("history_columns", "{}")
    )
    initial = json.loads(attrs["initial"])
    if None in (*history.values(), *initial.values()):
        raise JaxdelayError(
            f"this {job} does not hold its history, which came from a function or from "
            "data. Fit again with the same data, with params at these estimates"
        )
    params = json.loads(attrs["params"])
    options = {name: attrs[name] for name in _RUN_OPTIONS if name in attrs}
    options |= {
        "params": {k: v for k, v in params.items() if not k.endswith("(0)")},
        "history": history,
        "initial": initial,
    }
    bounds = {
        name: Support(
            -math.inf if low is None else low,
            math.inf if high is None else high,
            starts[name],
        )
        for name, (low, high) in json.loads(attrs["bounds"]).items()
    }
    data = data_of(attrs) if "data" in attrs else _scored_rows(predictions or {})
    observe, t0 = json.loads(attrs["observe"]), float(attrs["t0"])
    return Setting(definition, data, observe, list(bounds), bounds, t0, options)


def _recorded_data(data: pd.DataFrame) -> dict[str, object]:
    def listed(values: pd.Series) -> list[float | None]:
        numbers = values.to_numpy(float, na_value=np.nan).tolist()
        return [None if math.isnan(number) else number for number in numbers]

    columns = {str(name): listed(values) for name, values in data.items()}
    return {"time": frames.times_of(data).tolist(), "columns": columns}


def data_of(attrs: Attrs) -> pd.DataFrame:
    recorded = json.loads(attrs["data"])
    times = pd.Index(recorded["time"], float, name="time")
    data = pd.DataFrame(recorded["columns"], times, dtype=float)
    if "calendar" in attrs:
        data.attrs["calendar"] = json.loads(attrs["calendar"])
    return data


def _scored_rows(predictions: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    columns = {
        name: pd.Series(each["observed"], each["time"], float)
        for name, each in predictions.items()
    }
    return pd.DataFrame(columns).sort_index().rename_axis("time")
