"""Equilibria over the range of one parameter or two, and where they change."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxdelay.analysis.analyze import refuse_bad_input
from jaxdelay.analysis.at_rest import AtRest, why_no_equilibria
from jaxdelay.analysis.bifurcation import describing
from jaxdelay.analysis.bifurcation.result import Bifurcations
from jaxdelay.arrays.types import Floats
from jaxdelay.ensemble.ranges import GivenRange, Range
from jaxdelay.ensemble.varying import with_varied_parameters
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.public import Model
from jaxdelay.options import OF_SIMULATIONS, Options
from jaxdelay.progress import progress_bar
from jaxdelay.run.resolve import Attrs, prepare, resolve
from jaxdelay.steady.continuation import curves
from jaxdelay.steady.continuation.diagram import Diagram
from jaxdelay.steady.continuation.rests import Rests, Span, system_at
from jaxdelay.steady.continuation.tracing import Traced, lies_on
from jaxdelay.steady.equilibria import find_equilibria
from jaxdelay.steady.system import System

# Where equilibria are sought, as shares of a range. They avoid its round values.
_SEEDS = (0.5371, 0.0213, 0.9827, 0.2617, 0.7753)
_FURTHER_SCANS = (0.1131, 0.8873)  # of a second parameter
_MANY_STATES = 12  # from here on, only the first of each


def bifurcation(
    model: Model | str,
    vary: Mapping[str, GivenRange],
    *,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Bifurcations:
    """Follow the equilibria without noise over a range, and find where they change.

    Args:
        model: A model, a built-in name or a path.
        vary: {parameter: (low, high)}, or (low, high, "log"). With a second parameter,
            the points are followed as curves in both.
        progress: Whether to show a bar.
        **options: params, history, initial, demography and max_delay.

    Returns:
        A dict. Each of its `points` has a `kind` ("hopf", "fold" or "transcritical"),
        the first parameter's `value`, the `state`, its `branch` and its `criticality`;
        a Hopf point also has the angular `frequency` and the `lyapunov_coefficient`.
        Each of its `branches` has lists of `value`, `state` and `stable`, and the
        reasons for its two `ends`. Each of its `curves` has a `kind` and `values`.

    >>> model = jd.Model(
    ...     parameters={"tau": 1},
    ...     history={"x": 1},
    ...     delays={"old": jd.Lag("x", "tau")},
    ...     drift=lambda t, x, past, p: {"x": x["x"] * (1 - past["old"])},
    ... )
    >>> (point,) = jd.bifurcation(model, {"tau": (0, 3)})["points"]
    >>> point["kind"], round(point["value"], 4), point["criticality"]
    ('hopf', 1.5708, 'supercritical')
    """
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        raise JaxdelayError(
            'vary must give the range of one parameter or two, as in {"tau": (0, 10)}'
        )
    given = prepare(model, options, OF_SIMULATIONS)
    given, names = with_varied_parameters(given, vary, options.get("params") or ())
    ranges = [Range.of(name, each) for name, each in vary.items()]
    spans = tuple(Span(name, *each) for name, each in zip(names, ranges, strict=True))
    at_rest = AtRest.of(given, "bifurcation")
    _refuse_what_has_none(at_rest, spans, options)

    shares = [_own_share(span, given.parameters[span.name]) for span in spans]
    scans = [(0, shares)]
    if len(spans) == 2 and len(at_rest.quiet.states) < _MANY_STATES:
        scans += [(0, [0, share]) for share in _FURTHER_SCANS]
    scans += [(1, shares)] * (len(spans) == 2)
    with progress_bar("bifurcation", len(scans) + len(spans) - 1, progress) as advance:
        notes: list[str] = []
        diagrams = [_scan(at_rest, spans, *scan, notes, advance) for scan in scans]
        if diagrams[0] is None and not any(diagrams):
            raise JaxdelayError(
                "no isolated equilibrium was found in that range. "
                + " ".join(dict.fromkeys(notes))
                + " See what jaxdelay analyze finds, or sweep a statistic"
            )
        followed = _curves(at_rest, spans, list(zip(scans, diagrams, strict=True)))
        advance(len(spans) - 1)
    held = {
        s.name: float(s.value(np.array(at)))
        for s, at in zip(spans[1:], shares[1:], strict=True)
    }
    return Bifurcations(
        parameters=names,
        held=held,
        **describing.diagram(at_rest, diagrams[0], notes),
        curves=[describing.curve(at_rest, *each) for each in followed],
        notes=list(dict.fromkeys(notes)),
        attrs=_attrs(at_rest, spans, options),
    )


def _refuse_what_has_none(
    at_rest: AtRest, spans: tuple[Span, ...], options: Options
) -> None:
    corners = np.array([[0, 0], [1, 1], [0, 1], [1, 0]])[
        : 2 ** len(spans), : len(spans)
    ]
    for shares in corners:
        system = system_at(at_rest.system, spans, shares[None])
        values = {name: float(value[0]) for name, value in system.parameters.items()}
        at_corner = replace(at_rest.quiet, parameters=values, infected=())
        try:
            refuse_bad_input(at_corner, system, options)
        except JaxdelayError as error:
            place = ", ".join(f"{s.name} = {values[s.name]:g}" for s in spans)
            raise JaxdelayError(f"at {place}: {error}") from None
        if reason := why_no_equilibria(system):
            raise JaxdelayError(
                f"{reason}, so the model has no equilibria to follow. Switch that off "
                "with params, or sweep invasion_rate(), lyapunov(), or the min and max "
                "of a state"
            )


def _own_share(span: Span, value: float) -> float:
    """That of the model's value, or the middle if that is not inside the range."""
    return span.share(value) if span.low < value < span.high else _SEEDS[0]


def _scan(
    at_rest: AtRest,
    spans: tuple[Span, ...],
    along: int,
    shares: list[float],
    notes: list[str],
    advance: Callable[[float], None],
) -> Diagram | None:
    """The diagram of one parameter, with any other held at its share."""
    held, span = system_at(at_rest.system, spans, np.array([shares])), spans[along]
    places = _SEEDS[
        : 1 if len(held.eq.states) >= _MANY_STATES else 5 if len(spans) == 1 else 2
    ]
    seeds = []
    for share in places:
        found = find_equilibria(
            system_at(held, [span], np.array([[share]])), at_rest.quiet.infected
        )
        allowed = [each for each in found if (each.x[_one_sided(at_rest)] >= 0).all()]
        seeds += [(each.x, share) for each in allowed if each.isolated]
        if not all(each.isolated for each in allowed):
            notes.append(
                "Equilibria in a family, as in SIR without births, are left out."
            )
        advance(0.5 / len(places))
    diagram = None
    if seeds:
        known = np.array([x for x, _ in seeds])
        rests = Rests.of(held, (span,), known, _one_sided(at_rest))
        diagram = Diagram(rests)
        diagram.grow_from([rests.place(x, np.array([share])) for x, share in seeds])
    advance(0.5)
    return diagram


def _one_sided(at_rest: AtRest) -> Floats:
    system: System = at_rest.system
    return np.asarray(system.nonnegative | system.mask(at_rest.quiet.infected))


def _curves(
    at_rest: AtRest,
    spans: tuple[Span, ...],
    scanned: list[tuple[tuple[int, list[float]], Diagram | None]],
) -> list[tuple[Rests, str, Traced]]:
    """Through the points of each scan, and each only once."""
    starts = [
        (point.crossing, diagram.rests.state(point.crossing.node.y), along, shares)
        for (along, shares), diagram in scanned
        if diagram and len(spans) == 2
        for point in diagram.points
    ]
    if not starts:
        return []
    known = np.array([x for _, x, _, _ in starts])
    rests = Rests.of(at_rest.system, spans, known, _one_sided(at_rest))
    found: list[tuple[Rests, str, Traced]] = []
    for (kind, node, _), x, along, shares in starts:
        y = rests.place(x, np.where(np.arange(2) == along, node.y[-1], shares))
        if any(
            kind == other and lies_on(y, traced.nodes) for _, other, traced in found
        ):
            continue
        if traced := curves.follow(rests, kind, y, node.root):
            found.append((rests, kind, traced))
    return found


def _attrs(at_rest: AtRest, spans: tuple[Span, ...], options: Options) -> Attrs:
    untimed = replace(at_rest.given, run={})
    run = resolve(untimed, {"dt": 1, "t_end": 1, "max_delay": options.get("max_delay")})
    ranges = {name: Range(*rest).as_given for name, *rest in map(list, spans)}  # type: ignore[arg-type]
    attrs = run.attrs("bifurcation", ranges=ranges)
    return {
        k: v for k, v in attrs.items() if k not in (*OF_SIMULATIONS, "noise_stream")
    }
