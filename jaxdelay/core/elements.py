"""Equations with arrays, written out with a scalar for each element.

Runs keep arrays as they are. But equilibria, roots and the invasion rate treat every
element apart, and work with this form. Its names are such as I[child]. It calls the
same functions, and its noises have the same paths.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxdelay.arrays.types import Function, Shape, Tree, Value, Values
from jaxdelay.core.delays import Read
from jaxdelay.core.dimensions import Key, element_names, shape_of
from jaxdelay.core.equations import Equations, Variable
from jaxdelay.core.events.event import Event
from jaxdelay.core.functions import Constant, ConstantArray, StateNamed
from jaxdelay.core.supplies import Supplies
from jaxdelay.core.uses import names
from jaxdelay.errors import JaxdelayError

# The work grows as the cube of the elements, and compiling as their number.
MAX_ELEMENTS = 400


def can_be_written_out(eq: Equations) -> bool:
    if eq.has_arrays and eq.steps_its_flows:
        return False  # only their drift and diffusion would be kept
    reads = sum(map(math.prod, eq.structure.read_shapes.values()))
    return max(eq.size, reads) <= MAX_ELEMENTS


@functools.lru_cache(maxsize=32)
def written_out(eq: Equations, purpose: str = "this") -> Equations:
    """`purpose` names what needs them, in the error for a model that is too large."""
    if not eq.has_arrays:
        return eq
    if not can_be_written_out(eq):
        raise JaxdelayError(
            f"{purpose} treats each element of an array apart, and takes at most "
            f"{MAX_ELEMENTS} states and as many delays. This model has {eq.size:,} "
            "states: use fewer groups, or statistics of a simulation"
        )
    return Equations(
        variables=tuple(each for v in eq.variables for each in _variables(v)),
        parameters=eq.parameters,
        reads=tuple(each for read in eq.reads for each in _reads(eq, read)),
        drift=_Drift(eq),
        diffusion=eq.diffusion and _Diffusion(eq),
        nonnegative=elements_of(eq, eq.nonnegative),
        supplies=Supplies(draws=eq.supplies.draws),
        renewed=elements_of(eq, eq.renewed),
        renewal=eq.renewal and _ByElement(eq, eq.renewal),
        same_rests=eq.same_rests and written_out(eq.same_rests, purpose),
        events=tuple(_event(eq, event) for event in eq.events),
    )


def is_written_out(eq: Equations) -> bool:
    """If so, each element seems to use all of any array that it uses a part of."""
    return isinstance(eq.drift, _Drift)


def elements_of(eq: Equations, states: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for s in states for name in element_names(s, eq.axes[s]))


@dataclass(frozen=True)
class OfElements:
    """A function of (t, x, past, p) with arrays, as one of their elements."""

    eq: Equations
    function: Function

    def __call__(self, t: Value, x: Values, past: Values, p: Values) -> Tree:
        return self.function(*_with_arrays(self.eq, t, x, past, p))


def _with_arrays(
    eq: Equations, t: Value, x: Values, past: Values, p: Values
) -> tuple[Value, Values, Values, Values]:
    return t, _states(eq, x), _past(eq, past), p


def _states(eq: Equations, x: Values) -> Values:
    return {
        state: _stacked(
            [x[name] for name in element_names(state, axes)], shape_of(axes)
        )
        for state, axes in eq.axes.items()
    }


def _past(eq: Equations, past: Values) -> Values:
    """Of those reads that it has."""
    arrays = {}
    for read, shape in eq.structure.read_shapes.items():
        elements = _read_names(read, shape)
        if elements[0] in past:
            arrays[read] = _stacked([past[name] for name in elements], shape)
    return arrays


def _read_names(read: str, shape: Shape) -> list[str]:
    if not shape:
        return [read]
    return [f"{read}, element {place + 1}" for place in range(math.prod(shape))]


def _stacked(values: list[Value], shape: Shape) -> Value:
    return jnp.array(values, float).reshape(shape) if shape else values[0]


def _apart(value: Value, shape: Shape) -> list[Value]:
    return (
        list(jnp.unstack(jnp.broadcast_to(value, shape).ravel())) if shape else [value]
    )


def _by_element(eq: Equations, state: str, value: Value) -> Values:
    elements = element_names(state, eq.axes[state])
    return dict(zip(elements, _apart(value, eq.shapes[state]), strict=True))


@dataclass(frozen=True)
class _Drift:
    eq: Equations

    def __call__(self, *args: Tree) -> dict[str, list[Value]]:
        drift: dict[str, list[Value]] = {name: [] for name in self.eq.elements}
        for state, terms in self.eq.terms(*_with_arrays(self.eq, *args)).items():
            for term in terms:
                for name, value in _by_element(self.eq, state, term).items():
                    drift[name].append(value)
        return drift


@dataclass(frozen=True)
class _ByElement:
    """A function that gives {state: value}. Its last arguments are (t, x, past, p)."""

    eq: Equations
    function: Function

    def __call__(self, *args: Tree) -> Values:
        by_state = self.function(*args[:-4], *_with_arrays(self.eq, *args[-4:]))
        by_element: Values = {}
        for state, value in by_state.items():
            by_element |= _by_element(self.eq, state, value)
        return by_element


def _event(eq: Equations, event: Event) -> Event:
    """It keeps its own axes."""
    return replace(
        event,
        trigger=event.trigger if event.is_timed else OfElements(eq, event.trigger),
        changes=_ByElement(eq, event.changes),
        mean_drift=event.mean_drift and _ByElement(eq, event.mean_drift),
    )


@dataclass(frozen=True)
class _Diffusion:
    eq: Equations

    def __call__(self, *args: Tree) -> dict[str, Values]:
        assert self.eq.diffusion is not None
        columns: dict[str, Values] = {}
        for noise, column in self.eq.diffusion(*_with_arrays(self.eq, *args)).items():
            for state, g in column.items():
                for source, element, value in self._entries(noise, state, g):
                    columns.setdefault(source, {})[element] = value
        return columns

    def _entries(
        self, noise: str, state: str, g: Value
    ) -> Iterator[tuple[str, str, Value]]:
        """Each element of the noise, with one of the state and its factor there."""
        wire = self.eq.wire(noise, state, g, 0)
        sources = (
            element_names(Key.of(noise).name, wire.noise) if wire.noise else [noise]
        )
        elements = element_names(state, wire.state)
        shape = shape_of(wire.state + wire.noise if wire.is_dense else wire.state)
        of_source = np.arange(len(sources)).reshape(shape_of(wire.noise))
        of_element = np.arange(len(elements)).reshape(shape_of(wire.state))
        for source, element, value in zip(
            np.broadcast_to(wire.of_noise(of_source), shape).flat,
            np.broadcast_to(wire.of_state(of_element), shape).flat,
            _apart(g, shape),
            strict=True,
        ):
            yield sources[source], elements[element], value


@dataclass(frozen=True)
class _Element:
    """One element of what a function gives. Its second argument may be the state."""

    function: Function
    shape: Shape
    place: int  # in the flattened array
    eq: Equations | None = None  # if it takes the state

    def __call__(self, *args: Tree) -> Value:
        if self.eq:
            args = (args[0], _states(self.eq, args[1]), *args[2:])
        return jnp.broadcast_to(self.function(*args), self.shape).ravel()[self.place]


@dataclass(frozen=True)
class _Integrand:
    """It is given every element of each of its signals."""

    eq: Equations
    read: Read
    place: int

    def __call__(
        self, s: Value, t: Value, x: Values, then: list[Value], past: Values, p: Values
    ) -> Value:
        eq, read, stream = self.eq, self.read, iter(then)
        assert read.integrand is not None
        shapes = [_signal_shape(eq, signal) for signal in read.signals]
        arrays = [
            _stacked([next(stream) for _ in range(math.prod(shape))], shape)
            for shape in shapes
        ]
        value = read.integrand(s, t, _states(eq, x), arrays, _past(eq, past), p)
        return _apart(value, eq.structure.read_shapes[read.name])[self.place]


def _variables(variable: Variable) -> list[Variable]:
    if not variable.axes:
        return [variable]

    def element(function: Function, place: int) -> Function:
        if isinstance(function, ConstantArray):
            return Constant(float(function.numbers.values.flat[place]))
        if isinstance(function, Constant):
            return function
        return _Element(function, shape_of(variable.axes), place)

    history, initial = variable.history, variable.initial
    return [
        Variable(name, element(history, place), initial and element(initial, place))
        for place, name in enumerate(element_names(variable.name, variable.axes))
    ]


def _reads(eq: Equations, read: Read) -> Iterator[Read]:
    shape = eq.structure.read_shapes[read.name]
    bound_shape = eq.structure.bound_shapes[read.name]
    takes_the_state = bool(names(eq.structure.bounds[read.name], "x"))
    kernel_shape = eq.structure.kernel_shapes.get(read.name, ())
    for place, name in enumerate(_read_names(read.name, shape)):
        bounds, kernel = read.bounds, read.kernel
        if bound_shape or takes_the_state:
            at = _place_in(bound_shape, shape, place)
            bounds = tuple(_Element(f, bound_shape, at, eq) for f in bounds)
        if kernel and kernel_shape:
            kernel = _Element(
                kernel, kernel_shape, _place_in(kernel_shape, shape, place)
            )
        element = replace(read, name=name, bounds=bounds, kernel=kernel)
        if read.integrand:
            signals = tuple(each for f in read.signals for each in _signals(eq, f))
            yield replace(
                element, signals=signals, integrand=_Integrand(eq, read, place)
            )
        else:
            (signal,) = read.signals
            at = _place_in(_signal_shape(eq, signal), shape, place)
            yield replace(element, signals=(_signals(eq, signal)[at],))


def _place_in(smaller: Shape, shape: Shape, place: int) -> int:
    """Where an array that broadcasts to `shape` has what lands at this place."""
    places = np.arange(math.prod(smaller)).reshape(smaller)
    return int(np.broadcast_to(places, shape).flat[place])


def _signal_shape(eq: Equations, signal: Function) -> Shape:
    return eq.structure.signal_shapes[eq.signals.index(signal)]


def _signals(eq: Equations, signal: Function) -> list[Function]:
    if isinstance(signal, StateNamed):
        return list(map(StateNamed, elements_of(eq, (signal.name,))))
    shape = _signal_shape(eq, signal)
    return [_Element(signal, shape, place, eq) for place in range(math.prod(shape))]
