"""Does the disease die out? Thresholds, equilibria, stability and invasion together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, Unpack

import numpy as np

from jaxdelay.analysis.at_rest import AtRest, why_no_equilibria
from jaxdelay.analysis.fate import end_of_start
from jaxdelay.analysis.reproduction import reproduction_numbers
from jaxdelay.analysis.simulated_rate import PASSED_ON
from jaxdelay.analysis.verdict import invasion_verdict
from jaxdelay.arrays.types import Floats
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.ensemble.invasion.rate import why_no_invasion_rate
from jaxdelay.errors import shorten
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.model.mean_field import mean_field
from jaxdelay.model.transmission import with_transmission
from jaxdelay.options import Options
from jaxdelay.run import probes
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import positive, prepare, resolve
from jaxdelay.steady.covariance import NoCovarianceError
from jaxdelay.steady.equilibria import Equilibrium, find_equilibria
from jaxdelay.steady.stability import stability
from jaxdelay.steady.system import System

Report: TypeAlias = dict[str, Any]  # plain values, as JSON has them

_WITHOUT = ("scheme", "theta", "save_every", "burn_in")
_IN_ORDER = (
    *("thresholds", "equilibria", "invasion_rate", "verdict"),
    *("reproduction_number", "can_go_negative", "notes"),
)


def analyze(
    model: Model | str,
    *,
    transmission: Sequence[str] | str | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Report:
    """The long-run behaviour of a model. It needs no `t_end` or `dt`.

    Args:
        model: A model, a built-in name or a path.
        transmission: The parameters that the reproduction number divides, if not the
            model's own list.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial and max_delay; and, for the invasion rate,
            paths, seed, precision, t_end (the first horizon tried) and dt (an upper
            limit).

    Returns:
        A dict of `thresholds`; `equilibria` of the noise-free system, each with
        `state`, `disease_free`, `stable`, `isolated`, `rightmost_root` and `roots` as
        [real, imag], and if it is stable the `covariance` of the noise about it;
        `invasion_rate` with `value`, `se`, `bias` (a bound), `dt` and `t_end`;
        `verdict` ("dies out", "persists", "too close to call" or "undecided");
        `can_go_negative`, from state to cause; and `notes`, which give the reason for
        whatever is undecided. Given transmission parameters, `reproduction_number` has
        `noise_free`, `with_noise` and `se`. It, the rate and the verdict are None if
        there is no disease-free process.

    >>> report = jd.analyze("hiv", params={"mu": 0.5, "lam": 0.3})
    >>> round(report["thresholds"]["R0"], 3), report["verdict"]
    (1.048, 'dies out')
    """
    report: Report = {}
    for part in parts_of_analysis(model, options, progress, transmission):
        report |= part | {"notes": report.get("notes", []) + part.get("notes", [])}
    return {key: report[key] for key in _IN_ORDER if key in report}


def parts_of_analysis(
    given: Model | str,
    options: Options,
    progress: bool | None,
    transmission: Sequence[str] | str | None = None,
) -> Iterator[Report]:
    """The parts of the report, each once it is known."""
    as_given = with_transmission(prepare(given, options, _WITHOUT), transmission)
    at_rest = AtRest.of(as_given, "analyze")
    model = mean_field(as_given).written_out("analyze")
    refuse_bad_input(model, at_rest.system, options)
    yield {"thresholds": model.threshold_values()}
    without_noise = equilibria_of(at_rest, options)
    if draws := [draw.name for draw in model.equations.supplies.draws]:
        without_noise["notes"].append(
            f"The draws are at their medians: {', '.join(draws)}."
        )
    if as_given.equations.demography != CONTINUOUS:
        without_noise["notes"].append(
            "The flows are at their means. With few individuals, an infection that "
            "persists here may still die out by chance."
        )
    shown = [_in_own_states(each, as_given) for each in without_noise["equilibria"]]
    yield without_noise | {"equilibria": shown}
    invasion = _invasion(model, without_noise["equilibria"], options, progress)
    yield invasion
    if as_given.transmission:
        number = None
        notes: list[str] = []
        if rate := invasion["invasion_rate"]:
            number, notes = reproduction_numbers(as_given, rate, options, progress)
        yield {"reproduction_number": number, "notes": notes}


def _in_own_states(equilibrium: Report, model: Definition) -> Report:
    own = set(model.equations.elements)
    return equilibrium | {
        "state": {k: v for k, v in equilibrium["state"].items() if k in own}
    }


def refuse_bad_input(model: Definition, system: System, options: Options) -> None:
    for name, value in (("dt", options.get("dt")), ("t_end", options.get("t_end"))):
        if value is not None:
            positive(name, value)
    span = float(system.delays(np.nan_to_num(system.start())).max()) or 1.0
    given = {
        name: options.get(name) for name in PASSED_ON if options.get(name) is not None
    }
    # Only an invasion rate must be told how long a moving delay can get.
    reach = {} if "max_delay" in model.run or model.infected else {"max_delay": span}
    model = replace(
        model, equations=replace(model.equations, events=())
    )  # no dt is set
    plan_for(resolve(model, {**reach, **given, "dt": span, "t_end": span}, _WITHOUT))


def equilibria_of(at_rest: AtRest, options: Options) -> Report:
    _, model, system = at_rest
    eq, described = model.equations, []
    notes: list[str] = []
    if reason := why_no_equilibria(system):
        notes.append(f"{reason}, so there are no equilibria to find.")
    else:
        if eq.events:
            notes.append(
                "The equilibria take jumps at their mean, and leave out events."
            )
        equilibria = find_equilibria(system, model.infected)
        if not all(each.isolated for each in equilibria):
            equilibria, note = _with_families(model, system, equilibria, options)
            notes.append(note)
        for equilibrium in equilibria:
            description, doubt = _describe(at_rest, equilibrium)
            described.append(description)
            notes += [doubt] if doubt else []
    watched = eq.nonnegative or model.infected
    exits = probes.orthant_exits(eq, model.parameters) if watched else {}
    notes += [
        f"Solutions can leave the positive orthant: the {cause} of {state} can take it "
        "below zero."
        for state, cause in exits.items()
    ]
    return {"equilibria": described, "can_go_negative": exits, "notes": notes}


def _with_families(
    model: Definition, system: System, equilibria: list[Equilibrium], options: Options
) -> tuple[list[Equilibrium], str]:
    """Show the member that the start reaches, unless a rare infection meets another."""
    note = (
        "Some equilibria lie in a family: one member is shown, with its stability "
        "across the family."
    )
    max_delay = options.get("max_delay") or model.run.get("max_delay")
    is_unbounded = max_delay is None and any(map(system.eq.moves, system.eq.reads))
    if is_unbounded or system.eq.events or system.eq.same_rests:
        return equilibria, note
    end = end_of_start(model, system, max_delay)
    if end is None:
        return equilibria, note
    ends_apart = any(e.isolated and np.allclose(e.x, end, 1e-4, 0) for e in equilibria)
    ends_free = bool(model.infected) and not end[system.mask(model.infected)].any()
    if not ends_apart and not ends_free:
        equilibria = [
            each if each.isolated or each.disease_free else each._replace(x=end)
            for each in equilibria
        ]
    return (
        equilibria,
        f"{note} Without noise, this start ends at {_spelled(model, end)}.",
    )


def _spelled(model: Definition, x: Floats) -> str:
    pairs = zip(model.states, x, strict=True)
    return shorten(", ".join(f"{state} = {value:.6g}" for state, value in pairs), 200)


def _describe(at_rest: AtRest, at: Equilibrium) -> tuple[Report, str]:
    """With a note on whatever is in doubt."""
    _, model, system = at_rest
    found = stability(system, at, system.mask(model.infected))
    roots = [[root.real, root.imag] for root in found.roots]
    description = {
        "state": dict(zip(model.states, at.x.tolist(), strict=True)),
        "disease_free": at.disease_free,
        "stable": found.stable,
        "isolated": at.isolated,
        "rightmost_root": roots[0] if roots else None,
        "roots": roots,
    }
    place = _spelled(model, at.x)
    if found.stable is None and found.doubt:
        return description, f"The stability at {place} is undecided: {found.doubt}."
    if found.stable:
        try:
            description["covariance"] = at_rest.covariance(
                at.x, found.roots, at.neutral
            )
        except NoCovarianceError as reason:
            return description | {
                "covariance": None
            }, f"No covariance at {place}: {reason}."
    return description, ""


def _is_sustained(model: Definition, equilibrium: Report) -> bool:
    """Whether it is stable, with infected who come and go and do not merely stay."""
    if not equilibrium["stable"] or equilibrium["disease_free"]:
        return False
    system = System.of(model.equations, model.parameters)
    x = np.array([list(equilibrium["state"].values())])
    slopes = system.slopes(x)
    flows = slopes.turnover + np.matvec(slopes.size, np.abs(x))
    return bool(flows[0, system.mask(model.infected)].any())


def _invasion(
    model: Definition, equilibria: list[Report], options: Options, progress: bool | None
) -> Report:
    if reason := why_no_invasion_rate(model):
        return {
            "invasion_rate": None,
            "verdict": None,
            "notes": [f"No invasion rate: {reason}."],
        }
    rate, verdict, notes = invasion_verdict(model, options, progress)
    if verdict == "dies out" and any(_is_sustained(model, each) for each in equilibria):
        notes.append(
            "The verdict is for a rare infection. Without noise, an endemic "
            "equilibrium is stable."
        )
    return {"invasion_rate": rate, "verdict": verdict, "notes": notes}
