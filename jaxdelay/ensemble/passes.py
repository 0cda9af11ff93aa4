"""A pass: one run of the equations from 0 to the end, for any points and paths."""

from dataclasses import dataclass

from jaxdelay.arrays.types import Values
from jaxdelay.core.dimensions import size_of
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.core.plan import Plan
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.recorder import CURVE, Statistic
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import Run

PLAINLY = Method()

_ROWS_PER_STEP = 32  # of a summed window, that cost as much as a step
_MOMENTS_PER_STEP = 2  # of an Erlang kernel, likewise
_STEPS_PER_DRAW = 4  # of a binomial or Poisson number
_STATES_PER_STEP, _NUMBERS_PER_STEP = 8, 64  # the latter of a contact matrix


@dataclass(frozen=True)
class Pass:
    plan: Plan
    statistics: tuple[Statistic, ...]
    method: Method
    parameters: tuple[float, ...]
    seed: int
    steps: int
    burn: int
    stride: int | None  # the steps between the rows of curves, or other regular stops

    @classmethod
    def of(
        cls,
        run: Run,
        statistics: tuple[Statistic, ...],
        values: Values | None = None,
        stride: int | None = None,
        method: Method = PLAINLY,
    ) -> "Pass":
        """The pass of a run, with rings that serve every point of `values`."""
        return cls(
            plan=plan_for(run, values),
            statistics=statistics,
            method=method,
            parameters=tuple(run.model.parameters.values()),
            seed=run.seed,
            steps=run.steps,
            burn=run.burn,
            stride=stride,
        )

    @property
    def curves(self) -> list[str]:
        return [s.name for s in self.statistics if s.kind == CURVE]

    @property
    def values_per_row(self) -> int:
        return sum(size_of(s.axes) for s in self.statistics if s.kind == CURVE)

    @property
    def copies(self) -> int:
        """Of each value: itself, and a derivative by each parameter."""
        return 1 + len(self.method.wrt)

    @property
    def cost(self) -> float:
        """The work of one path, in steps of a plain model."""
        eq = self.plan.equations
        rows_summed = sum(map(eq.is_summed, eq.reads)) * max(self.plan.rows, default=0)
        integrals = rows_summed / _ROWS_PER_STEP + eq.moments / _MOMENTS_PER_STEP
        per_step = 1 + integrals + self.method.refine // 2
        per_step += _STEPS_PER_DRAW * len(eq.chances) * (eq.demography == COUNTS)
        numbers = sum(size_of(array.axes) for array in eq.supplies.arrays)
        breadth = max(eq.size / _STATES_PER_STEP + numbers / _NUMBERS_PER_STEP, 1)
        return float(self.steps * per_step * breadth * self.copies)
