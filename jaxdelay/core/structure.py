"""What each part of a model's equations depends on, found by tracing them once."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.types import Function, Shape, Tree, Value, Values
from jaxdelay.core import erlang
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import shape_of
from jaxdelay.core.events.event import Event, Occasion
from jaxdelay.core.flows.flow import Flow
from jaxdelay.core.tracing import Traced, require_shape, trace
from jaxdelay.core.uses import LAG, TIME, Uses, union
from jaxdelay.core.wiring import places_in, shapes_allowed
from jaxdelay.errors import JaxdelayError, require_known

if TYPE_CHECKING:
    from jaxdelay.core.equations import Equations


class Structure(NamedTuple):
    drift: dict[str, Uses]  # by state; with whatever renews it or changes it at once
    diffusion: dict[str, dict[str, Uses]]  # by noise, then by state
    bounds: dict[str, Uses]  # by read: what its delay or limits use
    reads: dict[str, Uses]  # by read: all that it uses
    signals: tuple[Uses, ...]  # in the order of their rings
    read_shapes: dict[str, Shape]
    bound_shapes: dict[str, Shape]  # by read: that of its delay or limits
    kernel_shapes: dict[str, Shape]  # by read
    signal_shapes: tuple[Shape, ...]
    history: Uses
    switches: Uses  # what reaches a comparison or a rounding, anywhere
    switches_in_time: bool  # whether t does so after the history
    tests_an_instant: bool  # whether t is tested there for equality
    signals_switch_in_time: bool  # whether t reaches a switch in a recorded signal
    lagged_integrands: frozenset[str]  # the reads whose integrand uses the lag itself
    erlang_powers: dict[str, int]  # k, by read of one signal against c s^k exp(-a s)
    triggers: dict[str, Uses]  # by event
    changed_by: dict[str, tuple[str, ...]]  # by event: the states

    @property
    def noise(self) -> Uses:
        """What any entry of the diffusion uses."""
        return union(jax.tree.leaves(self.diffusion))

    @property
    def coefficients(self) -> Uses:
        """What the drift or the diffusion uses."""
        return union([*self.drift.values(), self.noise])


@functools.lru_cache(maxsize=128)
def structure_of(eq: "Equations") -> Structure:
    lags = {read.name: _trace_read(eq, read, {}) for read in eq.lags}
    lag_shapes = {name: traced.shape for name, traced in lags.items()}
    reads = {
        r.name: lags.get(r.name) or _trace_read(eq, r, lag_shapes) for r in eq.reads
    }
    past = {name: traced.shape for name, traced in reads.items()}
    diffusion = _trace_diffusion(eq, past)
    drift = _trace_drift(eq, past)
    history, initial = _trace_starts(eq)
    by_signal = {
        function: traced
        for read in eq.reads
        for function, traced in zip(read.signals, reads[read.name].signals, strict=True)
    }
    signals = [part for read in reads.values() for part in read.signals]
    integrands = [part for read in reads.values() for part in read.integrands]
    events = {event.name: _trace_event(eq, event, past) for event in eq.events}
    of_events = [part for event in events.values() for part in event]
    of_events += [part for flow in eq.flows for part in _trace_flow(eq, flow, past)]
    in_steps = [drift, diffusion, *signals, *integrands, *of_events]
    of_reads = [part for read in reads.values() for part in read.parts]
    every = [drift, diffusion, *of_reads, *of_events, history, initial]
    moved_by = {s: union(jax.tree.leaves(drift.outputs[s])) for s in eq.states}
    for trigger, changes in events.values():
        for state, uses in changes.outputs.items():
            moved_by[state] |= uses | trigger.uses
    return Structure(
        drift=moved_by,
        diffusion=dict(diffusion.outputs),
        bounds={name: _uses(read.bounds) for name, read in reads.items()},
        reads={name: _uses(read.parts) for name, read in reads.items()},
        signals=tuple(by_signal[function].uses for function in eq.signals),
        read_shapes=past,
        bound_shapes={name: _shape(read.bounds) for name, read in reads.items()},
        kernel_shapes={name: _shape(read.kernels) for name, read in reads.items()},
        signal_shapes=tuple(_shape([by_signal[function]]) for function in eq.signals),
        history=history.uses,
        switches=union(part.switches for part in every),
        switches_in_time=any(TIME in part.switches for part in in_steps),
        tests_an_instant=any(TIME in part.equalities for part in in_steps),
        signals_switch_in_time=any(TIME in part.switches for part in signals),
        lagged_integrands=frozenset(
            name for name, read in reads.items() if LAG in _uses(read.integrands)
        ),
        erlang_powers=_erlang_powers(eq),
        triggers={name: event.trigger.uses for name, event in events.items()},
        changed_by={name: tuple(e.changes.outputs) for name, e in events.items()},
    )


def _erlang_powers(eq: "Equations") -> dict[str, int]:
    powers = {
        read.name: erlang.power_of(read.kernel, eq.parameters)
        for read in eq.reads
        if read.kernel and not read.integrand
    }
    return {name: power for name, power in powers.items() if power is not None}


def _uses(parts: list[Traced]) -> Uses:
    return union(part.uses for part in parts)


def _shape(parts: list[Traced]) -> Shape:
    leaves = [leaf for part in parts for leaf in jax.tree.leaves(part.results)]
    return np.broadcast_shapes(*(leaf.shape for leaf in leaves))


def _trace_field(
    eq: "Equations", function: Function, place: str, past: dict[str, Shape]
) -> Traced:
    x, p = eq.shapes, eq.parameter_shapes
    return trace(function, place, eq.nonnegative, t=None, x=x, past=past, p=p)


class _TracedEvent(NamedTuple):
    trigger: Traced
    changes: Traced


def _trace_event(eq: "Equations", event: Event, past: dict[str, Shape]) -> _TracedEvent:
    occasion = Occasion(np.ones(shape_of(event.axes), bool))
    place = f"what triggers {event.name}"
    trigger = _trace_field(eq, event.trigger, place, past)
    require_shape(place, trigger.results, shape_of(event.axes))
    changes = _trace_field(
        eq, functools.partial(event.changes, occasion), event.name, past
    )
    for state, value in changes.results.items():
        require_shape(f"{state} after {event.name}", value, eq.shapes[state])
    return _TracedEvent(trigger, changes)


def _trace_flow(eq: "Equations", flow: Flow, past: dict[str, Shape]) -> list[Traced]:
    """Under counts, its noise is in no coefficient."""
    place = f"the noise of {flow.name}"
    return [_trace_field(eq, flow.intensity, place, past)] if flow.intensity else []


def _trace_starts(eq: "Equations") -> tuple[Traced, Traced]:
    def of_each(functions: dict[str, Function], place: str) -> Traced:
        def every(t: Value, p: Values) -> Values:
            return {state: function(t, p) for state, function in functions.items()}

        traced = trace(every, place, t=None, p=eq.parameter_shapes)
        for state, shape in eq.shapes.items():
            require_shape(f"{place} of {state}", traced.results[state], shape)
        return traced

    history = of_each({v.name: v.history for v in eq.variables}, "history")
    return history, of_each({v.name: v.at_zero for v in eq.variables}, "initial")


def _trace_drift(eq: "Equations", past: dict[str, Shape]) -> Traced:
    def checked(*args: Tree) -> Values:
        drift = eq.drift(*args)
        _require_dict(drift, "it must return a dict from state to value")
        require_known("state in the drift", drift, eq.states)
        for state in eq.states:
            if state not in drift and state not in eq.renewed:
                raise JaxdelayError(
                    f"it gives nothing for the state '{state}'; "
                    "return 0 if it has no drift"
                )
        renewed = eq.renewal(*args) if eq.renewal else {}
        return {**(eq.terms(*args) if eq.stratonovich else drift), **renewed}

    drift = _trace_field(eq, checked, "drift", past)
    for state, shape in eq.shapes.items():
        require_shape(f"the drift of {state}", drift.results[state], shape)
    return drift


def _trace_diffusion(eq: "Equations", past: dict[str, Shape]) -> Traced:
    diffusion = _trace_field(eq, eq.diffusion or (lambda *_: {}), "diffusion", past)
    shape = "diffusion must return {noise: {state: value}}"
    _require_dict(diffusion.outputs, shape)
    for noise, column in diffusion.outputs.items():
        _require_dict(column, shape)
        require_known("state in the diffusion", column, eq.states)
        if not all(isinstance(entry, frozenset) for entry in column.values()):
            raise JaxdelayError(shape)
        for state in column:
            _require_wired(eq, noise, state, diffusion.results[noise][state])
    return diffusion


def _require_wired(eq: "Equations", noise: str, state: str, g: Tree) -> None:
    place, axes = f"the factor of {noise} in d{state}", eq.noise_axes(noise)
    allowed = shapes_allowed(eq.axes[state], axes)
    is_dense = eq.wire(noise, state, g, 0).is_dense
    if is_dense or places_in(eq.axes[state], axes) is None:
        if g.shape != allowed[-1]:
            raise JaxdelayError(
                f"{place} has the shape {g.shape}, and needs {allowed[-1]}: "
                "the axes of the state, and then those of the noise"
            )
    else:
        require_shape(place, g, allowed[0])


class _TracedRead(NamedTuple):
    bounds: list[Traced]
    signals: list[Traced]
    kernels: list[Traced]  # none or one, as are the integrands
    integrands: list[Traced]

    @property
    def parts(self) -> list[Traced]:
        return [*self.bounds, *self.signals, *self.kernels, *self.integrands]

    @property
    def shape(self) -> Shape:
        values = self.integrands or self.signals
        return _shape([*self.bounds, *self.kernels, *values])


def _trace_read(eq: "Equations", read: Read, lags: dict[str, Shape]) -> _TracedRead:
    place, x, p = f"the delay {read.name}", eq.shapes, eq.parameter_shapes
    bounds = [trace(bound, place, t=None, x=x, p=p) for bound in read.bounds]
    signals = [trace(f, place, eq.nonnegative, t=None, x=x, p=p) for f in read.signals]
    kernels, integrands = [], []
    if read.kernel:
        kernels.append(trace(read.kernel, f"the kernel of {read.name}", s=None, p=p))
    if not eq.dimensions:
        require_shape(place, [part.results for part in bounds + signals + kernels], ())
    try:
        then = {str(k): _shape([*bounds, part]) for k, part in enumerate(signals)}
        _shape([*bounds, *kernels, *([] if read.integrand else signals)])
    except ValueError as error:
        raise JaxdelayError(f"the parts of {place} do not fit: {error}") from None
    if read.integrand:
        integrand = functools.partial(_listed, read.integrand)
        integrands.append(
            trace(integrand, place, s=None, t=None, x=x, then=then, past=lags, p=p)
        )
    return _TracedRead(bounds, signals, kernels, integrands)


def _listed(
    integrand: Function,
    s: Value,
    t: Value,
    x: Values,
    then: Values,
    past: Values,
    p: Values,
) -> Value:
    """An integrand, with its signals in a dict as `trace` gives them."""
    return integrand(s, t, x, list(then.values()), past, p)


def _require_dict(value: object, message: str) -> None:
    if not isinstance(value, Mapping):
        raise JaxdelayError(message)
