"""The readable form of each kind of result."""

from __future__ import annotations

import itertools
import json
import math
from typing import TYPE_CHECKING, TypedDict

import click
import numpy as np

from jaxdelay.cli.output import MAX_ROWS, Row, show, table
from jaxdelay.core.dimensions import subscripted
from jaxdelay.jobs.details import run_line
from jaxdelay.jobs.simulate import scenarios_of
from jaxdelay.model.definition import FLAGS

if TYPE_CHECKING:  # each command loads only what its result needs
    import pandas as pd
    import xarray as xr

    from jaxdelay.analysis.analyze import Report
    from jaxdelay.arrays.types import Floats

_WORST_STATES = 5  # that stand for a large model
_MOST_COLUMNS = 11
_KINDS_OF_ERROR = ("strong", "weak")
_SENSITIVITY_VARIABLES = ("value", "gradient", "elasticity")


class Distribution(TypedDict):
    """Of one state, over the paths."""

    mean: float
    sd: float
    q05: float
    median: float
    q95: float


def _title(result: xr.Dataset) -> str:
    attrs = result.attrs
    name = attrs["title"] or attrs["model"]
    title = ": ".join(filter(None, (name, run_line(attrs))))
    if differences := json.loads(attrs.get("differences", "[]")):
        title += f"; differences on common noise for {', '.join(differences)}"
    return title


def final_summary(run: xr.Dataset) -> dict[str, object]:
    """The JSON of `simulate`: the last states, and the share of flagged paths."""

    def summary(part: xr.Dataset) -> dict[str, object]:
        shares = {flag: part[flag].values.mean() for flag in FLAGS}
        return {"final": _final_distributions(part), **shares}

    if "varied" not in run.attrs:
        return {"attrs": run.attrs, **summary(run)}
    scenarios = [{"values": at, **summary(part)} for at, part in scenarios_of(run)]
    return {"attrs": run.attrs, "scenarios": scenarios}


def _final_distributions(run: xr.Dataset) -> dict[str, Distribution]:
    """Each state's distribution at the last time. A diverged path makes it NaN."""
    distributions = {}
    for name in run.data_vars:
        if name not in FLAGS:
            last = run[name].isel(time=-1)
            labels = itertools.product(*(last[dim].values for dim in last.dims[1:]))
            columns = last.values.reshape(len(last), -1).T.astype(float)
            for element, values in zip(labels, columns, strict=True):
                distributions[subscripted(str(name), element)] = _distribution(values)
    return distributions


def _distribution(values: Floats) -> Distribution:
    with np.errstate(all="ignore"):
        sd = values.std(ddof=1) if len(values) > 1 else math.nan
        q05, median, q95 = np.quantile(values, [0.05, 0.5, 0.95])
        return Distribution(mean=values.mean(), sd=sd, q05=q05, median=median, q95=q95)


def paths(run: xr.Dataset) -> None:
    """The distribution of each state at the end, in each of the first scenarios."""
    header = [f"at t = {run.attrs['t_end']:g}", "mean", "sd", "5%", "median", "95%"]
    rows: list[Row] = []
    scenarios = scenarios_of(run.isel(time=[-1]))
    for values, part in itertools.islice(scenarios, MAX_ROWS):
        saved = [part[name] for name in part.data_vars if name not in FLAGS]
        if sum(math.prod(each.shape[2:]) for each in saved) > MAX_ROWS:
            part = _with_arrays_summed(part)
        for state, last in _final_distributions(part).items():
            sd = last["sd"] if run.sizes["path"] > 1 else None
            spread = sd, last["q05"], last["median"], last["q95"]
            rows.append([*values.values(), state, last["mean"], *spread])
    table(_title(run), [*values, *header], rows)
    if next(scenarios, None):
        click.echo(f"These are the first {MAX_ROWS} scenarios. --out saves them all.")


def _with_arrays_summed(run: xr.Dataset) -> xr.Dataset:
    for name in list(run.data_vars):
        if dims := run[name].dims[2:]:
            label = f"sum of {subscripted(str(name), dims)}"
            run = run.assign({label: run[name].sum(dims, skipna=False)}).drop_vars(
                [name]
            )
    return run


def points(result: xr.Dataset) -> None:
    """A row for each point, or each variable's range if there are many.

    A curve shows its last value.
    """
    labels = _labels(result)
    is_sweep = "stats" in result.attrs
    thresholds = json.loads(result.attrs["thresholds"])[:1] if is_sweep else []
    thresholds = [name for name in thresholds if name not in labels]
    if "time" in result.dims:
        result = result.isel(time=-1, drop=True)
    result = _with_quantiles_apart(result, labels)
    if math.prod(result.sizes.values()) > MAX_ROWS:
        _ranges_over_points(result, labels, thresholds)
    else:
        _every_point(result, labels, thresholds)


def _with_quantiles_apart(result: xr.Dataset, labels: dict[str, str]) -> xr.Dataset:
    """A variable for each level, which is added to `labels`."""
    if "quantile" not in result.dims:
        return result
    for name in list(labels):
        labels[name] = labels.pop(name)
        for level in result["quantile"].values:
            label = f"{name} {100 * level:g}%"
            result = result.assign(
                {label: result[f"{name}_quantile"].sel(quantile=level, drop=True)}
            )
            labels[label] = label
    return result.drop_dims("quantile")


def _labels(result: xr.Dataset) -> dict[str, str]:
    """The variables that have a standard error, with the heading of each."""
    names = json.loads(result.attrs.get("stats", "{}")) or _SENSITIVITY_VARIABLES
    labels = {}
    for name in names:
        label = name
        if name == "value":  # which would read as the parameter's value
            label = result.attrs.get("of", name)
        if "time" in result[name].dims:
            label += " at the end"
        labels[name] = label
    return labels


def _ranges_over_points(
    result: xr.Dataset, labels: dict[str, str], thresholds: list[str]
) -> None:
    rows = []
    for name in (*labels, *thresholds, *FLAGS):
        variable = result[name]
        label = labels.get(name, name)
        if "parameter" in variable.dims:
            for parameter in variable["parameter"].values:
                part = variable.sel(parameter=parameter)
                rows.append(_range_row(f"{label} by {parameter}", part.values))
        else:
            rows.append(_range_row(label, variable.values))
    count = result["diverged"].size
    header = [f"over {count:,} points", "lowest", "median", "highest", "not finite"]
    table(_title(result), header, rows)


def _range_row(label: str, values: Floats) -> Row:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return [label, None, None, None, values.size]
    lowest, median, highest = np.quantile(finite, [0, 0.5, 1])
    return [label, lowest, median, highest, values.size - finite.size]


def _every_point(
    result: xr.Dataset, labels: dict[str, str], thresholds: list[str]
) -> None:
    if not result.dims:
        result = result.expand_dims("point")
    frame = result.to_dataframe().reset_index()
    axes = list(json.loads(result.attrs["varied"]))
    axes += [str(dim) for dim in result.dims if dim not in (*axes, "point")]
    raised = [flag for flag in FLAGS if frame[flag].any()]
    without_error = [*thresholds, *raised]
    rows = []
    for _, point in frame.iterrows():
        estimates = [show(point[name], point.get(f"{name}_se")) for name in labels]
        rows.append([*point[axes], *estimates, *point[without_error]])
    table(_title(result), [*axes, *labels.values(), *without_error], rows)


def indices(result: xr.Dataset) -> None:
    """Global sensitivity indices, with a row for each parameter."""
    frame = result.to_dataframe()
    names = [name for name in frame if not name.endswith(("_low", "_high"))]
    rows = [
        [parameter, *(_with_interval(row, name) for name in names)]
        for parameter, row in frame.iterrows()
    ]
    title = f"{_title(result)}, {result.attrs['of']}, with 95% intervals"
    table(title, ["parameter", *names], rows)


def _with_interval(row: pd.Series, name: str) -> str:
    if f"{name}_low" not in row:
        return f"{row[name]:.3g}"
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return f"{row[name]:.3g} ({low:.3g} to {high:.3g})"


def errors(result: xr.Dataset) -> None:
    """A convergence study: for each state, a row for each dt, and then the orders."""
    rows: list[Row] = []
    states = result["state"].values
    if len(states) > MAX_ROWS:
        relative = (result["strong"] / result["size"]).isel(dt=0).fillna(0).values
        states = states[np.argsort(-relative)[:_WORST_STATES]]
        click.echo(f"The {len(states)} states with the largest relative error:")
    for state in states:
        of_state = result.sel(state=state)
        for index in range(result.sizes["dt"]):
            rows.append([str(state), *_error_cells(of_state.isel(dt=index))])
        orders = [_order_cell(of_state, kind) for kind in _KINDS_OF_ERROR]
        rows.append([str(state), "order", *orders, ""])
    header = ["state", "dt", "strong error", "weak error", "strong / size"]
    table(_title(result), header, rows)


def _error_cells(at_dt: xr.Dataset) -> Row:
    with_se = []
    for kind in _KINDS_OF_ERROR:
        three_digits = float(f"{float(at_dt[kind]):.3g}")
        with_se.append(show(three_digits, float(at_dt[f"{kind}_se"])))
    relative = float(at_dt["strong"] / at_dt["size"])
    return [float(at_dt["dt"]), *with_se, f"{relative:.2%}"]


def _order_cell(of_state: xr.Dataset, kind: str) -> str:
    order = float(of_state[f"{kind}_order"])
    return "not resolved" if math.isnan(order) else f"{order:.2f}"


def analysis(part: Report) -> None:
    """A report of `analyze`, or any part of one."""
    if part.get("thresholds"):
        table("", ["threshold", "value"], part["thresholds"].items())
    if equilibria := part.get("equilibria"):
        header = [*equilibria[0]["state"], "disease-free", "stable", "rightmost root"]
        rows: list[Row] = list(map(_equilibrium_row, equilibria))
        if len(header) > _MOST_COLUMNS:  # a column for each equilibrium
            rows = list(zip(header, *rows, strict=True))
            header = ["", *(str(number + 1) for number in range(len(equilibria)))]
        table("Equilibria without noise", header, rows)
        for place, each in enumerate(equilibria, 1):
            variances = {k: row[k] for k, row in (each.get("covariance") or {}).items()}
            if any(variances.values()):
                title = f"Small noise about equilibrium {place}"
                deviations = [[k, max(v, 0) ** 0.5] for k, v in variances.items()]
                table(title, ["state", "standard deviation"], deviations[:MAX_ROWS])
    for note in part.get("notes", ()):
        click.echo(note)
    if rate := part.get("invasion_rate"):
        bias = f" (bias under {rate['bias']:.1g})" if rate["dt"] else ""
        click.echo(f"Invasion rate: {show(rate['value'], rate['se'])}{bias}")
        click.echo(f"Verdict: {part['verdict']}")
    if number := part.get("reproduction_number"):
        click.echo(
            f"Reproduction number: {show(number['noise_free'])} without noise, and "
            f"{show(number['with_noise'], number['se'])} with it"
        )


def bifurcations(result: Report) -> None:
    name, points = result["parameters"][0], result["points"]
    held = "".join(f", at {key} = {value:g}" for key, value in result["held"].items())
    if points:
        states = list(points[0]["state"])[: _MOST_COLUMNS - 5]
        rows: list[Row] = [
            [
                *(point[key] for key in ("kind", "value", "criticality", "branch")),
                point.get("frequency"),
                *(point["state"][state] for state in states),
            ]
            for point in points
        ]
        table(
            f"Points{held}",
            ["kind", name, "criticality", "branch", "frequency", *states],
            rows,
        )
    else:
        click.echo(f"No root crosses the imaginary axis in this range{held}.\n")
    rows = [
        [number, _extent(each["value"]), _stable_stretches(each), *each["ends"]]
        for number, each in enumerate(result["branches"])
    ]
    table("Branches", ["branch", name, "stable", "one end", "the other"], rows)
    if result["curves"]:
        rows = [
            [each["kind"], *map(_extent, each["values"].values()), *each["ends"]]
            for each in result["curves"]
        ]
        table("Curves", ["kind", *result["parameters"], "one end", "the other"], rows)
    for note in result["notes"]:
        click.echo(note)


def _extent(values: list[float]) -> str:
    return f"{min(values):.5g} to {max(values):.5g}"


def _stable_stretches(branch: Report) -> str:
    nodes = zip(branch["value"], branch["stable"], strict=True)
    stretches = itertools.groupby(nodes, key=lambda node: node[1])
    found = [_extent([v for v, _ in each]) for stable, each in stretches if stable]
    return ", ".join(found) or "nowhere"


def _equilibrium_row(equilibrium: Report) -> Row:
    return [
        *equilibrium["state"].values(),
        equilibrium["disease_free"],
        equilibrium["stable"],
        _root_cell(equilibrium["rightmost_root"]),
    ]


def _root_cell(root: list[float] | None) -> str | None:
    if not root:
        return None
    real, imaginary = root
    return f"{real:.6g} ± {imaginary:.6g}i" if imaginary else f"{real:.6g}"
