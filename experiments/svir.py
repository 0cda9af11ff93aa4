"""Alkhazzan et al. 2022: Figs. 1 to 6, and the theorems on ensembles.

The figures are drawn by both of the paper's schemes.
"""

import warnings

from common import CLAIMS, bound, printed, save, table
from matplotlib.figure import Figure

import jaxdelay as jd

# These are counted in the titles and the table.
warnings.filterwarnings("ignore", ".*(went negative|diverged)")
CAPTIONS = [
    "extinction",
    "shorter immunity",
    "weaker saturation",
    "persistence",
    "extinction by large noise",
    "dt = 0.5",
]
PRINTED_R0S = ["0.9561", "1.0177", "1.0994", "1.2396", "0.8553", None]
rows = []
for number, (caption, r0s) in enumerate(zip(CAPTIONS, PRINTED_R0S, strict=True), 1):
    model = jd.load_model("svir", f"fig{number}")
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for ax, scheme in zip(figure.subplots(1, 2), ("sstm", "nsfd"), strict=True):
        run = jd.simulate(model, scheme=scheme, paths=1000)
        quiet = jd.simulate(
            model,
            scheme=scheme,
            params={"sigma1": 0, "sigma2": 0, "sigma3": 0},
            paths=1,
        )
        for state in model.states:
            ax.plot(run["time"], run[state][0], lw=0.8, label=state)
            ax.plot(
                quiet["time"],
                quiet[state][0],
                "k--",
                lw=0.8,
                label="without noise" if state == "I" else None,
            )
        share = float(run["went_negative"].mean())
        ax.set_title(f"{scheme}: {share:.0%} of 1,000 paths go negative", fontsize=10)
        ax.set(xlabel="time", ylabel="share of the population", xmargin=0)
        if abs(run["S"][0]).max() > 10:
            ax.set_yscale("symlog")
            ax.set_yticks([-1e100, -1e50, 0, 1e50, 1e100])
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    save(figure, f"svir-{number}", f"Fig. {number}: {caption}")
    if r0s:
        rows.append(printed(f"Fig. {number}: R0s", r0s, model.thresholds()["R0s"]))

stats = {"g": "growth(I)", "S": "mean(S)", "V": "mean(V)", "I": "mean(I)"}
late = {"scheme": "heun", "burn_in": 50, "paths": 2048}
fading, lasting = (
    jd.sweep(jd.load_model("svir", preset), stats=stats, **late)
    for preset in ("extinction", "persistence")
)
negative = jd.sweep(
    jd.load_model("svir", "fig5"), stats={"n": "min(min(S, V, I) >= 0)"}, paths=4000
)
rows += [
    printed("Fig. 4: I*", "0.125", float(lasting["I_star"])),
    bound("Thm 2 at Fig. 1: growth of I", fading, "g", "<=", fading["growth_bound"]),
    bound("Thm 2 at Fig. 1: mean S", fading, "S", "<=", fading["S_free"]),
    bound("Thm 2 at Fig. 1: mean V", fading, "V", "<=", fading["V_free"]),
    bound(
        "Thm 3 at Fig. 4: mean I, against the formula for I*",
        lasting,
        "I",
        ">=",
        lasting["I_star"],
    ),
    bound("Thm 3 at Fig. 4: mean I, against the printed I*", lasting, "I", ">=", 0.125),
    bound("Thm 3 at Fig. 4: mean S", lasting, "S", "<=", lasting["S_star"]),
    bound(
        "Thm 3 at Fig. 4: mean V, with V* read as a bound",
        lasting,
        "V",
        "<=",
        lasting["V_star"],
    ),
    bound(
        "Thm 4 at Fig. 5: share of nsfd paths that stay nonnegative",
        negative,
        "n",
        ">=",
        1,
    ),
]
table("papers/svir.md", "claims", CLAIMS, rows)
