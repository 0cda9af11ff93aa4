"""Adding those tables to a model: first their names, and later their functions."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxdelay.arrays.types import Function
from jaxdelay.core.dimensions import Axes, declared
from jaxdelay.core.events.event import Event
from jaxdelay.core.flows.coefficients import WholeDiffusion, WholeDrift
from jaxdelay.core.flows.flow import CONTINUOUS, Flow
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.declarations import Declared
from jaxdelay.language.left_sides import LeftSide
from jaxdelay.language.parts.entries import Entries, Tables, within
from jaxdelay.language.parts.events import event_of, states_set
from jaxdelay.language.parts.flows import Route, flow_of
from jaxdelay.language.parts.jumps import is_compensated, jump_of
from jaxdelay.language.parts.regimes import labels_and_start, regime_of
from jaxdelay.model.checks import Dynamics
from jaxdelay.model.document import PARTS, Table
from jaxdelay.model.functions import hashable

_NAMING = ("dimensions", "parameters", "series", "history", "define", "thresholds")


class Outline(NamedTuple):
    """What is known before any expression is read."""

    tables: dict[str, Table]  # with the states and dimensions that the parts imply
    routes: dict[str, Route]  # by the key of each flow
    set_by_events: tuple[str, ...]

    @classmethod
    def of(cls, given: Tables) -> "Outline":
        """A regime is a dimension and a state. A flow is a state, its running total."""
        tables = {kind: dict(table) for kind, table in given.items()}
        if not any(tables[kind] for kind in PARTS):
            return cls(tables, {}, ())
        _check_names_are_new(given)
        starts: Table = {}
        for name, entry in tables["regimes"].items():
            with within("regimes", name):
                tables["dimensions"][name], starts[name] = labels_and_start(name, entry)
        own, routes = Declared.by(tables), {}
        _check_no_state_by_regime(own.states, starts)
        set_by_events: list[str] = []
        for name, entry in tables["events"].items():
            with within("events", name):
                set_by_events += states_set(entry, [*own.states, *starts])
        for key, entry in tables["flows"].items():
            with within("flows", key):
                routes[key] = route = Route.of(key, entry, own)
            starts[declared(route.name, route.axes)] = 0
        tables["history"] |= starts
        return cls(tables, routes, tuple(set_by_events))

    @property
    def without_equation(self) -> dict[str, str]:
        """The states that can have none, each with the reason."""
        reasons = dict.fromkeys(self.tables["regimes"], "is a regime")
        for route in self.routes.values():
            reasons[route.name] = "is the running total of a flow"
            for end in route.ends.values():
                reasons.setdefault(end.state, f"is moved by the flow {route.name}")
        return reasons

    def completed(
        self, dynamics: Dynamics, jump_axes: Mapping[str, Axes], entries: Entries
    ) -> Dynamics:
        """`dynamics` are those of the equations, whose diffusion has the jumps too."""
        if not any(self.tables[kind] for kind in PARTS):
            return dynamics
        states = Declared.by(self.tables).states
        diffusion = dynamics.diffusion and hashable(dynamics.diffusion)
        jumps, compensated = self._jumps(diffusion, jump_axes, states, entries)
        events, flows = [*jumps, *self._events(states, entries)], self._flows(entries)
        moved = {*self.without_equation, *self.set_by_events}
        for state in moved.intersection(dynamics.renewed):
            raise JaxdelayError(
                f"{state} is given by its definition, so no flow or event can change it"
            )
        drift = WholeDrift(
            of_equations=hashable(dynamics.drift),
            without_equation=tuple(self.without_equation),
            may_rest=self.set_by_events,
            flows=flows,
            compensated=tuple(compensated),
        )
        differentials = tuple(declared(jump.name, jump.axes) for jump in jumps)
        return dynamics._replace(
            drift=drift,
            diffusion=WholeDiffusion(diffusion, differentials, flows, CONTINUOUS),
            delays={**dynamics.delays, **entries.lowering.reads},
            events=tuple(events),
            flows=flows,
        )

    def _jumps(
        self,
        diffusion: Function | None,
        axes_of: Mapping[str, Axes],
        states: Mapping[str, Axes],
        entries: Entries,
    ) -> tuple[list[Event], list[Event]]:
        """All of them, and those that are compensated."""
        jumps, compensated = [], []
        for key, entry in self.tables["jumps"].items():
            with within("jumps", key):
                name = LeftSide.of(key).name
                if diffusion is None or name not in axes_of:
                    raise JaxdelayError(f"no equation uses it, as in ... + I*{name}")
                jump = jump_of(key, entry, axes_of[name], diffusion, states, entries)
                jumps.append(jump)
                compensated += [jump] if is_compensated(entry) else []
        return jumps, compensated

    def _events(self, states: Collection[str], entries: Entries) -> list[Event]:
        events = []
        for name, entry in self.tables["regimes"].items():
            with within("regimes", name):
                events.append(regime_of(name, entry, entries))
        for name, entry in self.tables["events"].items():
            with within("events", name):
                events.append(event_of(name, entry, states, entries))
        return events

    def _flows(self, entries: Entries) -> tuple[Flow, ...]:
        flows: list[Flow] = []
        for key, route in self.routes.items():
            with within("flows", key):
                flow = flow_of(route, self.tables["flows"][key], entries)
                if flow.delay and any(
                    f.delay and f.source == flow.source for f in flows
                ):
                    raise JaxdelayError(
                        "its state has another delayed flow, which takes all who "
                        "enter. Split them on entry, into a state for each delay"
                    )
                flows.append(flow)
        return tuple(flows)


def _check_names_are_new(tables: Tables) -> None:
    table_of = {
        LeftSide.of(key).name: kind for kind in _NAMING for key in tables.get(kind, ())
    }
    for kind in PARTS:
        for key in tables[kind]:
            name, indices, arguments = LeftSide.of(key)
            if arguments or (indices and kind in ("events", "regimes")):
                raise JaxdelayError(f"[{kind}] {key}: its name must be plain")
            if name in table_of:
                raise JaxdelayError(
                    f"'{name}' is named in both [{table_of[name]}] and [{kind}]"
                )
            table_of[name] = kind


def _check_no_state_by_regime(
    states: Mapping[str, Axes], regimes: Collection[str]
) -> None:
    for state, axes in states.items():
        if any(dimension.name in regimes for dimension in axes):
            raise JaxdelayError(
                f"[history] {declared(state, axes)}: a path is in one regime at a "
                "time, so a state has no value for each"
            )
