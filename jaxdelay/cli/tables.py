"""The readable form of each kind of result."""

import json
import math
from typing import Any

import click
import numpy as np

from jaxdelay.cli.output import MAX_ROWS, show, table
from jaxdelay.core.model import FLAGS


def _title(result: Any) -> str:
    attrs = result.attrs
    return f"{attrs['title'] or attrs['model']}: {attrs['paths']:,} paths, {attrs['scheme']}, dt = {attrs['dt']:g}"


def final_summary(run: Any) -> dict[str, Any]:
    """Each state's distribution at the last time. A diverged path makes it NaN."""
    states = {}
    for name in (name for name in run.data_vars if name not in FLAGS):
        last = run[name].values[:, -1].astype(float)
        with np.errstate(all="ignore"):
            spread = {
                "mean": last.mean(),
                "sd": last.std(ddof=1) if len(last) > 1 else math.nan,
            }
            states[name] = spread | dict(
                zip(
                    ("q05", "median", "q95"),
                    np.quantile(last, [0.05, 0.5, 0.95]),
                    strict=True,
                )
            )
    return {
        "attrs": run.attrs,
        "final": states,
        **{flag: run[flag].values.mean() for flag in FLAGS},
    }


def paths(run: Any) -> None:
    rows = [
        [name, *values.values()] for name, values in final_summary(run)["final"].items()
    ]
    table(
        _title(run),
        [f"at t = {run.attrs['t_end']:g}", "mean", "sd", "5%", "median", "95%"],
        rows,
    )


def points(result: Any) -> None:
    """A row for each point, or each variable's range if there are many. A curve shows its last value."""
    names = list(json.loads(result.attrs.get("stats", "{}"))) or [
        "value",
        "gradient",
        "elasticity",
    ]
    words = (
        {"value": result.attrs["of"]} if "of" in result.attrs else {}
    )  # "value" would read as the parameter's
    labels = {
        name: words.get(name, name)
        + (" at the end" if "time" in result[name].dims else "")
        for name in names
    }
    thresholds = (
        json.loads(result.attrs["thresholds"])[:1] if "stats" in result.attrs else []
    )
    result = result.isel(time=-1, drop=True) if "time" in result.dims else result
    count = math.prod(result.sizes.values())
    if count > MAX_ROWS:
        rows = []
        for name in (*names, *thresholds, *FLAGS):
            whole = result[name]
            parts = (
                {f" by {p}": whole.sel(parameter=p) for p in whole["parameter"].values}
                if "parameter" in whole.dims
                else {"": whole}
            )
            for suffix, part in parts.items():
                values = part.values[np.isfinite(part.values)]
                ends = np.quantile(values, [0, 0.5, 1]) if values.size else [None] * 3
                rows.append(
                    [labels.get(name, name) + suffix, *ends, part.size - values.size]
                )
        header = [
            f"over {result['diverged'].size:,} points",
            "lowest",
            "median",
            "highest",
            "not finite",
        ]
        table(_title(result), header, rows)
        return
    frame = (
        (result if result.dims else result.expand_dims("point"))
        .to_dataframe()
        .reset_index()
    )
    axes = [
        *json.loads(result.attrs["varied"]),
        *(["parameter"] if "parameter" in frame else []),
    ]
    plain = [*thresholds, *(flag for flag in FLAGS if frame[flag].any())]
    rows = [
        [
            *row[axes],
            *(show(row[name], row[f"{name}_se"]) for name in names),
            *row[plain],
        ]
        for _, row in frame.iterrows()
    ]
    table(_title(result), [*axes, *labels.values(), *plain], rows)


def indices(result: Any) -> None:
    frame = result.to_dataframe()
    main = [name for name in frame if not name.endswith(("_low", "_high"))]

    def cell(row: Any, name: str) -> str:
        interval = (
            f" ({row[name + '_low']:.3g} to {row[name + '_high']:.3g})"
            if name + "_low" in row
            else ""
        )
        return f"{row[name]:.3g}{interval}"

    rows = [
        [parameter, *(cell(row, name) for name in main)]
        for parameter, row in frame.iterrows()
    ]
    table(
        f"{_title(result)}, {result.attrs['of']}, with 95% intervals",
        ["parameter", *main],
        rows,
    )


def errors(result: Any) -> None:
    rows: list[list[Any]] = []
    for state in result["state"].values:
        own = result.sel(state=state)
        for one in (own.isel(dt=index) for index in range(own.sizes["dt"])):
            both = [
                show(float(f"{float(one[kind]):.3g}"), float(one[f"{kind}_se"]))
                for kind in ("strong", "weak")
            ]
            rows.append(
                [
                    str(state),
                    float(one["dt"]),
                    *both,
                    f"{float(one['strong'] / one['size']):.2%}",
                ]
            )
        orders = [float(own[f"{kind}_order"]) for kind in ("strong", "weak")]
        rows.append(
            [
                str(state),
                "order",
                *("not resolved" if math.isnan(v) else f"{v:.2f}" for v in orders),
                "",
            ]
        )
    table(
        _title(result),
        ["state", "dt", "strong error", "weak error", "strong / size"],
        rows,
    )


def analysis(part: dict[str, Any]) -> None:
    """A report of `analyze`, or any part of one."""
    if part.get("thresholds"):
        table("", ["threshold", "value"], part["thresholds"].items())
    if equilibria := part.get("equilibria"):
        header = [*equilibria[0]["state"], "disease-free", "stable", "rightmost root"]
        table("Equilibria without noise", header, map(_equilibrium_row, equilibria))
    for note in part.get("notes", ()):
        click.echo(note)
    if rate := part.get("invasion_rate"):
        bias = f" (bias under {rate['bias']:.1g})" if rate["dt"] else ""
        click.echo(f"Invasion rate: {show(rate['value'], rate['se'])}{bias}")
        click.echo(f"Verdict: {part['verdict']}")


def _equilibrium_row(equilibrium: dict[str, Any]) -> list[Any]:
    root, text = equilibrium["rightmost_root"], None
    if root:
        text = f"{root[0]:.6g}" + (f" ± {root[1]:.6g}i" if root[1] else "")
    verdicts = [equilibrium["disease_free"], equilibrium["stable"]]
    return [*equilibrium["state"].values(), *verdicts, text]


def fit(result: Any) -> None:
    rows = [
        [name, result.estimates[name], f"{low:.5g} to {high:.5g}"]
        for name, (low, high) in result.intervals.items()
    ]
    table(
        result.attrs["title"] or result.attrs["model"],
        ["parameter", "estimate", "95% interval"],
        rows,
    )
    click.echo(
        "\n".join([f"By {result.summary}", *(f"Note: {note}" for note in result.notes)])
    )
