"""Does the disease die out? Thresholds, equilibria, stability and invasion together."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias, Unpack

import numpy as np

from jaxdelay.analysis.fate import end_of_start
from jaxdelay.analysis.simulated_rate import PASSED_ON
from jaxdelay.analysis.verdict import invasion_verdict
from jaxdelay.arrays.types import Floats
from jaxdelay.core.events.event import EVERY, SWITCH
from jaxdelay.core.flows.flow import CONTINUOUS
from jaxdelay.ensemble.invasion.rate import why_no_invasion_rate
from jaxdelay.errors import JaxdelayError, shorten
from jaxdelay.language.public import Model
from jaxdelay.model.definition import Definition
from jaxdelay.model.mean_field import mean_field, why_no_mean_field
from jaxdelay.options import Options
from jaxdelay.run import probes
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import positive, prepare, resolve
from jaxdelay.steady.equilibria import Equilibrium, find_equilibria
from jaxdelay.steady.scales import is_forced, typical_sizes
from jaxdelay.steady.stability import stability
from jaxdelay.steady.system import System

Report: TypeAlias = dict[str, Any]  # plain values, as JSON has them

_WITHOUT = ("scheme", "theta", "save_every", "burn_in")


def analyze(
    model: Model | str, *, progress: bool | None = None, **options: Unpack[Options]
) -> Report:
    """The long-run behaviour of a model. It needs no `t_end` or `dt`.

    Args:
        model: A model, a built-in name or a path.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: params, history, initial and max_delay; and, for the invasion rate,
            paths, seed, precision, t_end (the first horizon tried) and dt (an upper
            limit).

    Returns:
        A dict of `thresholds`; `equilibria` of the noise-free system, each with
        `state`, `disease_free`, `stable`, `isolated`, `rightmost_root` and `roots` as
        [real, imag]; `invasion_rate` with `value`, `se`, `bias` (a bound), `dt` and
        `t_end`; `verdict` ("dies out", "persists", "too close to call" or
        "undecided"); `can_go_negative`, from state to cause; and `notes`, which give
        the reason for whatever is undecided. The rate and the verdict are None if
        there is no disease-free process.

    >>> report = jd.analyze("hiv", params={"mu": 0.5, "lam": 0.3})
    >>> round(report["thresholds"]["R0"], 3), report["verdict"]
    (1.048, 'dies out')
    """
    thresholds, equilibria, invasion = parts_of_analysis(model, options, progress)
    return {
        "thresholds": thresholds["thresholds"],
        "equilibria": equilibria["equilibria"],
        "invasion_rate": invasion["invasion_rate"],
        "verdict": invasion["verdict"],
        "can_go_negative": equilibria["can_go_negative"],
        "notes": equilibria["notes"] + invasion["notes"],
    }


def parts_of_analysis(
    given: Model | str, options: Options, progress: bool | None
) -> Iterator[Report]:
    """The thresholds, the equilibria and the invasion rate, each once it is known."""
    as_given = prepare(given, options, _WITHOUT)
    if reason := why_no_mean_field(as_given):
        raise JaxdelayError(
            f"analyze cannot write this model as delay equations: {reason}. "
            "Use statistics of a simulation, such as growth(I)"
        )
    model = mean_field(as_given).written_out("analyze")
    # Stratonovich's correction is a part of the noise.
    uncorrected = replace(as_given.equations, stratonovich=False)
    quiet = mean_field(replace(as_given, equations=uncorrected)).written_out("analyze")
    system = System.of(quiet.equations, model.parameters)
    _refuse_bad_input(model, system, options)
    yield {"thresholds": model.threshold_values()}
    without_noise = _without_noise(quiet, system, options)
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
    yield _invasion(model, without_noise["equilibria"], options, progress)


def _in_own_states(equilibrium: Report, model: Definition) -> Report:
    own = set(model.equations.elements)
    return equilibrium | {
        "state": {k: v for k, v in equilibrium["state"].items() if k in own}
    }


def _refuse_bad_input(model: Definition, system: System, options: Options) -> None:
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


def _without_noise(model: Definition, system: System, options: Options) -> Report:
    eq, notes, described = model.equations, [], []
    restless = [event.name for event in eq.events if event.kind in (EVERY, SWITCH)]
    if restless:
        notes.append(f"{restless[0]} never stops, so there are no equilibria to find.")
    elif _depends_on_time(system):
        notes.append("The drift depends on t, so there are no equilibria to find.")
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
            description, doubt = _describe(model, system, equilibrium)
            described.append(description)
            if doubt:
                place = _spelled(model, equilibrium.x)
                notes.append(f"The stability at {place} is undecided: {doubt}.")
    watched = eq.nonnegative or model.infected
    exits = probes.orthant_exits(eq, model.parameters) if watched else {}
    notes += [
        f"Solutions can leave the positive orthant: the {cause} of {state} can take it "
        "below zero."
        for state, cause in exits.items()
    ]
    return {"equilibria": described, "can_go_negative": exits, "notes": notes}


def _depends_on_time(system: System) -> bool:
    eq = system.eq
    if any(("t", "") in uses for uses in eq.structure.bounds.values()):
        return True
    every = np.ones(len(eq.states), bool)
    return is_forced(system, typical_sizes(system, system.start()), every, ~every)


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


def _describe(model: Definition, system: System, at: Equilibrium) -> tuple[Report, str]:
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
    return description, found.doubt if found.stable is None else ""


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
