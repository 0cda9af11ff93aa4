"""Diagrams along lines in the parameters, and the curves through their points."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxdelay.analysis.at_rest import AtRest
from jaxdelay.arrays.types import Mask
from jaxdelay.progress import Advance
from jaxdelay.steady.continuation import curves
from jaxdelay.steady.continuation.diagram import Diagram
from jaxdelay.steady.continuation.rests import Rests, Span, system_at
from jaxdelay.steady.continuation.tracing import Traced, lies_on
from jaxdelay.steady.equilibria import find_equilibria

Spans: TypeAlias = tuple[Span, ...]

# Where equilibria are sought, as shares of a range. They avoid its round values.
_SEEDS = (0.5371, 0.0213, 0.9827, 0.2617, 0.7753)
_SEEDS_OF_SEVERAL_LINES = 2
_FURTHER_LINES = (0.1131, 0.8873)  # as shares of a second parameter
_MANY_STATES = 12  # from here on, only the first seed, and no further lines


class Line(NamedTuple):
    along: int  # the parameter that runs through its range
    shares: list[float]  # of each range, at which the other is held


class Scan(NamedTuple):
    line: Line
    diagram: Diagram | None  # None if no equilibrium was found


class Curve(NamedTuple):
    rests: Rests
    kind: str
    traced: Traced


def lines_to_scan(at_rest: AtRest, spans: Spans) -> list[Line]:
    """The first runs along the first parameter, through the model's own values."""
    own = [_own_share(span, at_rest.given.parameters[span.name]) for span in spans]
    if len(spans) == 1:
        return [Line(0, own)]
    further = () if _is_large(at_rest) else _FURTHER_LINES
    return [Line(0, own), *(Line(0, [0, share]) for share in further), Line(1, own)]


def scan(
    at_rest: AtRest, spans: Spans, line: Line, notes: list[str], advance: Advance
) -> Scan:
    held = system_at(at_rest.system, spans, np.array([line.shares]))
    span, one_sided = spans[line.along], _one_sided(at_rest)
    places = _SEEDS if len(spans) == 1 else _SEEDS[:_SEEDS_OF_SEVERAL_LINES]
    places = places[:1] if _is_large(at_rest) else places
    seeds = []
    for share in places:
        there = system_at(held, [span], np.array([[share]]))
        found = find_equilibria(there, at_rest.quiet.infected)
        allowed = [each for each in found if (each.x[one_sided] >= 0).all()]
        seeds += [(each.x, share) for each in allowed if each.isolated]
        if not all(each.isolated for each in allowed):
            notes.append(
                "Equilibria in a family, as in SIR without births, are left out."
            )
        advance(0.5 / len(places))
    diagram = None
    if seeds:
        rests = Rests.of(held, (span,), np.array([x for x, _ in seeds]), one_sided)
        diagram = Diagram(rests)
        diagram.grow_from([rests.place(x, np.array([share])) for x, share in seeds])
    advance(0.5)
    return Scan(line, diagram)


def curves_through(at_rest: AtRest, spans: Spans, scans: list[Scan]) -> list[Curve]:
    """Through the points of every scan in two parameters, and each only once."""
    starts = [
        (line, point.crossing, diagram.rests.state(point.crossing.node.y))
        for line, diagram in scans
        if diagram
        for point in diagram.points
    ]
    if not starts:
        return []
    known = np.array([x for _, _, x in starts])
    rests = Rests.of(at_rest.system, spans, known, _one_sided(at_rest))
    found: list[Curve] = []
    for line, (kind, node, _), x in starts:
        shares = np.where(np.arange(2) == line.along, node.y[-1], line.shares)
        y = rests.place(x, shares)
        if any(each.kind == kind and lies_on(y, each.traced.nodes) for each in found):
            continue
        if traced := curves.follow(rests, kind, y, node.root):
            found.append(Curve(rests, kind, traced))
    return found


def _own_share(span: Span, value: float) -> float:
    """That of the model's value, or the middle if that is not inside the range."""
    return span.share(value) if span.low < value < span.high else _SEEDS[0]


def _is_large(at_rest: AtRest) -> bool:
    return len(at_rest.quiet.states) >= _MANY_STATES


def _one_sided(at_rest: AtRest) -> Mask:
    system = at_rest.system
    return np.asarray(system.nonnegative | system.mask(at_rest.quiet.infected))
