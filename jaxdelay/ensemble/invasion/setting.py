"""The numbers that describe each point's disease-free process, worked out on the host.

The linearised equations read them as further parameters.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxdelay.arrays.types import Floats, Mask, Value
from jaxdelay.steady import boundary
from jaxdelay.steady.disease_free import (
    NEUTRAL,
    DiseaseFree,
    Roles,
    disease_free,
    lingering,
)
from jaxdelay.steady.scales import FAR_TIMES, block, finite, radius, sample_states
from jaxdelay.steady.system import System

Table = dict[str, Floats]  # a value for each point, by name

RESTS = "whether the host rests"
KINKED = "whether there is a kink"
END = "the end of the run"
LIMIT = "the rate if it is not finite"  # or else 0
IMPORTED = "whether infection arises from nothing"
RELAXATION = "the slowest rate of a host that moves"  # 0 if it does not

_SAMPLES = 32
_DIFFERENCE = 1e-6  # the relative step in a parameter, for a derivative


def start_of(state: str) -> str:
    return f"the start of {state}"


def scale_of(state: str) -> str:
    return f"the scale of {state}"


def drained(state: str) -> str:
    return f"whether {state} is drained"


def omitted(noise: str, state: str) -> str:
    return f"whether {noise} is omitted from {state}"


def projection(row: str, column: str) -> str:
    return f"the lingering share of {column} in {row}"


def slope(name: str, parameter: str) -> str:
    return f"the derivative of {name} by {parameter}"


class Setting(NamedTuple):
    free: DiseaseFree
    table: Table  # leaves out what is 0 at every point


def setting_of(system: System, roles: Roles) -> Setting:
    free, states = disease_free(system, roles), np.array(system.eq.states)
    table = {RESTS: free.rests, RELAXATION: _relaxation(system, free, roles)}
    table[IMPORTED] = np.any(leaves_zero(system, free.scale, roles), axis=1)
    for index in np.flatnonzero(roles.host):
        table[start_of(states[index])] = free.x[:, index]
        size = np.abs(free.x[:, index])
        table[scale_of(states[index])] = np.where(size > 0, size, free.scale[:, index])
    table |= _near_zero(system, free, roles)
    table[LIMIT] = np.where(table[IMPORTED], np.nan, table[LIMIT])
    table |= _projections(system, free, roles)
    used = {name: np.asarray(v, float) for name, v in table.items() if np.any(v != 0)}
    return Setting(free, used)


def leaves_zero(
    system: System, scale: Floats, roles: Roles, count: int = _SAMPLES
) -> Mask:
    """Over (point, state): whether an infected state moves when all of them are 0."""
    x = np.where(roles.infected, 0, sample_states(scale, count, 1))
    times = np.tile(np.geomspace(FAR_TIMES[0], FAR_TIMES[-1], count), len(scale))
    flows = system.repeated(count).flows(x.reshape(len(times), -1), t=times)
    moves = np.abs(flows.drift) > 0
    for entry, (_, state) in enumerate(system.noise_entries):
        moves[:, system.eq.states.index(state)] |= np.abs(flows.noise[:, entry]) > 0
    result: Mask = moves.reshape(x.shape).any(1) & roles.infected
    return result


def _relaxation(system: System, free: DiseaseFree, roles: Roles) -> Floats:
    if not roles.host.any():
        return np.zeros(len(free.x))
    slopes = system.slopes(free.x)
    on_host = [roles.host[system.eq.states.index(s)] for _, s in system.noise_entries]
    noisy = (slopes.noise[:, on_host] != 0).any(1)
    moves = noisy | ~free.rests | (len(system.times) > 1)
    jacobian = finite(block(slopes.at_rest, roles.host))
    rates = np.abs(np.linalg.eigvals(jacobian))
    rates[rates <= NEUTRAL * radius(np.abs(jacobian))[:, None]] = np.inf
    return np.where(moves, finite(rates.min(1)), 0)


def _near_zero(system: System, free: DiseaseFree, roles: Roles) -> Table:
    """Kinks and terms with no slope. A forced model is asked at several times."""
    count, states = len(free.x), system.eq.states
    times = np.geomspace(1, 1e4, 7) * np.pi if system.reads_time else np.zeros(1)
    each, x = system.repeated(len(times)), np.repeat(free.x, len(times), 0)
    t = np.tile(times, count)

    def by_time(values: Floats) -> Value:
        return values.reshape(count, len(times), *values.shape[1:])

    rare = boundary.rarity(each, x, roles.spreading, t)
    limits, drains = by_time(rare.limit), by_time(rare.drained)
    agree = (limits == limits[:, :1]).all(1) & (drains == drains[:, :1]).all((1, 2))
    limit = np.where(agree, limits[:, 0], np.nan)
    above = boundary.from_above(each, x, roles.spreading, t)
    table: Table = {
        LIMIT: limit,
        KINKED: by_time(above.kinked | above.noise_kinked).any(1),
    }
    for index in np.flatnonzero(roles.spreading):
        table[drained(states[index])] = drains[:, 0, index] | (limit != 0)
    root_noise = by_time(rare.root_noise).any(1)
    for entry, (noise, state) in enumerate(system.noise_entries):
        if roles.spreading[states.index(state)]:
            table[omitted(noise, state)] = root_noise[:, entry]
    return table


def _projections(system: System, free: DiseaseFree, roles: Roles) -> Table:
    """A matrix P with w P = w for each law w among the infected, and no larger rank."""
    laws = lingering(system, free.scale, roles).all * free.scale[:, None]
    if not laws.any():
        return {}
    size = np.abs(laws).max(2, keepdims=True)
    laws = laws / np.where(size > 0, size, 1)
    matrix = np.linalg.pinv(laws, 1e-9) @ laws
    matrix[np.abs(matrix) < 1e-12] = 0
    matrix *= free.scale[:, :, None] / free.scale[:, None]
    states = system.eq.states
    pairs = np.argwhere(matrix.any(0))
    return {projection(states[i], states[j]): matrix[:, i, j] for i, j in pairs}


@dataclass(frozen=True)
class Settings:
    """The table at any points of a design. Only the parameters that matter count."""

    system: System  # at the model's own parameters
    roles: Roles
    matter: tuple[str, ...]
    wrt: tuple[str, ...]

    @classmethod
    def of(
        cls, system: System, roles: Roles, probes: Table, wrt: tuple[str, ...]
    ) -> "Settings":
        """A parameter matters if holding it at its first probe changes the table."""
        system = replace(system, p=cls(system, roles, (), wrt)._on(probes, 1).p)
        settings = cls(system, roles, tuple(probes), wrt)
        table = settings.at(probes) if probes else {}
        for name in probes:
            others = tuple(other for other in settings.matter if other != name)
            fewer = replace(settings, matter=others)
            settings = fewer if _alike(table, fewer.at(probes)) else settings
        return settings

    def _on(self, points: Table, count: int | None = None) -> System:
        values = {name: column[:count] for name, column in points.items()}
        p = System.of(self.system.eq, self.system.parameters | values).p
        return replace(self.system, p=p)

    def at(self, points: Table) -> Table:
        count = len(next(iter(points.values()), [0]))
        rows = np.array([points[name] for name in self.matter]).reshape(-1, count).T
        distinct, place = np.unique(rows, axis=0, return_inverse=True)
        system = self._on(dict(zip(self.matter, distinct.T, strict=True)))
        table = setting_of(system, self.roles).table
        for parameter in self.wrt:
            table |= self._slopes(system, table, parameter)
        return {name: values[place.ravel()] for name, values in table.items()}

    def _slopes(self, system: System, table: Table, parameter: str) -> Table:
        """By differences. They are NaN where the disease-free state itself jumps."""
        column = system.eq.parameters.index(parameter)
        value = system.p[:, column]
        step = _DIFFERENCE * np.where(value == 0, 1e-2, np.abs(value))
        shift = np.outer(step, np.arange(system.p.shape[1]) == column)
        lower, upper = (
            setting_of(replace(system, p=system.p + side * shift), self.roles).table
            for side in (-1, 1)
        )
        states, slopes = system.eq.states, {}
        smooth = [start_of(state) for state in states]
        smooth += [projection(row, other) for row in states for other in states]
        for name in filter((lower | table | upper).__contains__, smooth):
            below, here, above = (
                part.get(name, 0 * value) for part in (lower, table, upper)
            )
            # A parameter at 0 may have no meaning below it.
            rise = np.where(value == 0, above - here, (above - below) / 2)
            size = np.abs(here) + np.abs(above)
            rise = np.where(np.abs(rise) > 1e-13 * size, rise, 0)
            jumps = (np.abs(rise) > 1e3 * _DIFFERENCE * size) & (here != 0)
            if rise.any():
                slopes[slope(name, parameter)] = np.where(jumps, np.nan, rise / step)
        return slopes


def _alike(first: Table, second: Table) -> bool:
    return first.keys() == second.keys() and all(
        np.allclose(first[name], second[name], 1e-9, 0, equal_nan=True)
        for name in first
    )
