"""The devices that JAX computes on, and in which precision."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax

from jaxdelay.arrays.settings import job_rules

Device: TypeAlias = Any  # JAX's own class comes from C++, and has no stub


def devices() -> list[Device]:
    """The local devices, or just the one that the caller has made JAX's default."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def default_device() -> Device:
    return devices()[0]


def host_device() -> Device:
    """The CPU, or the default device if the caller has told JAX to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


@contextlib.contextmanager
def precision(name: str) -> Iterator[None]:
    """Set JAX's precision, and its other settings for a job, in this thread alone."""
    with jax.enable_x64(name == "float64"), job_rules():
        yield
