"""The commands that describe a model: models and analyze."""

import sys
from typing import Any, cast

import click

import jaxdelay as jd
from jaxdelay.cli import flags as f
from jaxdelay.cli.output import print_json, table
from jaxdelay.options import Options


@click.command()
@click.argument("name", required=False)
@f.PRESET
@click.option(
    "--source", is_flag=True, help="Print the model's file, to copy and edit."
)
@f.JSON
def models(name: str | None, preset: str | None, source: bool, as_json: bool) -> None:
    """List the built-in models, or check and show one model."""
    from jaxdelay.language.load import built_in_names

    if name is None:
        if preset or source:
            raise click.UsageError("--preset and --source need a model's NAME")
        listing = [_describe(jd.load_model(name)) for name in built_in_names()]
        rows = [
            [one["name"], one["title"], ", ".join(one["presets"])] for one in listing
        ]
        return (
            print_json(listing)
            if as_json
            else table("", ["name", "model", "presets"], rows)
        )
    model = jd.load_model(name, preset)
    if source:
        return click.echo(model._document.source, nl=False)
    about = _describe(model)
    if as_json:
        return print_json(about)
    table(model.title or name, ["equation", ""], about["equations"].items())
    for key in ("define", "parameters", "history", "initial", "thresholds", "run"):
        if about[key]:
            table("", [key, ""], about[key].items())
    return click.echo(
        "\n".join(
            f"{key.capitalize()}: {', '.join(about[key]) or 'none'}"
            for key in ("noises", "presets")
        )
    )


def _describe(model: Any) -> dict[str, Any]:
    document = model._document
    return {
        "name": document.name,
        "title": model.title,
        "states": model.states,
        "noises": model.noises,
        "infected": model.infected,
        "nonnegative": model.nonnegative,
        "presets": document.presets,
        **document.tables,
        "thresholds": model.thresholds(),
    }


@click.command()
@f.run_flags("scheme", "theta", "save_every", "burn_in")
@f.JSON
def analyze(**flags: Any) -> None:
    """Thresholds, equilibria, stability, and whether the disease dies out."""
    from jaxdelay.analysis.analyze import parts_of_analysis
    from jaxdelay.cli import tables

    model, options = f.model_and_options(flags)
    if flags["as_json"]:
        return print_json(jd.analyze(model, **options))
    for part in parts_of_analysis(model, cast(Options, options), None):
        tables.analysis(part)
        sys.stdout.flush()
    return None


COMMANDS = (models, analyze)
