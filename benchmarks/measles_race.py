"""The particle filter of He, Ionides and King's measles model, here and in pypomp.

Both take London's data from pypomp, with the same particles and step, in float32.
"""

import functools
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pypomp
from pypomp.models import UKMeasles

import jaxdelay as jd

PARTICLES, STEPS = 10_000, 5110
_MODEL = Path(__file__).parent.parent / "experiments/models/measles.toml"
_MEAN = "rho*change(removal)"
OBSERVE = f"rounded_normal({_MEAN}, sqrt({_MEAN}*(1 - rho + psi^2*{_MEAN})))"


@functools.cache
def theirs() -> pypomp.Pomp:
    estimates = UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976}
    theta = pypomp.PompParameters(estimates)
    return UKMeasles.pomp("London", theta, model="001", clean=True)


@functools.cache
def ours() -> jd.Model:
    with tempfile.TemporaryDirectory() as folder:
        covariates = theirs().covars[["pop", "birthrate"]].dropna()
        covariates.to_csv(Path(folder, "covariates.csv"), index_label="time")
        return jd.load_model(shutil.copy(_MODEL, folder))


def in_pypomp() -> np.ndarray:
    model = theirs()
    model.pfilter(J=PARTICLES, key=jax.random.key(0))
    return np.asarray(model.results_history[-1].logLiks)


def in_jaxdelay() -> float:
    model = theirs()
    return jd.log_likelihood(
        ours(),
        model.ys,
        {"cases": OBSERVE},
        t0=model.t0,
        particles=PARTICLES,
        precision="float32",
    )
