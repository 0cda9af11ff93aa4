"""A model without its noise."""

from dataclasses import dataclass, replace

from jaxdelay.arrays.types import Tree, Value, Values
from jaxdelay.core.equations import Equations
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.model.definition import Definition
from jaxdelay.model.demography import with_demography


def noise_free(model: Definition) -> Definition:
    """Jumps and flows go at their means. Regimes still switch."""
    model = with_demography(model, CONTINUOUS)
    eq = replace(model.equations, diffusion=None, stratonovich=False)
    if any(event.mean_drift for event in eq.events):
        others = tuple(event for event in eq.events if not event.mean_drift)
        eq = replace(eq, drift=_WithMeanJumps(eq), events=others)
    return replace(model, equations=eq)


@dataclass(frozen=True)
class _WithMeanJumps:
    eq: Equations

    def __call__(self, t: Value, x: Values, *rest: Tree) -> dict[str, list[Value]]:
        terms = {
            state: list(drift) if isinstance(drift, list | tuple) else [drift]
            for state, drift in self.eq.drift(t, x, *rest).items()
        }
        for jump in self.eq.events:
            if jump.mean_drift:
                rate = jump.trigger(t, x, *rest)
                for state, drift in jump.mean_drift(rate, t, x, *rest).items():
                    terms.setdefault(state, []).append(drift)
        return terms
