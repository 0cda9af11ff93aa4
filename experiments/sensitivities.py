"""How mean infection responds to transmission, noise, saturation and delay.

Each of the four models has a panel.
"""

from common import LAMBDA, save, table
from matplotlib.figure import Figure

import jaxdelay as jd

CASES = {
    "hiv": ("fig2", ["beta1", "beta2", "lam"]),
    "hiv-delay": ("persistence", ["beta1", "beta2", "lam", "omega"]),
    "svir": (
        "persistence",
        ["beta1", "beta2", "sigma3", "lambda1", "lambda2", "lambda3", "tau1", "tau2"],
    ),
    "sirs": ("persistence", ["beta", "sigma", "h"]),
}
figure = Figure(figsize=(8.4, 5.2), layout="constrained")
parts = figure.subfigures(2, 2).flat
rows = []
for part, (name, (preset, wrt)) in zip(parts, CASES.items(), strict=True):
    slopes = jd.sensitivity(
        jd.load_model(name, preset), wrt=wrt, t_end=100, burn_in=50, paths=2048
    )
    labels = LAMBDA if "lam" in wrt else {}
    jd.plots.sensitivity(slopes, fig=part, title=f"{name}, {preset}", labels=labels)
    for parameter in wrt:
        slope = slopes.sel(parameter=parameter)
        both = [
            f"{float(slope[key]):.3g} ± {float(slope[key + '_se']):.1g}"
            for key in ("gradient", "elasticity")
        ]
        rows.append([f"`{name}`, {preset}", parameter, *both])
save(figure, "elasticities")
table(
    "sensitivity.md",
    "derivatives",
    ["Model and preset", "Parameter", "Gradient", "Elasticity"],
    rows,
)

svir = jd.load_model("svir", "persistence")
over_time = jd.sensitivity(
    svir, "curve(I)", ["beta1", "sigma3", "tau1"], t_end=15, paths=2048
)
save(jd.plots.sensitivity(over_time), "sensitivity-over-time")
ranges = {
    "beta1": (10, 18),
    "beta2": (5, 9),
    "sigma3": (0, 0.8),
    "lambda1": (0, 0.5),
    "tau1": (0.5, 2),
    "tau2": (1, 3),
}
indices = jd.global_sensitivity(svir, ranges, t_end=30, burn_in=15, paths=32)
save(jd.plots.sensitivity(indices), "sobol")
