"""The log-likelihood of He, Ionides and King's measles model, for London in 1950-63.

    python experiments/measles.py measles_london.csv

That file has the columns time, in years, and cases, for 730 weeks from 1950.0137.
Beside it lies measles_london_covariates.csv, with time, pop and birthrate. The last
is births a year, smoothed and 4 years late. The vignette He2010 of the R package pomp
makes both from the authors' data, and finds -3801.57 +- 0.31 by the measure used here.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from common import MODELS
from scipy.special import logsumexp

import jaxdelay as jd

START = 1950 - 2 / 365.25  # a week before the first report
MEAN = "rho*change(removal)"
OBSERVE = {"cases": f"rounded_normal({MEAN}, sqrt({MEAN}*(1 - rho + psi^2*{MEAN})))"}


def load(cases: Path) -> jd.Model:
    """The model, from a folder where it finds its covariates."""
    with tempfile.TemporaryDirectory() as folder:
        covariates = cases.with_name(f"{cases.stem}_covariates.csv")
        shutil.copy(covariates, Path(folder, "covariates.csv"))
        return jd.load_model(shutil.copy(MODELS / "measles.toml", folder))


def log_of_mean(logs: np.ndarray) -> tuple[float, float]:
    """The logarithm of the mean likelihood, and its standard error by the jackknife."""
    count = len(logs)
    without_each = [logsumexp(np.delete(logs, run)) for run in range(count)]
    error = np.sqrt(count - 1) * np.std(without_each)
    return float(logsumexp(logs) - np.log(count)), float(error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--precision", default="float64")
    given = parser.parse_args()
    model, data = load(given.cases), jd.read_data(given.cases)
    options = {"t0": START, "particles": given.particles, "precision": given.precision}
    logs = []
    for seed in range(given.runs):
        began = time.perf_counter()
        logs.append(jd.log_likelihood(model, data, OBSERVE, seed=seed, **options))
        print(f"seed {seed}: {logs[-1]:.2f} in {time.perf_counter() - began:.1f} s")
    print(
        "log of the mean likelihood: {:.2f} +- {:.2f}".format(
            *log_of_mean(np.array(logs))
        )
    )


if __name__ == "__main__":
    main()
