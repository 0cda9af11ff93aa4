"""Engines compile the core's mathematics and run it, each with its own workarounds."""

from collections.abc import Callable
from typing import NamedTuple

from jaxdelay.arrays.devices import devices
from jaxdelay.engines.fused import readiness
from jaxdelay.engines.fused.engine import Fused
from jaxdelay.engines.fused.program import Unsupported
from jaxdelay.engines.protocol import Engine
from jaxdelay.engines.xla.accelerator import OnAccelerator
from jaxdelay.engines.xla.cpu import OnCpu
from jaxdelay.errors import JaxdelayError

AUTO, FUSED, XLA = "auto", "fused", "xla"


def current_engine() -> Engine:
    """The XLA engine for this thread's default device."""
    found = devices()
    return OnCpu() if found[0].platform == "cpu" else OnAccelerator.of(found)


def engine_named(name: str) -> Engine:
    """The engine that `choose_engine` has settled on, perhaps on another machine."""
    if name == XLA:
        return current_engine()
    if reason := readiness.obstacle():
        raise JaxdelayError(
            f"this job was begun on the fused engine, which cannot run here: {reason}. "
            "Go on with it on a machine where that can, or begin afresh with the "
            "engine xla and another store"
        )
    return Fused()


class Offer(NamedTuple):
    """The engines of a machine."""

    xla: Engine
    obstacle: str | None  # to the fused engine

    @classmethod
    def here(cls, wanted: str = AUTO) -> "Offer":
        unwanted = "it was not asked for"
        return cls(
            current_engine(), unwanted if wanted == XLA else readiness.obstacle()
        )

    def named(self, name: str) -> Engine:
        return self.xla if name == XLA else Fused()


def choose_engine(wanted: str, offer: Offer, rehearse: Callable[[], object]) -> str:
    """The engine for a job, by name. `rehearse` tries its kernels on the fused one."""
    reason = offer.obstacle
    if reason is None and wanted != XLA:
        try:
            rehearse()
            return FUSED
        except Unsupported as error:
            reason = f"it cannot compile {error}"
    if wanted == FUSED:
        raise refusal(str(reason))
    return XLA


def refusal(reason: str, remedy: str = "auto or xla") -> JaxdelayError:
    return JaxdelayError(
        f"the fused engine cannot serve here: {reason}. Use the engine {remedy}"
    )
