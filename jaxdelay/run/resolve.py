"""The run options of every job: their defaults, their checks, and their record."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from jaxdelay.arrays.devices import default_device
from jaxdelay.arrays.types import Floats
from jaxdelay.core.noise import STREAM
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.engines import AUTO, FUSED, XLA
from jaxdelay.errors import JaxdelayError, finite, require_known, whole
from jaxdelay.language.load import load_model
from jaxdelay.language.overrides import override
from jaxdelay.language.public import Model, definition_of
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import with_demography
from jaxdelay.options import ALL
from jaxdelay.version import FORMAT_VERSION, __version__

Given: TypeAlias = Mapping[str, Any]  # options by name, before they are checked
Attrs: TypeAlias = dict[str, Any]  # the attributes of a result: numbers and texts

# Steps and paths are counted in 32 bits, with room for a last block or tile.
MAX_STEPS = 2**31 - 2**24
MAX_PATHS = 2**32 - 2**24
_MAX_SEED = 2**63 - 1024

_DEFAULTS = {"scheme": "euler", "theta": 0.5, "paths": 256, "seed": 0, "burn_in": 0}
_SAVED_ROWS = 1000  # at most, by default
_LONGEST_SEARCH = 10_000  # for a stride that divides the run
_DIGITS = 15  # that a float64 keeps of a time
# A span is a whole number of steps if it is this near one, in steps and relatively.
_NEAR, _RELATIVELY_NEAR = 1e-7, 1e-12


@dataclass(frozen=True)
class Run:
    """A model with checked options. Times on the grid are counted in steps."""

    model: Definition  # with the overrides applied
    dt: float
    steps: int
    scheme: str
    theta: float
    max_delay: float | None
    paths: int
    seed: int
    precision: str
    stride: int  # between saved rows
    burn: int
    engine: str = AUTO  # the one that is asked for

    @property
    def t_end(self) -> float:
        return self.time(self.steps)

    def time(self, step: int) -> float:
        return float(f"{step * self.dt:.{_DIGITS}g}")

    def finer(self, factor: int) -> "Run":
        """The same run with each step split in `factor`."""
        return replace(
            self,
            dt=self.dt / factor,
            steps=self.steps * factor,
            stride=self.stride * factor,
            burn=self.burn * factor,
        )

    def written_out(self, purpose: str) -> "Run":
        """The same run, with a scalar state for each element of an array."""
        return replace(self, model=self.model.written_out(purpose))

    def saved_times(self) -> Floats:
        """Rounded, so that the row at 0.3 is found by 0.3."""
        steps = np.append(np.arange(0, self.steps, self.stride), self.steps)
        decimals = _DIGITS - 1 - math.ceil(math.log10(self.t_end))
        result: Floats = np.round(steps * self.dt, decimals)
        return result

    def attrs(self, job: str, **more: object) -> Attrs:
        """All that is needed to repeat the run, in types that NetCDF and Zarr keep."""
        model, document = self.model, self.model.document
        attrs = {
            "format_version": FORMAT_VERSION,
            "jaxdelay_version": __version__,
            "job": job,
            "model": document.name if document else "python",
            "title": model.title,
            "labels": dict(model.labels) or None,
            "model_source": document.source if document else "",
            "preset": (document.preset or "") if document else "",
            "params": {k: _plain(v) for k, v in model.every_parameter.items()},
            "files": {k: v.values.tolist() for k, v in model.files.items()} or None,
            "history": dict(model.overrides.history),
            "initial": dict(model.overrides.initial),
            "infected": list(model.infected),
            "t_end": self.t_end,
            "dt": self.dt,
            "scheme": self.scheme,
            "theta": self.theta,
            "demography": model.equations.demography if model.equations.flows else None,
            "max_delay": self.max_delay,
            "paths": self.paths,
            "seed": self.seed,
            "precision": self.precision,
            "save_every": self.time(self.stride),
            "burn_in": self.time(self.burn),
            "noise_stream": STREAM,
            **more,
        }
        return {key: _flat(value) for key, value in attrs.items() if value is not None}


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray) else value


def _flat(value: object) -> object:
    return (
        json.dumps(value, ensure_ascii=False)
        if isinstance(value, dict | list)
        else value
    )


def as_definition(model: Model | Definition | str) -> Definition:
    """That of a model, of a built-in name or of a path."""
    if isinstance(model, Definition):
        return model
    return definition_of(model if isinstance(model, Model) else load_model(model))


def prepare(
    model: Model | Definition | str, options: Given, without: Collection[str] = ()
) -> Definition:
    """The model with its overrides. The job takes all options but `without`."""
    for name in options:
        if name in without:
            raise JaxdelayError(f"the option {name} does not apply to this job")
    require_known("option", options, [name for name in ALL if name not in without])
    definition = override(
        as_definition(model),
        params=options.get("params"),
        history=options.get("history"),
        initial=options.get("initial"),
    )
    demography = options.get("demography") or definition.run.get("demography")
    return with_demography(definition, demography) if demography else definition


def resolve(
    model: Model | Definition | str, options: Given, without: Collection[str] = ()
) -> Run:
    """Check `options`, falling back on the model's [run] table."""
    definition = prepare(model, options, without)
    of_model = {k: v for k, v in definition.run.items() if k not in without}
    of_caller = {k: v for k, v in options.items() if v is not None}
    given: Given = _DEFAULTS | of_model | of_caller

    dt = positive("dt", given.get("dt"))
    steps = count_steps("t_end", positive("t_end", given.get("t_end")), dt)
    require_known("scheme", [given["scheme"]], SCHEMES)
    engine = given.get("engine", AUTO)
    require_known("engine", [engine], (AUTO, FUSED, XLA))
    max_delay = given.get("max_delay")
    return Run(
        model=definition,
        dt=dt,
        steps=steps,
        scheme=given["scheme"],
        precision=_precision(given),
        burn=_burn(given, dt, steps),
        stride=_stride(given, dt, steps),
        theta=finite("theta", given["theta"], 0, 1),
        max_delay=finite("max_delay", max_delay, 0) if "max_delay" in given else None,
        paths=whole("paths", given["paths"], 1, MAX_PATHS),
        seed=whole("seed", given["seed"], 0, _MAX_SEED),
        engine=engine,
    )


def positive(name: str, value: object) -> float:
    if value is None:
        raise JaxdelayError(
            f"{name} is not set: give it as an option, or in the model's [run] table"
        )
    number = finite(name, value)
    if number <= 0:
        raise JaxdelayError(f"{name} must be positive, not {value}")
    return number


def count_steps(name: str, span: float, dt: float) -> int:
    """The steps in a span, which must be a whole number of them."""
    exact = span / dt
    if exact > MAX_STEPS:
        raise JaxdelayError(
            f"{name} = {span:g} takes {exact:.3g} steps of dt = {dt:g}; "
            f"the limit is {MAX_STEPS:,}"
        )
    steps = round(exact)
    is_whole = abs(exact - steps) <= _NEAR + _RELATIVELY_NEAR * exact
    if not is_whole or (span > 0 and steps == 0):
        nearest = [f"{n * dt:.12g}" for n in (math.floor(exact), math.ceil(exact)) if n]
        raise JaxdelayError(
            f"{name} = {span:.12g} is not a multiple of dt = {dt:.12g}. "
            f"The nearest valid values: {' and '.join(nearest)}"
        )
    return steps


def _precision(given: Given) -> str:
    has_float64 = default_device().platform != "tpu"
    precision: str = given.get("precision", "float64" if has_float64 else "float32")
    require_known("precision", [precision], ("float64", "float32"))
    return precision


def _burn(given: Given, dt: float, steps: int) -> int:
    burn = count_steps("burn_in", finite("burn_in", given["burn_in"], 0), dt)
    if burn >= steps:
        raise JaxdelayError(
            f"burn_in ({given['burn_in']:g}) must be less than "
            f"t_end ({given['t_end']:g})"
        )
    return burn


def _stride(given: Given, dt: float, steps: int) -> int:
    """By default: the shortest with few enough rows, or one that divides the run."""
    if "save_every" in given:
        span = positive("save_every", given["save_every"])
        return min(count_steps("save_every", span, dt), steps)
    least = math.ceil(steps / _SAVED_ROWS)
    candidates = range(least, min(2 * least, least + _LONGEST_SEARCH))
    return next((stride for stride in candidates if steps % stride == 0), least)
