"""The reproduction number of each built-in paper, computed and by its formulas."""

from common import table

import jaxdelay as jd

# By model: its presets, its formula without noise, and those with noise.
PAPERS = {
    "hiv": (["fig1", "fig2", "fig4", "fig5"], "R0", ["R1"]),
    "hiv-delay": (["extinction", "persistence"], "R0", ["Re", "Rp"]),
    "svir": (["fig1", "fig2", "fig3", "fig4", "fig5"], "R0d", ["R0s"]),
    "sirs": (["extinction", "persistence"], "R0", []),
}

for name, (presets, formula, with_noise) in PAPERS.items():
    rows = []
    for preset in presets:
        report = jd.analyze(jd.load_model(name, preset))
        number, printed = report["reproduction_number"], report["thresholds"]
        rows.append(
            [
                f"`{preset}`",
                f"{printed[formula]:.6g}",
                f"{number['noise_free']:.6g}",
                *(printed[each] for each in with_noise),
                f"{number['with_noise']:.4g} ± {number['se']:.1g}",
            ]
        )
    header = [
        "Preset",
        formula,
        "Computed without noise",
        *with_noise,
        "Computed with noise",
    ]
    table(f"papers/{name}.md", "numbers", header, rows)
