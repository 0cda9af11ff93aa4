"""Do posterior intervals and forecast bands cover as they should?

Each data set has its own truth, drawn from the priors. Then a right posterior covers at
exactly its level, on average, and so does a right forecast from it.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import MODELS, table

import jaxdelay as jd

SETS = int(sys.argv[1]) if sys.argv[1:] else 100
SEEN, AHEAD = 20, 5
OBSERVE = {"cases": "poisson(500*I)"}
PRIORS = {"beta": "lognormal(0.5, 0.2)", "sigma": "lognormal(0.15, 0.5)"}

warnings.simplefilter("ignore", jd.JaxdelayWarning)  # of so few draws
model, rng = jd.load_model(MODELS / "latent.toml"), np.random.default_rng(0)


def rank(samples: object, truth: float) -> float:
    """It is uniform between 0 and 1, if the truth is one more of the samples."""
    values = np.ravel(samples)
    below = (values < truth).sum() + rng.random() * ((values == truth).sum() + 1)
    return below / (len(values) + 1)


def ranks_of_one(seed: int) -> dict[str, float]:
    truth = {"beta": 0.5 * rng.lognormal(0, 0.2), "sigma": 0.15 * rng.lognormal(0, 0.5)}
    path = jd.simulate(model, params=truth, paths=1, save_every=1, seed=seed)["I"][
        0, 1:
    ]
    cases = pd.Series(rng.poisson(500 * path), path["time"].values, name="cases")
    data = cases.iloc[:SEEN].to_frame()
    size = {"draws": 200, "chains": 2, "starts": 1, "particles": 125}
    post = jd.posterior(model, data, OBSERVE, PRIORS, seed=seed, **size)
    ahead = jd.forecast(post, AHEAD, paths=400, seed=seed)
    return {
        "Noise intensity": rank(post["posterior"]["sigma"], truth["sigma"]),
        "Transmission rate": rank(post["posterior"]["beta"], truth["beta"]),
        "Count, 1 row ahead": rank(ahead["cases"][:, 0], cases.iloc[SEEN]),
        f"Count, {AHEAD} rows ahead": rank(ahead["cases"][:, -1], cases.iloc[-1]),
        f"Hidden state, {AHEAD} rows ahead": rank(ahead["I"][:, -1], float(path[-1])),
    }


ranks = pd.DataFrame(map(ranks_of_one, range(SETS)))
levels = (0.5, 0.95)
rows = [
    [name, *(f"{(abs(column - 0.5) < level / 2).mean():.0%}" for level in levels)]
    for name, column in ranks.items()
]
errors = [f"± {(level * (1 - level) / SETS) ** 0.5:.1%}" for level in levels]
rows.append([f"Standard error, with {SETS} data sets", *errors])
table("inference.md", "coverage", ["", "50% interval", "95% interval"], rows)
