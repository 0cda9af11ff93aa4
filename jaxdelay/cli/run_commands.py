"""The commands that run ensembles: simulate, sweep, convergence and sensitivity."""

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
    THRESHOLD,
    DesignFlags,
    LargeJobFlags,
    OutputFlags,
    PathViewFlags,
    Repeated,
    RunFlags,
    ThresholdFlags,
    output_flags,
    run_flags,
)
from jaxdelay.cli.output import dataset_json, deliver
from jaxdelay.cli.plot_command import draw_paths
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.options import Options

if TYPE_CHECKING:
    import xarray as xr

    from jaxdelay.ensemble.designs import Vary

_DATASET_OUTPUT = output_flags(".nc", ".csv")
# An = before any bracket ends a name. One inside belongs to a comparison, as in I <= 1.
_STARTS_WITH_NAME = re.compile(r"[^(]*=")


class SimulateFlags(RunFlags, OutputFlags, PathViewFlags):
    pass


@click.command()
@run_flags(without=("burn_in",))
@_DATASET_OUTPUT
@PATH_VIEW
def simulate(**flags: Unpack[SimulateFlags]) -> None:
    """Simulate sample paths."""
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    require_known("state in --show", parsing.listed(flags["show"]), model.states)
    run = jd.simulate(model, **options)
    deliver(
        run,
        flags,
        tabulate=tables.paths,
        draw=lambda: draw_paths(run, flags),
        to_json=tables.final_summary,
    )


class SweepFlags(RunFlags, DesignFlags, LargeJobFlags, OutputFlags, ThresholdFlags):
    stat: Repeated


@click.command()
@run_flags()
@DESIGN
@click.option(
    "--stat",
    multiple=True,
    metavar="[NAME=]TEXT",
    help="A statistic, such as 'level=mean(I)'. Repeatable.",
)
@LARGE_JOB
@_DATASET_OUTPUT
@THRESHOLD
def sweep(**flags: Unpack[SweepFlags]) -> None:
    """Statistics over many paths, at many parameter values.

    A statistic is mean, var, min, max, final, growth or curve of an expression, or
    invasion_rate().
    """
    from jaxdelay.cli import tables
    from jaxdelay.model.definition import FLAGS
    from jaxdelay.model.public import definition_of

    model, options = arguments.model_and_options(flags)
    stats = _statistics(flags["stat"])
    levels = arguments.threshold_levels(flags["threshold"])
    vary = arguments.design(flags, options.get("seed"))
    variables = [*definition_of(model).thresholds, *stats, *FLAGS]
    require_known("name in --threshold", levels or (), variables)
    if flags["plot"]:
        _require_drawable(vary, stats)
    result = jd.sweep(
        model,
        vary,
        stats or None,
        store=flags["store"],
        cluster=flags["cluster"],
        **options,
    )
    deliver(
        result,
        flags,
        tabulate=tables.points,
        draw=lambda: jd.plots.sweep(result, threshold=levels),
        to_json=dataset_json,
    )


def _statistics(items: Iterable[str]) -> dict[str, str]:
    """The texts of --stat by name. One that has no name is named after its text."""
    from jaxdelay.ensemble.statistics import name_for

    named = [
        item if _STARTS_WITH_NAME.match(item) else f"{name_for(item)}={item}"
        for item in items
    ]
    return parsing.pairs("--stat", named, parsing.verbatim)


def _require_drawable(vary: "Vary", stats: Mapping[str, str]) -> None:
    """Refuse, before the work, a grid that is neither a line nor a map."""
    if not isinstance(vary, dict):  # a table of points is drawn as a scatter
        return
    dimensions = sum(len(values) > 1 for values in vary.values())
    if any(text.startswith("curve") for text in stats.values()):
        dimensions += 1
    if dimensions not in (1, 2):
        raise JaxdelayError(
            "--plot needs one or two varied parameters (a curve counts as one), "
            f"not {dimensions}. "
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
        draw=lambda: jd.plots.convergence(result),
        to_json=dataset_json,
    )


class SensitivityFlags(RunFlags, DesignFlags, LargeJobFlags, OutputFlags):
    of: str | None
    wrt: Repeated
    mode: str
    ranges: Repeated
    method: str | None
    points: int | None


@click.command()
@run_flags()
@click.option(
    "--of",
    metavar="TEXT",
    help="The statistic. [default: the mean of the infected states]",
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
        draw=lambda: jd.plots.sensitivity(result),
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
