"""Map where the SVIR epidemic dies out: `make demo`."""

import time

import numpy as np
from common import save

import jaxdelay as jd

model = jd.load_model("svir", preset="persistence")
vary = {"beta1": np.linspace(6, 22, 33), "sigma3": np.linspace(0, 1.6, 25)}
start = time.perf_counter()
grid = jd.sweep(
    model,
    vary,
    {"level": "mean(I)"},
    t_end=60,
    burn_in=30,
    paths=256,
    precision="float32",
)
seconds = time.perf_counter() - start
work = grid["level"].size * 256 * 6000
print(
    f"{work:,} path-steps in {seconds:.1f} s, compiling included: "
    f"{work / seconds / 1e6:.0f} million path-steps per second"
)
save(jd.plots.sweep(grid, threshold="R0s"), "demo")
