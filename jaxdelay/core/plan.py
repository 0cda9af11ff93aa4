"""Everything about a run that is fixed at compile time."""

import math
from dataclasses import dataclass

import numpy as np

from jaxdelay.arrays.types import Function
from jaxdelay.core.equations import Equations
from jaxdelay.core.idioms import Idioms

# A rough count of what a lane holds besides its rings.
_VALUES_PER_STATE = 6
_OTHER_VALUES = 8
_VALUES_PER_MOMENT = 4  # of an Erlang kernel: one in each of three blocks, and a weight


@dataclass(frozen=True)
class Plan:
    """Equal plans share compiled kernels."""

    equations: Equations
    dt: float
    scheme: str
    theta: float
    precision: str
    rows: tuple[int, ...]  # the length of each signal's ring
    max_delay: float | None
    idioms: Idioms
    stepper: Function | None = None  # a step of its own, in place of the scheme's

    @property
    def dtype(self) -> np.dtype[np.floating]:
        dtype: np.dtype[np.floating] = np.dtype(self.precision)
        return dtype

    @property
    def recorded(self) -> int:
        """The numbers in one lane's rings."""
        sizes = map(math.prod, self.equations.structure.signal_shapes)
        in_rings = sum(rows * size for rows, size in zip(self.rows, sizes, strict=True))
        return in_rings * (2 if self.equations.delayed_flows else 1)  # with the queues

    @property
    def bytes_per_lane(self) -> int:
        """The working set of one lane. An integral keeps a second ring."""
        eq = self.equations
        copies = 1 if all(read.is_lag for read in eq.reads) else 2
        others = _VALUES_PER_STATE * eq.size + _OTHER_VALUES
        others += _VALUES_PER_MOMENT * eq.moments
        return self.dtype.itemsize * (copies * self.recorded + others)
