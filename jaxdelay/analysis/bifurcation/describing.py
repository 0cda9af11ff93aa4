"""Branches, points and curves as plain values."""

import math
from typing import Any

import numpy as np

from jaxdelay.analysis.at_rest import AtRest
from jaxdelay.arrays.types import Floats
from jaxdelay.steady.continuation import tracing
from jaxdelay.steady.continuation.crossings import HOPF, TRANSCRITICAL
from jaxdelay.steady.continuation.diagram import (
    FROM_A_CROSSING,
    MOST_BRANCHES,
    Branch,
    Diagram,
    Point,
)
from jaxdelay.steady.continuation.normal_form import lyapunov_coefficient
from jaxdelay.steady.continuation.rests import Rests
from jaxdelay.steady.continuation.tracing import Traced

Description = dict[str, Any]

_TROUBLES = (tracing.UNBOUNDED, tracing.STUCK, tracing.TOO_LONG)
_WHY_UNSURE = {  # by whether there are roots at all
    True: "the delay is long for the rates, so crossings may be missed",
    False: "the drift has no finite slope, so its stability is unknown",
}
_BY_ARMS = {
    (): "degenerate",
    (1,): "forward",
    (-1,): "backward",
    (1, 1): "pitchfork",
    (-1, -1): "pitchfork",
}


def diagram(at_rest: AtRest, found: Diagram | None, notes: list[str]) -> Description:
    """Its `points` and `branches`. What is in doubt is added to the notes."""
    if found is None:
        return {"points": [], "branches": []}
    rests, name = found.rests, found.rests.spans[0].name
    points = [_point(at_rest, rests, point) for point in found.points]
    branches = [_branch(at_rest, found, branch) for branch in found.branches]
    for number, (branch, told) in enumerate(zip(found.branches, branches, strict=True)):
        for end, value in zip(
            told["ends"], (told["value"][0], told["value"][-1]), strict=True
        ):
            if end in _TROUBLES:
                notes.append(f"Branch {number} ends at {name} = {value:.6g}: {end}.")
        for has_roots, reason in _WHY_UNSURE.items():
            unsure = [
                node.y[-1]
                for node, spectrum in branch.examined.samples
                if not spectrum.complete and bool(len(spectrum.roots)) == has_roots
            ]
            if unsure:
                low, high = rests.spans[0].value(np.sort(unsure)[[0, -1]])
                place = f"from {name} = {low:.6g} to" if low < high else f"at {name} ="
                notes.append(f"On branch {number}, {place} {high:.6g}, {reason}.")
    if len(branches) == MOST_BRANCHES:
        notes.append(f"Only the first {MOST_BRANCHES} branches are followed.")
    if at_rest.given.equations.events:
        notes.append("The equilibria take jumps at their mean, and leave out events.")
    return {
        "points": sorted(points, key=lambda each: each["value"]),
        "branches": branches,
    }


def _state(at_rest: AtRest, x: Floats) -> Description:
    by_name = dict(zip(at_rest.quiet.states, x.T.tolist(), strict=True))
    return {name: by_name[name] for name in at_rest.own_states}


def _point(at_rest: AtRest, rests: Rests, point: Point) -> Description:
    kind, (y, _, root), _ = point.crossing
    x = rests.state(y)
    told = {
        "kind": kind,
        "value": float(rests.spans[0].value(y[-1])),
        "state": _state(at_rest, x),
        "branch": point.branch,
        "criticality": _BY_ARMS.get(point.arms) if kind == TRANSCRITICAL else None,
    }
    if kind != HOPF:
        return told
    scale = np.where(x == 0, rests.floor, np.abs(x))
    coefficient = lyapunov_coefficient(
        rests.at(y), rests.from_above(y), scale, root.imag
    )
    criticality = "supercritical" if coefficient < 0 else "subcritical"
    return told | {
        "criticality": "degenerate"
        if math.isnan(coefficient) or not coefficient
        else criticality,
        "frequency": root.imag,
        "lyapunov_coefficient": coefficient,
    }


def _branch(at_rest: AtRest, found: Diagram, branch: Branch) -> Description:
    """Each crossing is a node, which is stable if it borders a stable stretch."""
    samples, crossings = branch.examined
    verdicts = [each.unstable == 0 and len(each.spectrum.roots) > 0 for each in samples]
    places, stable = [samples[0].node.y], [verdicts[0]]
    for index, between in enumerate(crossings):
        for order, crossing in enumerate(between):
            places.append(crossing.node.y)
            is_last = order == len(between) - 1
            stable.append(
                (order == 0 and verdicts[index]) or (is_last and verdicts[index + 1])
            )
        places.append(samples[index + 1].node.y)
        stable.append(verdicts[index + 1])
    nodes, (first, last) = branch.traced
    if first in (tracing.AT_ZERO, FROM_A_CROSSING):
        places, stable = [nodes[0].y, *places], [stable[0], *stable]
    if last == tracing.AT_ZERO:
        places, stable = [*places, nodes[-1].y], [*stable, stable[-1]]
    y, infected = np.array(places), at_rest.system.mask(at_rest.quiet.infected)
    return {
        "value": found.rests.spans[0].value(y[:, -1]).tolist(),
        "state": _state(at_rest, found.rests.state(y)),
        "stable": stable,
        "disease_free": bool(infected.any() and branch.curve.held[infected].all()),
        "ends": [first, last],
    }


def curve(at_rest: AtRest, rests: Rests, kind: str, traced: Traced) -> Description:
    y = np.array([node.y for node in traced.nodes])
    columns = zip(rests.spans, y[:, rests.size :].T, strict=True)
    told: Description = {
        "kind": kind,
        "values": {span.name: span.value(shares).tolist() for span, shares in columns},
        "state": _state(at_rest, rests.state(y)),
        "ends": list(traced.ends),
    }
    if kind == HOPF:
        told["frequency"] = [node.root.imag for node in traced.nodes]
    return told
