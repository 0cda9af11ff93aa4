"""Fits to real data: the boarding school, and Nicholson's blowflies.

It also draws the tutorial's forecast. The blowflies run if you give the path of pomp's
blowflies.csv.
"""

import sys
import time
from typing import Any

from common import MODELS, save, table

import jaxdelay as jd


def report(name: str, *arguments: Any, **options: Any) -> None:
    start = time.perf_counter()
    result = jd.fit(*arguments, **options)
    seconds = time.perf_counter() - start
    rows = [
        [k, result.estimates[k], f"{low:.4g} to {high:.4g}"]
        for k, (low, high) in result.intervals.items()
    ]
    likelihood = f"{result.log_likelihood:.2f} ± {result.log_likelihood_se:.2f}"
    rows.append(["log-likelihood", likelihood, ""])
    rows.append(["Seconds", f"{seconds:.0f}", ""])
    print(result)
    table("fitting.md", name, ["", "Estimate", "95% interval"], rows)
    save(jd.plots.fit(result), name)


school = jd.read_data(MODELS / "boarding-school.csv")
report(
    "boarding-school",
    MODELS / "boarding-school.toml",
    school,
    {"in_bed": "poisson(I)"},
    ["beta", "gamma", "sigma"],
    particles=10_000,
)

reports = jd.read_data(MODELS / "reports.csv", cumulative="Confirmed")
observe = {"Confirmed": "poisson(reported*change(onset))"}
town = jd.fit(MODELS / "outbreak.toml", reports, observe, ["beta", "sigma"], starts=1)
scenarios = [jd.forecast(town, 28, params=cut) for cut in ({}, {"contacts": 0.4})]
save(jd.plots.forecast(scenarios, ["I"]), "forecast")

if sys.argv[1:]:
    model = jd.load_model(MODELS / "blowflies.toml")
    counts = jd.read_data(sys.argv[1], where={"set": 4}, end=398)
    poor = {name: 1.5 * value for name, value in model.parameters.items()} | {"tau": 11}
    inputs = {
        "params": poor,
        "bounds": {"tau": (8, 20)},
        "history": {"N": "count"},
        "t0": 14,
    }
    report(
        "blowflies",
        model,
        counts,
        {"count": "negbin(N, 1/sigma_y^2)"},
        list(poor),
        **inputs,
    )
