"""Senthilkumaran and Ponmari: Figs. 1 to 5, and the theorems on ensembles."""

import numpy as np
from common import CLAIMS, LAMBDA, bound, compare, printed, save, table

import jaxdelay as jd

fig1, fig2, fig4, fig5 = (jd.load_model("hiv", f"fig{n}") for n in (1, 2, 4, 5))
save(
    jd.plots.paths(jd.simulate(fig1, t_end=30)),
    "hiv-1",
    "Fig. 1: extinction, with R1 = 0.8832 and R0 = 0.5656",
)
save(
    compare(fig2, "lam", [0, 0.01, 0.05, 0.1], ["S"], t_end=300),
    "hiv-2",
    "Fig. 2: S at four noise levels, mu = 0.5",
)
save(
    compare(fig2, "lam", [0, 0.01, 0.05, 0.1], ["Ia", "Is"], t_end=300),
    "hiv-3",
    "Fig. 3: the infected at four noise levels, mu = 0.5",
)
save(
    compare(fig4, "lam", [0, 0.8, 2], fig4.states, t_end=10, dt=0.001),
    "hiv-4",
    "Fig. 4: extinction at mu = 1, with and without noise",
)
save(
    compare(fig5, "lam", [0, 0.005, 0.01], fig5.states),
    "hiv-5",
    "Fig. 5: persistence at mu = 0.1",
)

vary = {"mu": np.linspace(0.3, 0.8, 21), "lam": np.linspace(0, 0.6, 13)}
rates = jd.sweep(
    "hiv",
    vary,
    {"invasion_rate": "invasion_rate()"},
    t_end=100,
    burn_in=20,
    paths=128,
    precision="float32",
)
save(
    jd.plots.sweep(
        rates, threshold={"R1": 1, "invasion_rate": 0, "R0": 1}, labels=LAMBDA
    ),
    "hiv-boundary",
)

late = {"t_end": 200, "burn_in": 100}
endemic = jd.analyze(fig5)["equilibria"][-1]["state"]
distance = " + ".join(f"({state} - {value})^2" for state, value in endemic.items())
lasting = jd.sweep(
    fig5, stats={"a": "mean(Ia)", "s": "mean(Is)", "d": f"mean({distance})"}, **late
)
fading = {"g": "growth(Ia + Is)", "m": "final(Ia^2 + Is^2)"}
at_fig1 = jd.sweep(fig1, stats=fading, **late)
at_fig4 = jd.sweep(fig4, stats=fading, t_end=20)
counter = {"mu": 0.5, "sigma": 0.05, "kappa": 0.05, "beta2": 0.1, "lam": 0.01}
rate = jd.analyze("hiv", params=counter)["invasion_rate"]
margin = fig1.thresholds()["thm32_third_margin"]
rows = [
    printed("Fig. 1: R0", "0.5656", fig1.thresholds()["R0"]),
    printed("Fig. 1: R1", "0.8832", fig1.thresholds()["R1"]),
    printed(
        "Fig. 1: disease-free S",
        "1.4246",
        jd.analyze(fig1)["equilibria"][0]["state"]["S"],
    ),
    [
        "Fig. 1: margin of Thm 3.2's third condition",
        ">= 0",
        margin,
        "holds" if margin >= 0 else "fails",
    ],
    printed("Fig. 5: R2_tilde at lam 0.01", "1.2255", fig5.thresholds()["R2_tilde"]),
    printed("Fig. 5: k1 at lam 0.01", "0.0271", fig5.thresholds()["k1"]),
    printed(
        "Fig. 5: R2_tilde at lam 0.005",
        "1.4694",
        fig5.thresholds({"lam": 0.005})["R2_tilde"],
    ),
    printed("Fig. 5: k1 at lam 0.005", "0.0493", fig5.thresholds({"lam": 0.005})["k1"]),
    bound("Thm 3.2's conclusion at Fig. 1: growth of Ia + Is", at_fig1, "g", "<=", 0),
    bound(
        "Thm 4.3 at Fig. 4: Ia² + Is² at t = 20, from 1.25", at_fig4, "m", "<=", 1e-6
    ),
    bound(
        "Thm 5.1 at Fig. 5: mean squared distance to equilibrium",
        lasting,
        "d",
        "<=",
        lasting["thm51_bound"],
    ),
    bound(
        "Thm 6.2 at R1_tilde = 0.889: invasion rate",
        {"r": rate["value"], "r_se": rate["se"]},
        "r",
        "<=",
        0,
    ),
    bound("Thm 7.2 at Fig. 5: mean Ia", lasting, "a", ">=", lasting["Ia_lower"]),
    bound("Thm 7.2 at Fig. 5: mean Is", lasting, "s", ">=", lasting["Is_lower"]),
]
table("papers/hiv.md", "claims", CLAIMS, rows)
