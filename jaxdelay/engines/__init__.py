"""Engines compile the core's mathematics and run it, each with its own workarounds."""

from jaxdelay.arrays.devices import devices
from jaxdelay.engines.protocol import Engine
from jaxdelay.engines.xla.accelerator import OnAccelerator
from jaxdelay.engines.xla.cpu import OnCpu


def current_engine() -> Engine:
    """The engine for this thread's default device."""
    found = devices()
    return OnCpu() if found[0].platform == "cpu" else OnAccelerator.of(found)
