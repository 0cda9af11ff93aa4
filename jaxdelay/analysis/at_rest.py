"""A model as the analyses of its equilibria take it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats
from jaxdelay.core.events.event import EVERY, SWITCH
from jaxdelay.core.flows.flow import CONTINUOUS, DIFFUSION
from jaxdelay.errors import JaxdelayError
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import with_demography, without_idle_totals
from jaxdelay.model.mean_field import mean_field, why_no_mean_field
from jaxdelay.steady.covariance import NoCovarianceError, covariance, noise_columns
from jaxdelay.steady.scales import is_forced, typical_sizes
from jaxdelay.steady.system import System


class AtRest(NamedTuple):
    given: Definition
    quiet: Definition  # as plain equations in scalars
    system: System

    @classmethod
    def of(cls, given: Definition, job: str) -> "AtRest":
        if reason := why_no_mean_field(given):
            raise JaxdelayError(
                f"{job} cannot write this model as delay equations: {reason}. "
                "Use statistics of a simulation, such as growth(I)"
            )
        # Stratonovich's correction is a part of the noise.
        uncorrected = replace(given.equations, stratonovich=False)
        quiet = mean_field(replace(given, equations=uncorrected)).written_out(job)
        return cls(given, quiet, System.of(quiet.equations, quiet.parameters))

    @property
    def own_states(self) -> list[str]:
        """Without those that only the analysis has added."""
        own = set(self.given.equations.elements)
        return [state for state in self.quiet.states if state in own]

    def covariance(
        self, x: Floats, roots: list[complex], neutral: int
    ) -> dict[str, dict[str, float]]:
        """At a stable rest, by pairs of names. It may raise `NoCovarianceError`."""
        if any(event.is_random for event in self.given.equations.events):
            raise NoCovarianceError("jumps are not Gaussian")
        matrix = covariance(self.system, x, self._noise(x), roots, neutral)
        places = {name: self.quiet.states.index(name) for name in self.own_states}
        return {
            row: {column: float(matrix[i, j]) for column, j in places.items()}
            for row, i in places.items()
        }

    def _noise(self, x: Floats) -> Floats:
        """With the noise of individuals: to first order, that of `diffusion`."""
        eq = self.given.equations
        if eq.demography == CONTINUOUS:
            return noise_columns(self.system, x)
        if eq.delayed_flows:
            raise NoCovarianceError("a delayed flow's individuals are not white noise")
        diffusing = without_idle_totals(with_demography(self.given, DIFFUSION))
        plain = replace(diffusing.equations, flows=(), demography=CONTINUOUS)
        model = replace(diffusing, equations=plain).written_out("the covariance")
        return noise_columns(System.of(model.equations, model.parameters), x)


def why_no_equilibria(system: System) -> str | None:
    eq = system.eq
    for event in eq.events:
        if event.kind in (EVERY, SWITCH):
            return f"{event.name} never stops"
    every = np.ones(len(eq.states), bool)
    has_moving_delay = any(("t", "") in uses for uses in eq.structure.bounds.values())
    scale = typical_sizes(system, system.start())
    if has_moving_delay or is_forced(system, scale, every, ~every):
        return "The drift depends on t"
    return None
