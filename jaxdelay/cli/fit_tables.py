"""The readable forms of fits, posteriors, forecasts and comparisons."""

import json
import math

import click
import numpy as np
import pandas as pd
import xarray as xr

from jaxdelay.cli.output import MAX_ROWS, Row, show, table
from jaxdelay.fitting.datasets import element
from jaxdelay.fitting.predictions import LEVELS, quantiles
from jaxdelay.fitting.result import Fit, varying
from jaxdelay.run.resolve import Attrs


def _title(attrs: Attrs) -> str:
    return str(attrs["title"] or attrs["model"])


def _between(low: float, high: float) -> str:
    return f"{low:.5g} to {high:.5g}"


def fit(result: Fit) -> None:
    rows: list[Row] = [
        [name, result.estimates[name], _between(*ends)]
        for name, ends in result.intervals.items()
    ]
    table(_title(result.attrs), ["parameter", "estimate", "95% interval"], rows)
    if thresholds := varying(result.thresholds):
        rows = [
            [name, each[0], _between(*each[1:])] for name, each in thresholds.items()
        ]
        table("", ["threshold", "estimate", "95% interval"], rows)
    click.echo(f"By {result.summary}")
    for note in result.notes:
        click.echo(f"Note: {note}")


def posterior(result: xr.DataTree) -> None:
    attrs, summary = result.attrs, result["summary"].to_dataset().to_dataframe()
    rows: list[Row] = [
        [
            str(name),
            row["median"],
            _between(row["low"], row["high"]),
            f"{row['r_hat']:.3f}",
            f"{row['ess_bulk']:.0f}",
            f"{row['ess_tail']:.0f}",
        ]
        for name, row in summary.iterrows()
    ]
    header = ["parameter", "median", "95% interval", "R-hat", "bulk ESS", "tail ESS"]
    table(_title(result.to_dataset().attrs), header, rows)
    particles = f" with {attrs['particles']:,} particles" if attrs["particles"] else ""
    click.echo(
        f"By {attrs['sampler']}{particles}: {attrs['chains']} chains of "
        f"{attrs['draws']:,} draws, after a warm-up of {attrs['warm_up']:,}"
    )
    for note in json.loads(attrs["notes"]):
        click.echo(f"Note: {note}")


def forecast(result: xr.Dataset) -> None:
    """The quantiles of each observed column, at some of the rows if there are many."""
    columns = json.loads(result.attrs["columns"])
    clock = "date" if "date" in result.coords else "time"
    room = max(MAX_ROWS // len(columns), 1)
    rows: list[Row] = []
    for column, name in columns.items():
        values = element(result, name).dropna("time", how="all")
        count = values.sizes["time"]
        values = values.isel(
            time=np.arange(count)[:: -math.ceil(count / room) or 1][::-1]
        )
        levels = quantiles(np.asarray(values.values.T, float)).T.tolist()
        times = values[clock].values.tolist()
        for time, row in zip(times, levels, strict=True):
            rows.append([column, time, *(float(f"{value:.4g}") for value in row)])
    header = ["column", clock, *(f"{100 * level:g}%" for level in LEVELS)]
    table(f"{_title(result.attrs)}: {result.sizes['path']:,} paths", header, rows)


def comparison(ranked: pd.DataFrame) -> None:
    rows: list[Row] = [
        [
            str(name),
            row["parameters"],
            show(round(row["log_likelihood"], 2), row["log_likelihood_se"]),
            f"{row['aic']:.2f}",
            show(round(row["delta_aic"], 2), row["delta_aic_se"]),
            f"{row['weight']:.3f}",
        ]
        for name, row in ranked.iterrows()
    ]
    header = ["fit", "parameters", "log-likelihood", "AIC", "above the best", "weight"]
    table("", header, rows)
    if ranked["log_likelihood_se"].any():
        click.echo("Each ± is a standard error of Monte Carlo.")
