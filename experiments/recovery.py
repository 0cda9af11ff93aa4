"""How often the 95% interval for the noise intensity covers the truth.

The data are simulated, and every fit starts at twice the true value. Give `exact` or
`counts` to run one half.
"""

import multiprocessing
import os
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import table

import jaxdelay as jd

# The preset, the noise intensity, its true value, and dt.
EXACT = {
    "hiv": ("fig2", "lam", 0.1, 0.1),
    "hiv-delay": ("persistence", "lam", 0.1, 0.1),
    "svir": ("persistence", "sigma3", 0.05, 0.01),
    "sirs": ("persistence", "sigma", 0.03, 0.05),
}
COUNTS = {"hiv": ("fig5", "lam", 0.1, 0.1)}


def study(name: str, gap: int, exact: bool) -> list[Any]:
    """Fit 200 sets of 200 exact rows, or 50 sets of 50 Poisson counts.

    The counts are of the first infected state.
    """
    os.environ["JAXDELAY_THREADS"] = "1"
    warnings.filterwarnings("ignore", category=jd.JaxdelayWarning)
    preset, noise, truth, dt = EXACT[name] if exact else COUNTS[name]
    sets, rows = (200, 200) if exact else (50, 50)
    model = jd.load_model(name, preset)
    rng = np.random.default_rng(0)
    run = jd.simulate(
        model,
        params={noise: truth},
        dt=dt,
        t_end=rows * gap * dt,
        save_every=gap * dt,
        paths=sets,
        seed=gap,
        progress=False,
    )
    fits = []
    for path in range(sets):
        data = run[list(model.states)].isel(path=path).to_dataframe()
        observe = {state: state for state in model.states}
        if not exact:
            state = model.infected[0]
            data = pd.DataFrame({"n": rng.poisson(1000 * data[state])}, data.index)
            observe = {"n": f"poisson(1000*{state})"}
        fit = jd.fit(
            model,
            data,
            observe,
            [noise],
            params={noise: 2 * truth},
            dt=dt,
            starts=1,
            particles=1000,
            seed=path,
            progress=False,
        )
        fits.append(fit)
    intervals = [fit.intervals[noise] for fit in fits]
    covered = np.mean([low <= truth <= high for low, high in intervals])
    return [
        f"`{name}`",
        f"{noise} = {truth}",
        dt,
        gap,
        sets,
        float(np.mean([fit.estimates[noise] for fit in fits])),
        f"{covered:.1%}",
    ]


if __name__ == "__main__":
    halves = {
        "exact": [(name, gap, True) for name in EXACT for gap in (2, 5)],
        "counts": [(name, 10, False) for name in COUNTS],
    }
    with multiprocessing.get_context("spawn").Pool() as pool:
        for half in sys.argv[1:] or halves:
            header = [
                "Model",
                "Truth",
                "dt",
                "Steps between rows",
                "Data sets",
                "Mean estimate",
                "Covered",
            ]
            table("fitting.md", half, header, pool.starmap(study, halves[half], 1))
