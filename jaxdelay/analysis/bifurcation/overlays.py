"""What is simulated beside a diagram: the range of its cycles, and its noisy band."""

import json
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxdelay.analysis.at_rest import AtRest
from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.ensemble.varying import with_varied_parameters
from jaxdelay.errors import JaxdelayWarning
from jaxdelay.jobs.sweep import sweep
from jaxdelay.language.public import model_of
from jaxdelay.model.definition import Definition
from jaxdelay.model.noise_free import noise_free
from jaxdelay.steady.continuation.rests import Span, system_at
from jaxdelay.steady.scales import radius

_VALUES = 64  # of the parameter
_STEP = 0.04  # in units of the fastest rate
_STEPS_IN_A_PERIOD, _PERIODS, _DELAYS = 100, 160, 100
_FEWEST_STEPS, _MOST_STEPS = 20_000, 400_000
_WORK_WITH_NOISE, _PATHS, _ROWS = 4e8, 32, 800  # the first in path-steps
_LASTING = 0.9  # a swing that keeps so much of its size is no transient
_VISIBLE = 1e-3  # of the state's size


class Band(NamedTuple):
    """Over the values of the parameter. It is NaN where there is none."""

    values: Floats
    low: Floats
    high: Floats


def _has_stable_rest(result: Mapping[str, Any], values: Floats) -> Mask:
    found = np.zeros(len(values), bool)
    for branch in result["branches"]:
        stable = np.logical_and(branch["stable"][:-1], branch["stable"][1:])
        low, high = np.sort([branch["value"][:-1], branch["value"][1:]], axis=0)[
            :, stable
        ]
        found |= ((low <= values[:, None]) & (values[:, None] <= high)).any(1)
    return found


class Simulator:
    """Runs a diagram's model from its own start, with a step that suits its rates."""

    def __init__(self, model: Definition, result: Mapping[str, Any]) -> None:
        ranges = json.loads(result["attrs"]["ranges"])
        name, (low, high, *log) = next(iter(ranges.items()))
        span = Span(name, low, high, bool(log))
        self.model = with_varied_parameters(model, ranges).model.with_parameters(
            result["held"]
        )
        self.values = {name: span.value(np.linspace(0, 1, _VALUES))}
        at_rest = AtRest.of(self.model, "bifurcation")
        rates, delays = [0.0], [0.0]
        for branch in result["branches"]:
            states = [
                branch["state"].get(s, 0 * np.array(branch["value"]))
                for s in at_rest.quiet.states
            ]
            x, values = np.array(states).T[::8], branch["value"][::8]
            shares = np.array([[span.share(value)] for value in values])
            system = system_at(at_rest.system, [span], shares)
            rates.append(float(np.quantile(radius(system.slopes(x).size), 0.9)))
            delays.append(float(system.delays(x).max()))
        periods = [
            2 * math.pi / p["frequency"] for p in result["points"] if "frequency" in p
        ]
        self.dt = min(
            [_STEP / (max(rates) or 1), *(p / _STEPS_IN_A_PERIOD for p in periods)]
        )
        wanted = (
            max([_DELAYS * max(delays), *(_PERIODS * p for p in periods)]) / self.dt
        )
        self.steps = 8 * math.ceil(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS) / 8)
        if at_rest.system.eq.has_sums:
            self.dt, self.steps = 2 * self.dt, min(self.steps, _FEWEST_STEPS)
        self.cannot_rest = ~_has_stable_rest(result, self.values[name])
        self.max_delay = result["attrs"].get("max_delay")

    def _sweep(
        self, model: Definition, stats: dict[str, str], steps: int, **options: Any
    ) -> xr.Dataset:
        grid = {
            "dt": self.dt,
            "t_end": steps * self.dt,
            "burn_in": steps // 4 * 3 * self.dt,
        }
        with warnings.catch_warnings():  # a point that diverges is left blank
            warnings.simplefilter("ignore", JaxdelayWarning)
            options = (
                grid | {"save_every": self.dt, "max_delay": self.max_delay} | options
            )
            return sweep(model_of(model), self.values, stats, progress=False, **options)

    def cycles(self, texts: list[str]) -> list[Band]:
        """The least and the greatest value of each, where its swing does not fade."""
        stats = {
            f"{kind}{k}_": f"{kind}({text})"
            for k, text in enumerate(texts)
            for kind in ("min", "max")
        }
        early, late = (
            self._sweep(noise_free(self.model), stats, steps, scheme="heun", paths=1)
            for steps in (self.steps // 2, self.steps)
        )
        bands, (values,) = [], self.values.values()
        for k in range(len(texts)):
            low, high = late[f"min{k}_"].values, late[f"max{k}_"].values
            before = early[f"max{k}_"].values - early[f"min{k}_"].values
            size = np.maximum(np.abs(low), np.abs(high))
            lasts = (high - low > _LASTING * before) | self.cannot_rest
            lasts &= high - low > _VISIBLE * size
            bands.append(Band(values, *np.where(lasts, [low, high], np.nan)))
        return bands

    def with_noise(self, texts: list[str]) -> list[Band]:
        """Where the paths spend 90% of the last quarter of the run."""
        breadth = _VALUES * _PATHS * max(self.model.equations.size / 3, 1)
        steps = min(self.steps, max(int(_WORK_WITH_NOISE / breadth), _FEWEST_STEPS))
        stats = {f"curve{k}_": f"curve({text})" for k, text in enumerate(texts)}
        found = self._sweep(
            self.model,
            stats,
            steps // 8 * 8,
            paths=_PATHS,
            scheme=self.model.run.get("scheme", "heun"),
            save_every=steps // _ROWS * self.dt,
            quantiles=np.linspace(0, 1, _PATHS),  # which are the paths themselves
        )
        late = found.sel(time=slice(0.75 * steps * self.dt, None))
        (values,) = self.values.values()
        samples = (
            late[f"{name}_quantile"].values.reshape(_VALUES, -1) for name in stats
        )
        return [Band(values, *np.quantile(each, [0.05, 0.95], 1)) for each in samples]
