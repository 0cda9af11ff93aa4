"""Ponmari and Senthilkumaran 2024: Figs. 1 to 4, and the theorems on ensembles."""

import warnings

from common import CLAIMS, bound, compare, printed, save, table
from matplotlib.figure import Figure

import jaxdelay as jd

warnings.filterwarnings("ignore", ".*went negative")  # counted in the table
fading = jd.load_model("hiv-delay", "extinction")
lasting = jd.load_model("hiv-delay", "persistence")

run = jd.simulate(fading, t_end=60)
figure = Figure(figsize=(11, 7), layout="constrained")
top, bottom = figure.subfigures(2, 1)
jd.plots.paths(run, fig=top)
jd.plots.phase(run, fig=bottom).suptitle("")
top.suptitle(
    "Fig. 1: extinction with and without noise, and the phase portrait", fontsize=10
)
save(figure, "hiv-delay-1")
save(
    compare(fading, "lam", [0.1, 0.2], fading.states, t_end=60),
    "hiv-delay-2",
    "Fig. 2: extinction at two noise levels",
)
save(
    compare(lasting, "lam", [0, 0.01, 0.02], lasting.states, t_end=400),
    "hiv-delay-3",
    "Fig. 3: persistence",
)
run = jd.simulate(lasting, params={"lam": 0.02}, t_end=1000)
save(
    jd.plots.density(run),
    "hiv-delay-4",
    "Fig. 4: the stationary distribution at lam = 0.02",
)
save(
    compare(fading, "lam", [0, 0.2], ["S", "Il"], params={"delta": 0.3}, t_end=400),
    "hiv-delay-negative",
    "$\\delta$ = 0.3: $R_e$ is 0.245, yet $I_l$ swings below zero",
)

growth = jd.sweep(
    fading, stats={"g": "growth(abs(Il) + abs(Ie))", "n": "min(Il >= 0)"}, burn_in=100
)
negative = jd.sweep(
    fading, stats={"low": "min(Il)"}, params={"delta": 0.3, "lam": 0}, t_end=400
)
levels = [
    jd.sweep(
        lasting,
        stats={"m": "mean(Il)"},
        history={"Il": start},
        t_end=1000,
        burn_in=500,
        seed=seed,
    )
    for seed, start in enumerate((1, 1.5))
]
gap = {
    "d": abs(levels[0]["m"] - levels[1]["m"]),
    "d_se": (levels[0]["m_se"] ** 2 + levels[1]["m_se"] ** 2) ** 0.5,
}
root = jd.analyze(fading, params={"delta": 0.3, "lam": 0}, paths=2)["invasion_rate"]
rows = [
    printed("Re at lam 0.2", "0.2452", fading.thresholds()["Re"]),
    printed("Re at lam 0.1", "0.1452", fading.thresholds({"lam": 0.1})["Re"]),
    printed("Rp at lam 0.01", "1.0809", lasting.thresholds()["Rp"]),
    printed("Rp at lam 0.02", "1.0605", lasting.thresholds({"lam": 0.02})["Rp"]),
    bound(
        "Thm 2.1 at Fig. 1: share of paths with Il >= 0 after t = 100",
        growth,
        "n",
        ">=",
        1,
    ),
    bound("Thm 2.1 at delta 0.3, no noise: lowest Il", negative, "low", ">=", 0),
    bound(
        "Thm 3.2 at Fig. 1: growth of abs(Il) + abs(Ie)",
        growth,
        "g",
        "<=",
        growth["growth_bound"],
    ),
    bound(
        "Thm 3.2 at delta 0.3, no noise: invasion rate",
        {"r": root["value"], "r_se": root["se"]},
        "r",
        "<=",
        negative["growth_bound"],
    ),
    bound("Thm 4.2 at Fig. 3: gap in mean Il between two histories", gap, "d", "<=", 0),
]
table("papers/hiv-delay.md", "claims", CLAIMS, rows)
