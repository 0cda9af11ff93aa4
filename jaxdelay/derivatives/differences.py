"""Central differences on common noise, where a path's own derivative would be wrong.

That is so by whatever moves the time of a jump, a switch or an event, and by anything
under demography. Each path is run again on either side with the same random numbers,
so the standard error is that of the paths' own differences.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Value
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.derivatives.slopes import VALUE, Slopes
from jaxdelay.ensemble.designs import Design
from jaxdelay.ensemble.job import Description, Job
from jaxdelay.ensemble.measure import Control, Lanes
from jaxdelay.ensemble.recorder import Measured
from jaxdelay.run import probes
from jaxdelay.run.part_checks import times_of
from jaxdelay.run.resolve import Run

# To each side, relatively. The bias is about a thousandth of a power law's slope.
_STEP = 0.05
_STEP_FROM_ZERO = 0.01  # upwards only
_FEWEST_PATHS = 30  # that differ between the sides, for a standard error to hold


class Shift(NamedTuple):
    """How one parameter is moved."""

    name: str
    value: float  # unless it varies
    grid: float  # dt for an event's time, 1 for a count, and else 0

    def sides(self, values: Value) -> tuple[Floats, Floats]:
        """Neither crosses 0, beyond which a parameter may have no meaning."""
        values = np.asarray(values, float)
        step = np.where(values == 0, _STEP_FROM_ZERO, _STEP * np.abs(values))
        if self.grid:
            step = np.ceil(step / self.grid) * self.grid
        lower = values - step
        return np.where((values >= 0) & (lower <= 0), values, lower), values + step


@dataclass(frozen=True)
class WithDifferences(Slopes):
    """Its own passes give the derivatives that are pathwise."""

    parameters: tuple[str, ...] = ()  # of both kinds, in order
    shifts: tuple[Shift, ...] = ()
    plain: Job | None = None  # with rings that serve both sides

    @classmethod
    def of(
        cls, pathwise: Slopes, run: Run, design: Design, parameters: list[str]
    ) -> "WithDifferences":
        names = [name for name in parameters if name not in pathwise.wrt]
        shifts = tuple(_shift(run, name) for name in names)
        both_sides = _on_both_sides(design, shifts)
        plain = Job.build(run, both_sides, pathwise.statistics, pathwise.texts)
        return cls(
            **vars(pathwise), parameters=tuple(parameters), shifts=shifts, plain=plain
        )

    @property
    def wrt(self) -> tuple[str, ...]:
        return self.parameters

    @property
    def cost(self) -> float:
        assert self.plain is not None
        return super().cost + 2 * len(self.shifts) * self.plain.cost

    def rehearse(self, lanes: Lanes) -> None:
        assert self.plain is not None
        super().rehearse(lanes)
        self.plain.rehearse(self._with_every_shift(lanes))

    def measured(self, lanes: Lanes, control: Control) -> Measured:
        assert self.plain is not None
        measured, middle = (
            super().measured(lanes, control),
            self._with_every_shift(lanes),
        )
        pathwise = self.method.wrt
        slopes = dict(zip(pathwise, measured.slopes.get(VALUE, ()), strict=True))
        for shift in self.shifts:
            (lower, below), (upper, above) = (
                self._side(middle, control, shift.name, side, measured)
                for side in shift.sides(middle.points[shift.name])
            )
            slopes[shift.name] = (above - below) / (upper - lower)
        in_order = np.stack([slopes[name] for name in self.parameters])
        return measured._replace(slopes={VALUE: in_order})

    def variables(self) -> dict[str, Description]:
        variables = super().variables()
        names = ", ".join(shift.name for shift in self.shifts)
        gradient = variables["gradient"]
        attrs = gradient.attrs | {"method": f"differences on common noise for {names}"}
        return variables | {"gradient": gradient._replace(attrs=attrs)}

    def too_few_paths(self, parameter: str) -> float:
        if parameter in self.method.wrt:
            return super().too_few_paths(parameter)
        return min(_FEWEST_PATHS, super().too_few_paths(parameter))

    def _side(
        self,
        lanes: Lanes,
        control: Control,
        name: str,
        values: Floats,
        middle: Measured,
    ) -> tuple[Floats, Floats]:
        """A parameter's values, and the statistic there.

        Where they stop every path, as a probability above 1 does, the middle serves.
        """
        assert self.plain is not None
        moved = lanes._replace(points=lanes.points | {name: values})
        side = self.plain.measured(moved, control)
        is_lost = side.diverged.all(1, keepdims=True)
        return (
            np.where(is_lost, lanes.points[name][:, None], values[:, None]),
            np.array(
                np.where(is_lost, middle.values[VALUE], side.values[VALUE]), float
            ),
        )

    def _with_every_shift(self, lanes: Lanes) -> Lanes:
        """As varied parameters, so that one kernel serves every side."""
        fixed = {s.name: np.full(lanes.point_count, s.value) for s in self.shifts}
        return lanes._replace(points=fixed | lanes.points)


def _shift(run: Run, name: str) -> Shift:
    p = dict(run.model.parameters)
    moves = [
        later - time
        for event in run.model.equations.events
        if event.is_timed
        for time, later in zip(
            times_of(event, p), times_of(event, p | {name: p[name] + 1}), strict=True
        )
    ]
    if np.isclose(moves, 1).any():
        return Shift(name, p[name], grid=run.dt)
    eq = run.model.equations
    if eq.demography == COUNTS:
        start, raised = probes.start(eq, p), probes.start(eq, p | {name: p[name] + 1})
        if any(np.isclose(raised[s] - start[s], 1).any() for s in eq.flow_ends):
            return Shift(name, p[name], grid=1)
    return Shift(name, p[name], grid=0)


def _on_both_sides(design: Design, shifts: tuple[Shift, ...]) -> Design:
    """A table with the design's extremes, as they are and moved to each side."""
    varied = design.probe()
    count = len(next(iter(varied.values()), [0]))
    middle = {shift.name: np.full(count, shift.value) for shift in shifts} | varied
    parts = [middle]
    for shift in shifts:
        parts += [middle | {shift.name: v} for v in shift.sides(middle[shift.name])]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in middle}
    return replace(design, values=columns, is_table=True)
