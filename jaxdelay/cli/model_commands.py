"""The commands that describe a model: models, analyze and bifurcation."""

import json
import sys
from typing import TYPE_CHECKING, Unpack

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.flags import (
    JSON,
    PRESET,
    SHOW,
    TRANSMISSION,
    OutputFlags,
    Repeated,
    RunFlags,
    output_flags,
    run_flags,
)
from jaxdelay.cli.output import Cell, deliver, print_json, table
from jaxdelay.options import OF_SIMULATIONS

if TYPE_CHECKING:
    from jaxdelay.io.results import Result
    from jaxdelay.model.document import Document, Entry

# The tables of a model that are shown after its equations, in this order.
_SECTIONS = (
    "flows",
    "events",
    "jumps",
    "regimes",
    "dimensions",
    "define",
    "parameters",
    "series",
    "history",
    "initial",
    "thresholds",
    "run",
    "labels",
)


@click.command()
@click.argument("name", required=False)
@PRESET
@click.option(
    "--source", is_flag=True, help="Print the model's file, to copy and edit."
)
@click.option(
    "--latex", is_flag=True, help="Print its equations and parameters as LaTeX."
)
@JSON
def models(
    name: str | None, preset: str | None, source: bool, latex: bool, as_json: bool
) -> None:
    """List the built-in papers and examples, or check and show one model."""
    if latex and (source or as_json):
        raise click.UsageError("--latex does not go with --source or --json")
    if name is None:
        if preset or source or latex:
            raise click.UsageError("--preset, --source and --latex need a model's NAME")
        _list_built_in(as_json)
        return
    model = arguments.model_named(name, preset)
    if source:
        click.echo(_document_of(model).source, nl=False)
    elif latex:
        _print_latex(model, name)
    elif as_json:
        print_json(_describe(model))
    else:
        _print_model(model, name)


def _print_latex(model: "jd.Model", name: str) -> None:
    from jaxdelay.language.latex.model import latex_of
    from jaxdelay.language.public import definition_of

    estimates = {}
    if arguments.is_saved_result(name):
        estimates = _estimates(jd.load_result(name))
    click.echo(latex_of(definition_of(model), estimates))


def _estimates(result: "Result") -> dict[str, tuple[float, float, float]]:
    """With their 95% intervals. Those of a posterior are its medians."""
    import xarray as xr

    if isinstance(result, jd.Fit):
        return {k: (result.estimates[k], *ends) for k, ends in result.intervals.items()}
    if not isinstance(result, xr.DataTree):
        return {}
    summary = result["summary"].to_dataset().to_dataframe()
    free = json.loads(result.attrs["medians"])
    return {name: tuple(summary.loc[name, ["median", "low", "high"]]) for name in free}


def _list_built_in(as_json: bool) -> None:
    from jaxdelay.language.shipped import EXAMPLES, PAPERS, document_of, names_in

    if as_json:
        names = [*names_in(PAPERS), *names_in(EXAMPLES)]
        print_json([_describe(jd.load_model(name)) for name in names])
        return
    for title, folder in (("Papers", PAPERS), ("Examples", EXAMPLES)):
        documents = map(document_of, names_in(folder))
        rows = [[d.name, d.title, ", ".join(d.presets)] for d in documents]
        table(title, ["name", "model", "presets"], rows)


def _print_model(model: "jd.Model", name: str) -> None:
    document = _document_of(model)
    sections = _tables(model)
    table(model.title or name, ["equation", ""], sections["equations"].items())
    for section in _SECTIONS:
        if sections[section]:
            entries = sections[section].items()
            table("", [section, ""], [(key, _cell(value)) for key, value in entries])
    click.echo(f"Noises: {', '.join(model.noises) or 'none'}")
    click.echo(f"Presets: {', '.join(document.presets) or 'none'}")


def _cell(value: "Entry") -> Cell:
    from jaxdelay.language.declarations import spelled

    return spelled(value) if isinstance(value, list | dict) else value


def _document_of(model: "jd.Model") -> "Document":
    from jaxdelay.language.public import definition_of

    document = definition_of(model).document
    assert document is not None  # a command's model always comes from a file
    return document


def _describe(model: "jd.Model") -> dict[str, object]:
    """The JSON of a model."""
    document = _document_of(model)
    return {
        "name": document.name,
        "title": model.title,
        "states": model.states,
        "noises": model.noises,
        "infected": model.infected,
        "nonnegative": model.nonnegative,
        "presets": document.presets,
        **_tables(model),
    }


def _tables(model: "jd.Model") -> "dict[str, Entry]":
    from jaxdelay.language.present import present_tables
    from jaxdelay.language.public import definition_of

    return {**present_tables(definition_of(model)), "thresholds": model.thresholds()}


@click.command()
@run_flags(without=("scheme", "theta", "save_every", "burn_in"))
@TRANSMISSION
@JSON
def analyze(as_json: bool, **flags: Unpack[RunFlags]) -> None:
    """Thresholds, equilibria, stability, and whether the disease dies out."""
    from jaxdelay.analysis.analyze import parts_of_analysis
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    if as_json:
        print_json(jd.analyze(model, **options))
        return
    for part in parts_of_analysis(model, options, progress=None):
        tables.analysis(part)
        sys.stdout.flush()  # the next part may take a while


class BifurcationFlags(RunFlags, OutputFlags):
    vary: Repeated
    show: Repeated


@click.command()
@run_flags(without=OF_SIMULATIONS)
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=LOW:HIGH",
    help="The range of a parameter. With a second, the points become curves.",
)
@SHOW
@output_flags(".json")
def bifurcation(**flags: Unpack[BifurcationFlags]) -> None:
    """Follow the equilibria, and find Hopf, fold and transcritical points."""
    from jaxdelay.cli import tables

    model, options = arguments.model_and_options(flags)
    result = jd.bifurcation(model, arguments.ranges("--vary", flags["vary"]), **options)
    deliver(
        result,
        flags,
        tabulate=tables.bifurcations,
        draw=lambda look: jd.plots.bifurcation(
            result, parsing.listed(flags["show"]) or None, **look
        ),
        to_json=dict,
    )


COMMANDS = (models, analyze, bifurcation)
