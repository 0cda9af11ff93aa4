"""The result of `simulate` as pictures take it: by scenario, without diverged paths."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxdelay.core.dimensions import Key, subscripted
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.ensemble.varying import with_varied
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.details import run_line
from jaxdelay.jobs.simulate import kept, sample_paths, scenarios_of
from jaxdelay.language.load import load_model
from jaxdelay.language.overrides import override
from jaxdelay.language.public import Model, definition_of
from jaxdelay.language.vocabulary import Vocabulary
from jaxdelay.model.definition import FLAGS, Definition
from jaxdelay.model.demography import with_demography
from jaxdelay.model.document import Entry
from jaxdelay.model.starts import AT_ZERO
from jaxdelay.plots import groups
from jaxdelay.plots.canvas import Attributes, require_job
from jaxdelay.plots.labels import Labels
from jaxdelay.run.resolve import resolve

MOST_SCENARIOS = 12  # more could not be told apart

# The options of a run that its noise-free solution shares.
_SHARED_OPTIONS = ("t_end", "dt", "scheme", "theta", "max_delay", "save_every")


class Scenario(NamedTuple):
    """The paths at one value of each varied parameter."""

    run: xr.Dataset
    settings: dict[str, float]  # those in which it differs from the others

    def values(self, text: str) -> xr.DataArray:
        """Of a state, or of an element such as I[adult]."""
        return groups.chosen(self.run, text, _saved(self.run))

    def total(self, text: str) -> xr.DataArray:
        values = self.values(text)
        return values.sum(groups.group_dims(values), skipna=False)

    def label(self, labels: Labels) -> str:
        return "; ".join(labels.setting(*each) for each in self.settings.items())

    def definition(self, model: Model | None) -> Definition | None:
        """The model that made these paths, if it is known."""
        definition = definition_behind(self.run.attrs, model)
        varied = json.loads(self.run.attrs.get("varied", "[]"))
        if definition is None or not set(varied) <= set(self.run.coords):
            return None
        values = {name: float(self.run[name]) for name in varied}
        return with_varied(definition, varied).model.with_parameters(values)

    def noise_free(self, model: Model | None) -> "Scenario | None":
        """The same run with the diffusion left out, if there is such a run."""
        run, definition = self.run, self.definition(model)
        if definition is None or not definition.is_random:
            return None
        if any(event.is_random for event in definition.equations.events):
            return None
        if not set(_saved(run)) <= set(Vocabulary(definition).quantities):
            return None  # the caller has added to the result
        definition = with_demography(definition, CONTINUOUS)
        equations = replace(definition.equations, diffusion=None)
        options = {name: run.attrs.get(name) for name in _SHARED_OPTIONS}
        quiet = resolve(
            replace(definition, equations=equations),
            options | {"paths": 1},
            without=["burn_in"],
        )
        quiet, curves = kept(quiet, _saved(run))
        quiet = replace(quiet, model=quiet.model.at_medians())
        solution = sample_paths(quiet, None, False, curves).isel(path=0)
        time = run["time"].values
        return self.like_its_run(solution.sel(time=slice(time[0], time[-1])))

    def like_its_run(self, whole: xr.Dataset) -> "Scenario":
        """The run may be a slice, such as one age group. This is that of `whole`."""
        dims = [dim for dim in whole.dims if dim != "time" and dim in self.run.coords]
        return self._replace(run=whole.sel({dim: self.run[dim].values for dim in dims}))


class Ensemble:
    def __init__(self, run: xr.Dataset) -> None:
        require_job(run, ["simulate"])
        if "path" not in run.dims:
            run = run.expand_dims("path")
        if "time" not in run.dims:  # a slice at one time
            flags = run[[flag for flag in FLAGS if flag in run]].drop_vars("time")
            run = run[_saved(run)].expand_dims("time").assign(flags.data_vars)
        run = run.transpose("path", "time", ...)
        self.time = run["time"].values
        self.detail = run_line({**run.attrs, "paths": run.sizes["path"]})
        self.scenarios, self.left_out = _without_diverged(_scenarios(run))

    @property
    def first(self) -> Scenario:
        return self.scenarios[0]

    @property
    def is_overlaid(self) -> bool:
        return bool(self.first.settings)

    def chosen(self, states: Sequence[str] | None) -> list[str]:
        run = self.first.run
        if states is None:
            saved = _saved(run)  # regimes and running totals have a role
            return [name for name in saved if "role" not in run[name].attrs] or saved
        texts = [states] if isinstance(states, str) else list(states)
        if not texts:
            raise JaxdelayError("name at least one state to draw")
        for text in texts:
            self.first.values(text)  # which refuses an unknown one
        return texts

    def elements(self, texts: list[str]) -> list[str]:
        """With an array of a few groups as each of its elements."""
        found = []
        for text in texts:
            values = self.first.values(text)
            labels = [values[dim].values for dim in groups.group_dims(values)]
            elements = [subscripted(text, each) for each in itertools.product(*labels)]
            found += elements if len(elements) <= groups.MOST_LINES else [text]
        return found

    def require_times(self) -> None:
        if len(self.time) == 1:
            raise JaxdelayError(
                "this picture needs more than one time. For one, draw the kind density"
            )

    def label_of_total(self, text: str, labels: Labels) -> str:
        is_array = bool(groups.group_dims(self.first.values(text)))
        return labels.total(Key.of(text).name) if is_array else labels.of(text)

    def late(self, burn_in: float | None) -> tuple[list[Scenario], str]:
        """The scenarios after `burn_in` or half the run, and the heading's detail."""
        if len(self.time) == 1:
            return self.scenarios, self.detail
        last = self.time[-1]
        burn_in = last / 2 if burn_in is None else burn_in
        if not burn_in < last:
            raise JaxdelayError(
                f"burn_in ({burn_in:g}) must be less than the last time ({last:g})"
            )
        is_late = self.time > burn_in
        late = [s._replace(run=s.run.isel(time=is_late)) for s in self.scenarios]
        return late, f"t > {burn_in:g}; {self.detail}"


def require_few_scenarios(count: int) -> None:
    if count > MOST_SCENARIOS:
        raise JaxdelayError(
            f"a picture takes up to {MOST_SCENARIOS} scenarios. Choose "
            "among them with .sel, or save with --out and use: jaxdelay plot --at"
        )


def _scenarios(run: xr.Dataset) -> list[Scenario]:
    found = list(itertools.islice(scenarios_of(run), MOST_SCENARIOS + 1))
    require_few_scenarios(len(found))
    return [
        Scenario(part, {name: at[name] for name in at if run[name].size > 1})
        for at, part in found
    ]


def _without_diverged(scenarios: list[Scenario]) -> tuple[list[Scenario], str]:
    """And what is left out. Paths that last in every scenario come first in each."""
    if "diverged" not in scenarios[0].run:
        return scenarios, ""
    diverged = np.array([each.run["diverged"].values for each in scenarios])
    is_lost = diverged.all(axis=1)
    if is_lost.all():
        raise JaxdelayError("every path diverged, so there is nothing to draw")
    if not diverged.any():
        return scenarios, ""
    in_any = diverged[~is_lost].any(axis=0)
    order = np.argsort(in_any, kind="stable")
    kept_scenarios, remarks = [], []
    if count := int(diverged[~is_lost].sum()):
        remarks.append(f"{count:,} paths that diverged are left out")
    if in_any.all():
        remarks.append("no path lasts in every scenario, so their noise differs")
    for scenario, own in zip(scenarios, diverged, strict=True):
        if own.all():
            at = ", ".join(f"{k} = {v:g}" for k, v in scenario.settings.items())
            remarks.append(f"every path diverged at {at}")
        else:
            sound = scenario.run.isel(path=order[~own[order]])
            kept_scenarios.append(scenario._replace(run=sound))
    return kept_scenarios, "; ".join(remarks)


def _saved(run: xr.Dataset) -> list[str]:
    return [str(name) for name in run.data_vars if name not in FLAGS]


def definition_behind(attrs: Attributes, model: Model | None) -> Definition | None:
    """The model, with the parameters and the start that a result had."""
    if model is None:
        try:
            return definition_of(load_model(xr.Dataset(attrs=attrs)))
        except JaxdelayError:
            return None
    params = json.loads(attrs["params"])
    return override(
        definition_of(model),
        {name: value for name, value in params.items() if not name.endswith(AT_ZERO)},
        _stored_starts(attrs["history"]),
        _stored_starts(attrs["initial"]),
    )


def _stored_starts(text: str) -> dict[str, Entry]:
    """By state. A Python function is stored as null, and is left to the model."""
    starts = json.loads(text)
    return {state: start for state, start in starts.items() if start is not None}
