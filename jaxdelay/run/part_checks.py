"""Checks of events, jumps, regimes and flows, before a run."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxdelay.arrays.host import on_host
from jaxdelay.arrays.types import Floats, Tree, Value, Values
from jaxdelay.core import frozen, quadrature
from jaxdelay.core.equations import Equations
from jaxdelay.core.events.event import AT, EVERY, Event
from jaxdelay.core.flows.flow import COUNTS
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.run import probes
from jaxdelay.run.resolve import Run

_ROUNDING = 1e-9  # relatively, by which a time may fall short of a step
_TIMES, _SAMPLED_NUMBERS = 2048, 2**20  # at which rates are looked at, and in all


def times_of(event: Event, p: Values) -> list[Floats]:
    """What the trigger of a timed event gives, at parameters that may vary."""
    times: list[Floats] = on_host(event.trigger, 0.0, {}, {}, p)
    return times


def refuse_bad_parts(run: Run, p: Values) -> None:
    """`p` may hold arrays that broadcast."""
    eq = run.model.equations
    for event in filter(lambda event: event.is_timed, eq.events):
        times = times_of(event, p)
        if not all(np.isfinite(time).all() for time in times):
            raise JaxdelayError(f"a time of the event {event.name} is not finite")
        if event.kind == EVERY:
            _require_a_step(f"the event {event.name} comes every", times[0], run)
        elif (earliest := min(time.min() for time in times)) < 0:
            raise JaxdelayError(
                f"the event {event.name} is at {earliest:g}, before the start at 0"
            )
    for flow in eq.delayed_flows.values():
        (delay,) = eq.read_named(flow.delay).bounds
        delays = on_host(delay, 0.0, {}, p)
        _require_a_step(f"the flow {flow.name} has a delay of", delays, run)


def _require_a_step(fact: str, spans: Floats, run: Run) -> None:
    if (least := spans.min()) < run.dt * (1 - _ROUNDING):
        remedy = "Use a smaller dt" if least > 0 else "It must be positive"
        raise JaxdelayError(
            f"{fact} {least:g}, which is less than a step, dt = {run.dt:g}. {remedy}"
        )


def check_parts(run: Run, p: Values) -> None:
    """At one point. A rate that turns negative later gets a warning."""
    eq = run.model.equations
    if not (eq.events or eq.flows):
        return
    start = probes.start(eq, p)
    _check_start(run, start)
    for event in eq.events:
        if event.kind == AT:
            steps = np.ceil(np.array(times_of(event, p)) / run.dt * (1 - _ROUNDING))
            if len(set(steps)) < len(steps):
                warn(
                    f"two times of the event {event.name} fall to one step of "
                    f"dt = {run.dt:g}, where it acts only once"
                )
    count = min(run.steps, _TIMES, max(_SAMPLED_NUMBERS // eq.size, 2))
    times = np.linspace(0, run.steps - 1, count).round() * run.dt
    x = jax.tree.map(lambda value: np.asarray(value)[..., None], start)
    for name, rates in on_host(_Rates(eq), times, x, p, lanes=1).items():
        lowest = rates.reshape(-1, count).min(0)
        if lowest[0] < 0:
            raise JaxdelayError(f"the rate of {name} is negative at t = 0")
        if (lowest < 0).any() and not eq.is_interrupted:  # or else the run will say
            when = times[np.argmax(lowest < 0)]
            warn(
                f"the rate of {name} is negative at t = {when:g}, with the states at "
                "their start, so the flow runs backwards"
            )


def _check_start(run: Run, start: Values) -> None:
    eq = run.model.equations
    sizes = {dimension.name: dimension.size for dimension in eq.dimensions}
    for regime in eq.regimes:
        if start[regime] not in range(1, sizes[regime] + 1):
            raise JaxdelayError(
                f"the regime {regime} starts at {start[regime]:g}, and must be at a "
                f"position from 1 to {sizes[regime]}"
            )
    for state in eq.flow_ends if eq.demography == COUNTS else ():
        values = np.asarray(start[state])
        if values.max() >= 2 ** (np.finfo(run.precision).nmant + 1):
            remedy = 'precision float64, or demography = "diffusion"'
            raise JaxdelayError(
                f"{state} starts at {values.max():.6g}, and {run.precision} cannot "
                f"count so far in ones. Use {remedy}"
            )
        if ((values > 0) & (values <= 0.5)).any():
            warn(
                f"{state} starts at {values[values > 0].min():g}, which rounds to 0. "
                "Under counts, states are numbers of individuals and not fractions"
            )


@dataclass(frozen=True)
class _Rates:
    """Those of the flows, jumps and regimes, in a state that has always been x."""

    eq: Equations

    def __call__(self, t: Value, x: Values, p: Values) -> Tree:
        eq, rough = self.eq, quadrature.gauss(2)
        past = frozen.reads_along(eq, t, x, p, lambda *_: x, rough, is_at_rest=True)
        rates = {flow.name: flow.rate_at for flow in eq.flows if flow.rate}
        others = {event.name: event.trigger for event in eq.events if event.is_random}
        return {name: rate(t, x, past, p) for name, rate in (rates | others).items()}
