"""The commands that run ensembles, and plot."""

import re
from typing import Any

import click

import jaxdelay as jd
from jaxdelay.cli import flags as f
from jaxdelay.cli.output import deliver, save_figure
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.files import check_target

_DATASET = f.output_flags(".nc", ".csv")
_PATH_VIEW = f.stack(
    click.option(
        "--kind",
        type=click.Choice(["paths", "phase", "density"]),
        default="paths",
        help="The plot of paths.",
    ),
    click.option(
        "--show",
        multiple=True,
        metavar="NAMES",
        help="The states or statistics to plot.",
    ),
)
_THRESHOLD = click.option(
    "--threshold",
    multiple=True,
    metavar="NAME[=LEVEL]",
    help="Plot where a threshold or statistic crosses 1, or LEVEL.",
)


def _levels(items: tuple[str, ...]) -> dict[str, float] | None:
    return (
        f.pairs(
            "--threshold",
            [item if "=" in item else f"{item}=1" for item in items],
            f.number,
        )
        or None
    )


def _draw_paths(run: Any, flags: dict[str, Any]) -> Any:
    return getattr(jd.plots, flags["kind"])(run, f.listed(flags["show"]) or None)


@click.command()
@f.run_flags("burn_in")
@_DATASET
@_PATH_VIEW
def simulate(**flags: Any) -> None:
    """Simulate sample paths."""
    from jaxdelay.cli import tables

    model, options = f.model_and_options(flags)
    require_known("state in --show", f.listed(flags["show"]), model.states)
    deliver(
        jd.simulate(model, **options),
        flags,
        tables.paths,
        lambda run: _draw_paths(run, flags),
        tables.final_summary,
    )


@click.command()
@f.run_flags()
@f.VARY
@click.option(
    "--stat",
    multiple=True,
    metavar="[NAME=]TEXT",
    help="A statistic, such as 'level=mean(I)'. Repeatable.",
)
@f.BIG
@_DATASET
@_THRESHOLD
def sweep(**flags: Any) -> None:
    """Statistics over many paths, at many parameter values.

    A statistic is mean, var, min, max, final, growth or curve of an expression, or invasion_rate().
    """
    from jaxdelay.cli import tables
    from jaxdelay.core.model import FLAGS
    from jaxdelay.ensemble.statistics import name_for

    model, options = f.model_and_options(flags)
    named = [
        text if re.match(r"[^(]*=", text) else f"{name_for(text)}={text}"
        for text in flags["stat"]
    ]
    stats, levels, vary = (
        f.pairs("--stat", named),
        _levels(flags["threshold"]),
        f.design(flags, options.get("seed", 0)),
    )
    require_known(
        "name in --threshold", levels or (), [*model._thresholds, *stats, *FLAGS]
    )
    if flags["plot"] and isinstance(vary, dict):
        count = sum(len(values) > 1 for values in vary.values()) + any(
            t.startswith("curve") for t in stats.values()
        )
        if count not in (1, 2):
            raise JaxdelayError(
                f"--plot needs one or two varied parameters (a curve counts as one), not {count}. "
                "For more, save with --out and draw slices with: jaxdelay plot --at"
            )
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
        tables.points,
        lambda grid: jd.plots.sweep(grid, threshold=levels),
    )


@click.command()
@f.run_flags("save_every", "burn_in")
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
@_DATASET
def convergence(levels: int, reference: str | None, **flags: Any) -> None:
    """Strong and weak error against dt: is the step small enough?"""
    from jaxdelay.cli import tables

    model, options = f.model_and_options(flags)
    result = jd.convergence(model, levels=levels, reference=reference, **options)
    deliver(result, flags, tables.errors, lambda errors: jd.plots.convergence(errors))


@click.command()
@f.run_flags()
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
@f.VARY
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
@f.BIG
@_DATASET
def sensitivity(of: str | None, ranges: tuple[str, ...], **flags: Any) -> None:
    """How a statistic responds to parameters: derivatives, or with --range, global indices."""
    from jaxdelay.cli import tables

    model, options = f.model_and_options(flags)
    options |= {"store": flags["store"], "cluster": flags["cluster"]}
    for name in ("wrt", "vary", "design", "sample") if ranges else ("method", "points"):
        if flags[name]:
            raise JaxdelayError(
                f"--{name} {'does not go with' if ranges else 'needs'} --range"
            )
    if ranges:
        box, method = f.pairs("--range", ranges, f.span), flags["method"] or "sobol"
        result = jd.global_sensitivity(
            model, box, of, method=method, points=flags["points"], **options
        )
    else:
        vary = f.design(flags, options.get("seed", 0))
        result = jd.sensitivity(
            model,
            of,
            f.listed(flags["wrt"]) or None,
            vary=vary,
            mode=flags["mode"],
            **options,
        )
    deliver(
        result,
        flags,
        tables.indices if ranges else tables.points,
        lambda slopes: jd.plots.sensitivity(slopes),
    )


@click.command()
@click.argument("result")
@click.option(
    "--out",
    "--plot",
    "out",
    metavar="FILE",
    required=True,
    help="The picture: .png, .pdf or .svg.",
)
@_PATH_VIEW
@_THRESHOLD
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Draw the slice at this value of a dimension.",
)
def plot(result: str, out: str, at: tuple[str, ...], **flags: Any) -> None:
    """Draw a saved RESULT: a .nc file, a fit's .json, or a store, finished or not."""
    target = check_target(out, f.PICTURES)
    loaded: Any = jd.load_result(result)
    for name, value in f.pairs("--at", at, f.number).items():
        require_known(
            "dimension",
            [name],
            [
                dim
                for dim in getattr(loaded, "dims", ())
                if loaded[dim].dtype.kind in "fi"
            ],
        )
        nearest = float(loaded[name].values[abs(loaded[name].values - value).argmin()])
        if abs(nearest - value) > 1e-6 * abs(value):
            raise JaxdelayError(
                f"{name} has no value {value:g}; the nearest is {nearest:.8g}"
            )
        loaded = loaded.sel({name: nearest})
        loaded = loaded.assign_attrs(
            title=f"{loaded.attrs['title'] or loaded.attrs['model']}, {name} = {value:g}"
        )
    job = loaded.attrs["job"]
    if job == "simulate":
        figure = _draw_paths(loaded, flags)
    elif job == "sweep":
        figure = jd.plots.sweep(
            loaded,
            f.listed(flags["show"]) or None,
            threshold=_levels(flags["threshold"]),
        )
    else:
        figure = getattr(jd.plots, job.removeprefix("global_"))(loaded)
    save_figure(figure, target)


COMMANDS = (simulate, sweep, convergence, sensitivity, plot)
