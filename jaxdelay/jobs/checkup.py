"""Checking each engine on each device against XLA on the CPU, and timing it."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.devices import Device, devices, host_device
from jaxdelay.arrays.types import Floats
from jaxdelay.engines import FUSED, XLA, Offer
from jaxdelay.errors import JaxdelayError
from jaxdelay.jobs.sweep import sweep
from jaxdelay.language.load import load_model

_STEPS, _DT = 2000, 0.01
_CHECKED_PATHS = 256
_TIMED_PATHS_ON_A_CPU, _TIMED_PATHS_ELSEWHERE = 2**15, 2**20
_STATISTICS = {"level": "mean(I)", "last": "final(S)", "peak": "max(V)"}
# Relative. The noise is float32 in either precision, and may differ in its last bit.
_TOLERANCE = {"float32": 1e-4, "float64": 1e-6}


class Check(NamedTuple):
    device: str
    engine: str
    precision: str
    difference: float | None = None  # the largest, relatively, from XLA on the CPU
    rate: float | None = None  # in path-steps per second
    obstacle: str | None = None  # why the engine did not run

    @property
    def agrees(self) -> bool | None:
        if self.difference is None:
            return None
        return self.difference <= _TOLERANCE[self.precision]


def check_devices(precision: str) -> Iterator[Check]:
    """A check for each pair, on an ensemble of the model svir."""
    if precision not in _TOLERANCE:
        raise JaxdelayError(f"precision must be float32 or float64, not '{precision}'")
    reference = _ensemble(host_device(), XLA, precision, _CHECKED_PATHS)
    for device in dict.fromkeys([host_device(), *devices()]):
        name = f"{device.platform}:{device.id}"
        if device.device_kind != device.platform:
            name += f" ({device.device_kind})"
        for engine in (XLA, FUSED):
            if obstacle := _obstacle(device, engine, precision):
                yield Check(name, engine, precision, obstacle=obstacle)
                continue
            values = _ensemble(device, engine, precision, _CHECKED_PATHS)
            difference = float(np.max(np.abs(values / reference - 1)))
            rate = _rate(device, engine, precision)
            yield Check(name, engine, precision, difference, rate)


def _obstacle(device: Device, engine: str, precision: str) -> str | None:
    if device.platform == "tpu" and precision == "float64":
        return "a TPU has no float64"
    with jax.default_device(device):
        return Offer.here().obstacle if engine == FUSED else None


def _rate(device: Device, engine: str, precision: str) -> float:
    paths = (
        _TIMED_PATHS_ON_A_CPU if device.platform == "cpu" else _TIMED_PATHS_ELSEWHERE
    )
    _ensemble(device, engine, precision, paths)  # which compiles
    start = time.perf_counter()
    _ensemble(device, engine, precision, paths)
    return paths * _STEPS / (time.perf_counter() - start)


def _ensemble(device: Device, engine: str, precision: str, paths: int) -> Floats:
    with jax.default_device(device):
        result = sweep(
            load_model("svir", "persistence"),
            stats=_STATISTICS,
            t_end=_STEPS * _DT,
            dt=_DT,
            paths=paths,
            precision=precision,
            engine=engine,
            progress=False,
        )
    return np.array([float(result[name]) for name in _STATISTICS])
