"""The run options of every job: their defaults, their checks, and their record in results."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdelay.core.compiler import default_device
from jaxdelay.core.model import Model
from jaxdelay.core.noise import STREAM
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.errors import JaxdelayError, finite, require_known, whole
from jaxdelay.language.load import load_model, override
from jaxdelay.options import ALL
from jaxdelay.version import FORMAT_VERSION, __version__

MAX_STEPS = 2**31 - 2**24
MAX_PATHS = 2**32 - 2**24


@dataclass(frozen=True)
class Run:
    """Checked options. Times on the grid are counted in steps."""

    model: Model  # with the overrides applied
    dt: float
    steps: int
    scheme: str
    theta: float
    max_delay: float | None
    paths: int
    seed: int
    precision: str
    stride: int
    burn: int

    @property
    def t_end(self) -> float:
        return self.time(self.steps)

    def time(self, step: int) -> float:
        return float(f"{step * self.dt:.15g}")

    def finer(self, factor: int) -> "Run":
        """The same run with each step split in `factor`."""
        steps, stride, burn = (
            count * factor for count in (self.steps, self.stride, self.burn)
        )
        return replace(self, dt=self.dt / factor, steps=steps, stride=stride, burn=burn)

    def saved_times(self) -> np.ndarray:
        """Rounded so that the row at 0.3 is found by 0.3."""
        steps = np.append(np.arange(0, self.steps, self.stride), self.steps)
        return np.round(steps * self.dt, 14 - math.ceil(math.log10(self.t_end)))

    def attrs(self, job: str, **more: Any) -> dict[str, Any]:
        """All that is needed to repeat the run, in types that NetCDF and Zarr both keep."""
        model, document = self.model, self.model._document
        attrs = {
            "format_version": FORMAT_VERSION,
            "jaxdelay_version": __version__,
            "job": job,
            "model": document.name if document else "python",
            "title": model.title,
            "model_source": document.source if document else "",
            "preset": (document.preset if document else None) or "",
            "params": dict(model.parameters),
            **model._overrides,
            "infected": list(model.infected),
            "t_end": self.t_end,
            "dt": self.dt,
            "scheme": self.scheme,
            "theta": self.theta,
            "max_delay": self.max_delay,
            "paths": self.paths,
            "seed": self.seed,
            "precision": self.precision,
            "save_every": self.time(self.stride),
            "burn_in": self.time(self.burn),
            "noise_stream": STREAM,
            **more,
        }
        flat = {
            k: json.dumps(v, ensure_ascii=False) if isinstance(v, dict | list) else v
            for k, v in attrs.items()
        }
        return {key: value for key, value in flat.items() if value is not None}


def as_model(model: Any) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def prepare(
    model: Any, options: Mapping[str, Any], without: Collection[str] = ()
) -> Model:
    """The model with its overrides, once the names of the options are known to be right."""
    for name in set(options) & set(without):
        raise JaxdelayError(f"the option {name} does not apply to this job")
    require_known("option", options, [name for name in ALL if name not in without])
    return override(
        as_model(model),
        options.get("params"),
        options.get("history"),
        options.get("initial"),
    )


def resolve(
    model: Any, options: Mapping[str, Any], without: Collection[str] = ()
) -> Run:
    """Check `options`, falling back on the model's [run] table. The job takes all options but `without`."""
    model = prepare(model, options, without)
    defaults = {name: value for name, value in model.run.items() if name not in without}
    given = defaults | {
        name: value for name, value in options.items() if value is not None
    }
    dt = positive("dt", given.get("dt"))
    steps = count_steps("t_end", positive("t_end", given.get("t_end")), dt)
    scheme = given.get("scheme", "euler")
    require_known("scheme", [scheme], SCHEMES)
    precision = given.get(
        "precision", "float32" if default_device().platform == "tpu" else "float64"
    )
    require_known("precision", [precision], ("float64", "float32"))
    burn = count_steps("burn_in", finite("burn_in", given.get("burn_in", 0), 0), dt)
    if burn >= steps:
        raise JaxdelayError(
            f"burn_in ({given['burn_in']:g}) must be less than t_end ({given['t_end']:g})"
        )
    stride = _default_stride(steps)
    if "save_every" in given:
        stride = min(
            count_steps("save_every", positive("save_every", given["save_every"]), dt),
            steps,
        )
    return Run(
        model,
        dt,
        steps,
        scheme,
        finite("theta", given.get("theta", 0.5), 0, 1),
        finite("max_delay", given["max_delay"], 0) if "max_delay" in given else None,
        whole("paths", given.get("paths", 256), 1, MAX_PATHS),
        whole("seed", given.get("seed", 0), 0, 2**63 - 1024),
        precision,
        stride,
        burn,
    )


def positive(name: str, value: Any) -> float:
    if value is None:
        raise JaxdelayError(
            f"{name} is not set: give it as an option, or in the model's [run] table"
        )
    if finite(name, value) <= 0:
        raise JaxdelayError(f"{name} must be positive, not {value}")
    return float(value)


def count_steps(name: str, span: float, dt: float) -> int:
    exact = span / dt
    if exact > MAX_STEPS:
        raise JaxdelayError(
            f"{name} = {span:g} takes {exact:.3g} steps of dt = {dt:g}; the limit is {MAX_STEPS:,}"
        )
    if abs(exact - round(exact)) > 1e-7 + 1e-12 * exact or (
        span > 0 and round(exact) == 0
    ):
        near = [f"{n * dt:.12g}" for n in (math.floor(exact), math.ceil(exact)) if n]
        raise JaxdelayError(
            f"{name} = {span:.12g} is not a multiple of dt = {dt:.12g}. The nearest valid values: {' and '.join(near)}"
        )
    return round(exact)


def _default_stride(steps: int) -> int:
    least = -(-steps // 1000)
    return next(
        (
            stride
            for stride in range(least, min(2 * least, least + 10_000))
            if steps % stride == 0
        ),
        least,
    )
