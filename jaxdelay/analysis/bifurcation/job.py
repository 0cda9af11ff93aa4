"""Equilibria over the range of one parameter or two, and where they change."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np

from jaxdelay.analysis.analyze import refuse_bad_input
from jaxdelay.analysis.at_rest import AtRest, why_no_equilibria
from jaxdelay.analysis.bifurcation import describing
from jaxdelay.analysis.bifurcation.result import Bifurcations
from jaxdelay.analysis.bifurcation.scans import curves_through, lines_to_scan, scan
from jaxdelay.ensemble.ranges import GivenRange, Range
from jaxdelay.ensemble.varying import with_varied_parameters
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.public import Model
from jaxdelay.options import OF_SIMULATIONS, Options
from jaxdelay.progress import progress_bar
from jaxdelay.run.resolve import Attrs, prepare, resolve
from jaxdelay.steady.continuation.rests import Span, system_at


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

    lines = lines_to_scan(at_rest, spans)
    has_curves = len(spans) == 2
    notes: list[str] = []
    with progress_bar("bifurcation", len(lines) + has_curves, progress) as advance:
        scans = [scan(at_rest, spans, line, notes, advance) for line in lines]
        if all(each.diagram is None for each in scans):
            raise JaxdelayError(
                "no isolated equilibrium was found in that range. "
                + " ".join(dict.fromkeys(notes))
                + " See what jaxdelay analyze finds, or sweep a statistic"
            )
        followed = curves_through(at_rest, spans, scans) if has_curves else []
        advance(has_curves)
    held = {}
    if has_curves:
        held[spans[1].name] = float(spans[1].value(np.array(lines[0].shares[1])))
    return Bifurcations(
        parameters=names,
        held=held,
        **describing.diagram(at_rest, scans[0].diagram, notes),
        curves=[describing.curve(at_rest, *each) for each in followed],
        notes=list(dict.fromkeys(notes)),
        attrs=_attrs(at_rest, dict(zip(names, ranges, strict=True)), options),
    )


def _refuse_what_has_none(
    at_rest: AtRest, spans: tuple[Span, ...], options: Options
) -> None:
    for corner in itertools.product((0, 1), repeat=len(spans)):
        system = system_at(at_rest.system, spans, np.array([corner]))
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


def _attrs(at_rest: AtRest, ranges: dict[str, Range], options: Options) -> Attrs:
    untimed = replace(at_rest.given, run={})
    run = resolve(untimed, {"dt": 1, "t_end": 1, "max_delay": options.get("max_delay")})
    as_given = {name: each.as_given for name, each in ranges.items()}
    attrs = run.attrs("bifurcation", ranges=as_given)
    return {
        k: v for k, v in attrs.items() if k not in (*OF_SIMULATIONS, "noise_stream")
    }
