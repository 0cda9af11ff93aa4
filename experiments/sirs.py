"""Kouyaté and N'Zi 2025: Figs. 1 to 3, and the theorems on ensembles."""

import numpy as np
from common import CLAIMS, bound, compare, printed, save, table

import jaxdelay as jd

fig1, fig2, fig3 = (
    jd.load_model("sirs", preset) for preset in ("extinction", "fig2", "persistence")
)
save(jd.plots.paths(jd.simulate(fig1, t_end=50)), "sirs-1", "Fig. 1: extinction")
save(
    compare(fig2, "sigma", [0.03, 0.044, 0.052], fig2.states, t_end=50),
    "sirs-2",
    "Fig. 2: extinction at nu = 0.3",
)
save(
    compare(fig3, "sigma", [0, 0.005, 0.01, 0.03], fig3.states),
    "sirs-3",
    "Fig. 3: fluctuation about the endemic equilibrium",
)

late = {"t_end": 200, "burn_in": 100}
p = fig1.parameters
at_fig1 = jd.sweep(fig1, stats={"g": "growth(I)"}, **late)
at_fig2 = jd.sweep(fig2, stats={"g": "growth(I)"}, **late)
distance = "mean((S - S_star)^2 + (I - I_star)^2 + (R - R_star)^2)"
sigmas = [0.002, 0.004, 0.008]
at_fig3 = jd.sweep(fig3, {"sigma": sigmas}, {"d": distance, "low": "min(I)"}, **late)
power = float(np.polyfit(np.log(sigmas), np.log(at_fig3["d"]), 1)[0])
rows = [
    printed("Figs. 1 and 2: 2 mu1", "0.6", 2 * p["mu1"]),
    printed(
        "Fig. 1: right side of (i)",
        "0.46",
        2 * p["mu1"] - fig1.thresholds()["i_margin"],
    ),
    printed(
        "Fig. 2: right side of (i)", "0.7", 2 * p["mu1"] - fig2.thresholds()["i_margin"]
    ),
    printed(
        "Fig. 1: right side of (ii)",
        "0.419",
        fig1.thresholds()["ii_margin"] + p["beta"] * p["Lambda"] / p["mu1"],
    ),
    bound("Thm 3's conclusion at Fig. 1: growth of I", at_fig1, "g", "<=", 0),
    bound("Thm 4 at Fig. 2: growth of I", at_fig2, "g", "<=", 0),
    bound(
        "Thm 5 at Fig. 3: lowest I after t = 100",
        at_fig3.isel(sigma=-1),
        "low",
        ">=",
        0,
    ),
    [
        "Thm 6 at Fig. 3: power of sigma in the mean squared distance",
        "2",
        power,
        "holds" if abs(power - 2) < 0.05 else "fails",
    ],
]
table("papers/sirs.md", "claims", CLAIMS, rows)
