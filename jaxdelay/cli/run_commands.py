"""The commands that run ensembles: simulate, sweep, convergence and sensitivity."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Unpack

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.flags import (
    DESIGN,
    LARGE_JOB,
    PATH_VIEW,
    SHOW,
    THRESHOLD,
    TRANSMISSION,
    DesignFlags,
    LargeJobFlags,
    OutputFlags,
    PathViewFlags,
    Repeated,
    RunFlags,
    output_flags,
    run_flags,
)
from jaxdelay.cli.output import dataset_json, deliver
from jaxdelay.cli.plot_command import ViewFlags, draw_paths, draw_sweep
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.options import Options

if TYPE_CHECKING:
    import xarray as xr

    from jaxdelay.ensemble.designs import Vary

_DATASET_OUTPUT = output_flags(".nc", ".csv")
# An = before any bracket ends a name. One inside belongs to a comparison, as in I <= 1.
_STARTS_WITH_NAME = re.compile(r"[^(]*=")


class SimulateFlags(RunFlags, DesignFlags, OutputFlags, PathViewFlags):
    keep: Repeated


@click.command()
@run_flags(without=("burn_in",))
@DESIGN
@click.option(
    "--keep",
    multiple=True,
    metavar="NAMES",
    help="The states and definitions to save. [default: the states]",
)
@_DATASET_OUTPUT
@PATH_VIEW
def simulate(**flags: Unpack[SimulateFlags]) -> None:
    """Simulate sample paths. With --vary, each scenario has the same noise."""
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    vary = arguments.design(flags, options.get("seed"))
    if flags["plot"] and isinstance(vary, dict):
        from jaxdelay.plots.ensembles import require_few_scenarios

        require_few_scenarios(math.prod(map(len, vary.values())))
    run = jd.simulate(model, vary, keep=_to_keep(model, flags), **options)
    deliver(
        run,
        flags,
        tabulate=tables.paths,
        draw=lambda look: draw_paths(run, flags, look),
        to_json=tables.final_summary,
    )


def _to_keep(model: "jd.Model", flags: SimulateFlags) -> list[str] | None:
    """What is to be shown is kept too."""
    from jaxdelay.core.dimensions import Key
    from jaxdelay.language.public import definition_of
    from jaxdelay.language.vocabulary import Vocabulary

    keep, shown = (
        parsing.listed(flags["keep"]),
        list(map(Key.of, parsing.listed(flags["show"]))),
    )
    if shown:
        vocabulary = Vocabulary(definition_of(model))
        require_known(
            "state in --show", [key.name for key in shown], vocabulary.quantities
        )
        for key in filter(lambda key: key.subscripts, shown):
            key.place_in(vocabulary.scope.axes_of(key.name))  # which checks its labels
    return (
        [*(keep or model.states), *(key.name for key in shown)]
        if keep or shown
        else None
    )


class SweepFlags(RunFlags, DesignFlags, LargeJobFlags, OutputFlags, ViewFlags):
    stat: Repeated
    quantiles: str | None
    transmission: Repeated


@click.command()
@run_flags()
@DESIGN
@click.option(
    "--stat",
    multiple=True,
    metavar="[NAME=]TEXT",
    help="A statistic, such as 'level=mean(I)'. Repeatable.",
)
@click.option(
    "--quantiles",
    metavar="LEVELS",
    help="Add these over the paths, as in 0.05,0.5,0.95.",
)
@TRANSMISSION
@LARGE_JOB
@_DATASET_OUTPUT
@click.option(
    "--kind",
    type=click.Choice(["map", "surface"]),
    default="map",
    help="Draw lines or a heat map; or else a surface.",
)
@SHOW
@THRESHOLD
def sweep(**flags: Unpack[SweepFlags]) -> None:
    """Statistics over many paths, at many parameter values.

    A statistic is mean, var, min, max, final, total, growth, time_of_max, first_time or
    curve of an expression; at(f, time); invasion_rate(), reproduction_number() or
    lyapunov(); or the name of a threshold.
    """
    from jaxdelay.cli import tables
    from jaxdelay.language.public import definition_of
    from jaxdelay.model.definition import FLAGS

    model, options = arguments.model_and_options(flags)
    stats = _statistics(flags["stat"])
    levels = arguments.threshold_levels(flags["threshold"])
    vary = arguments.design(flags, options.get("seed"))
    variables = [*definition_of(model).thresholds, *stats, *FLAGS]
    require_known("name in --threshold", levels or (), variables)
    if flags["plot"]:
        _require_drawable(model, vary, stats, flags["kind"])
    result = jd.sweep(
        model,
        vary,
        stats or None,
        quantiles=_quantiles(flags["quantiles"]),
        store=flags["store"],
        cluster=flags["cluster"],
        **options,
    )
    deliver(
        result,
        flags,
        tabulate=tables.points,
        draw=lambda look: draw_sweep(result, flags, look),
        to_json=dataset_json,
    )


def _quantiles(text: str | None) -> list[float] | None:
    return None if text is None else list(parsing.values("--quantiles", text))


def _statistics(items: Iterable[str]) -> dict[str, str]:
    """The texts of --stat by name. One that has no name is named after its text."""
    from jaxdelay.ensemble.statistics import name_for

    named = [
        item if _STARTS_WITH_NAME.match(item) else f"{name_for(item)}={item}"
        for item in items
    ]
    return parsing.pairs("--stat", named, parsing.verbatim)


def _require_drawable(
    model: "jd.Model", vary: "Vary", stats: Mapping[str, str], kind: str
) -> None:
    """Refuse, before the work, a grid that is neither a line nor a map."""
    from jaxdelay.ensemble.job import dims_of
    from jaxdelay.ensemble.statistics import compile_statistics, named
    from jaxdelay.language.public import definition_of
    from jaxdelay.plots.groups import MOST_LINES

    if not isinstance(vary, dict):  # a table of points is drawn as a scatter
        return
    definition = definition_of(model)
    _, statistics = compile_statistics(definition, named(stats or None, definition))
    varied = sum(len(values) > 1 for values in vary.values())
    allowed, words = ({2}, "two") if kind == "surface" else ({1, 2}, "one or two")
    counts = set()
    for each in statistics:
        count = varied + len(dims_of(each))
        has_panels = kind == "map" and any(a.size <= MOST_LINES for a in each.axes)
        counts.add(2 if count == 3 and has_panels else count)
    if wrong := counts - allowed:
        raise JaxdelayError(
            f"--plot needs {words} varied parameters (a curve or an index counts as "
            f"one), not {max(wrong)}. "
            "For more, save with --out and draw slices with: jaxdelay plot --at"
        )


class ConvergenceFlags(RunFlags, OutputFlags):
    levels: int
    reference: str | None


@click.command()
@run_flags(without=("save_every", "burn_in"))
@click.option(
    "--levels",
    default=4,
    show_default=True,
    help="How many steps to test: dt, dt/2, ...",
)
@click.option(
    "--reference",
    metavar="SCHEME",
    help="The scheme of the fine run, if not the one tested.",
)
@_DATASET_OUTPUT
def convergence(**flags: Unpack[ConvergenceFlags]) -> None:
    """Strong and weak error against dt: is the step small enough?"""
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    result = jd.convergence(
        model, levels=flags["levels"], reference=flags["reference"], **options
    )
    deliver(
        result,
        flags,
        tabulate=tables.errors,
        draw=lambda look: jd.plots.convergence(result, **look),
        to_json=dataset_json,
    )


class SensitivityFlags(RunFlags, DesignFlags, LargeJobFlags, OutputFlags):
    of: str | None
    wrt: Repeated
    mode: str
    ranges: Repeated
    method: str | None
    points: int | None
    transmission: Repeated


@click.command()
@run_flags()
@click.option(
    "--of",
    metavar="TEXT",
    help="The statistic or threshold. [default: the mean of the infected states]",
)
@click.option(
    "--wrt",
    multiple=True,
    metavar="NAMES",
    help="The parameters, separated by commas. [default: all]",
)
@click.option(
    "--mode",
    type=click.Choice(["auto", "forward", "reverse"]),
    default="auto",
    help="The mode of autodiff.",
)
@DESIGN
@click.option(
    "--range",
    "ranges",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="Global indices over this range.",
)
@click.option(
    "--method",
    type=click.Choice(["sobol", "morris", "prcc"]),
    help="With --range. [default: sobol]",
)
@click.option("--points", type=int, help="With --range: the size of the base sample.")
@TRANSMISSION
@LARGE_JOB
@_DATASET_OUTPUT
def sensitivity(**flags: Unpack[SensitivityFlags]) -> None:
    """How a statistic responds to parameters: derivatives, or with --range, global
    indices.
    """
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    is_global = bool(flags["ranges"])
    compute = _global_indices if is_global else _derivatives
    result = compute(model, options, flags)
    deliver(
        result,
        flags,
        tabulate=tables.indices if is_global else tables.points,
        draw=lambda look: jd.plots.sensitivity(result, **look),
        to_json=dataset_json,
    )


def _global_indices(
    model: "jd.Model", options: Options, flags: SensitivityFlags
) -> "xr.Dataset":
    for name in ("wrt", "vary", "design", "sample"):
        if flags.get(name):
            raise JaxdelayError(f"--{name} does not go with --range")
    return jd.global_sensitivity(
        model,
        arguments.ranges("--range", flags["ranges"]),
        flags["of"],
        method=flags["method"] or "sobol",
        points=flags["points"],
        store=flags["store"],
        cluster=flags["cluster"],
        **options,
    )


def _derivatives(
    model: "jd.Model", options: Options, flags: SensitivityFlags
) -> "xr.Dataset":
    for name in ("method", "points"):
        if flags.get(name):
            raise JaxdelayError(f"--{name} needs --range")
    return jd.sensitivity(
        model,
        flags["of"],
        parsing.listed(flags["wrt"]) or None,
        vary=arguments.design(flags, options.get("seed")),
        mode=flags["mode"],
        store=flags["store"],
        cluster=flags["cluster"],
        **options,
    )


COMMANDS = (simulate, sweep, convergence, sensitivity)
