"""Everything about a run that is fixed at compile time."""

from dataclasses import dataclass

import numpy as np

from jaxdelay.core.delays import Function
from jaxdelay.core.equations import Equations


@dataclass(frozen=True)
class Plan:
    equations: Equations
    dt: float
    scheme: str
    theta: float
    precision: str
    rows: tuple[int, ...]  # the length of each signal's ring
    max_delay: float | None
    cpu: bool  # whether to order loops for a CPU's cache
    stepper: Function | None = None  # a step of its own, in place of the scheme's

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)

    @property
    def bytes_per_lane(self) -> int:
        """The working set of one lane: its rings, and a rough count of its other values."""
        eq = self.equations
        copies = 1 if all(read.is_lag for read in eq.reads) else 2
        return self.dtype.itemsize * (copies * sum(self.rows) + 6 * len(eq.states) + 8)
