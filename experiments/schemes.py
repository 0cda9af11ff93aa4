"""The schemes on svir with Fig. 5's noise: order, positivity, and cost."""

import json
import time
import warnings

import numpy as np
from common import save, table
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import jaxdelay as jd

warnings.filterwarnings("ignore", ".*(went negative|diverged)")  # counted in the table
model = jd.load_model("svir", "fig5")
figure = Figure(figsize=(7.6, 3.4), layout="constrained")
rows = []
by_step, by_cost = figure.subplots(1, 2, sharey=True)
for scheme in ("euler", "heun", "milstein", "sstm", "nsfd", "positive"):
    errors = jd.convergence(
        model,
        scheme=scheme,
        reference="milstein",
        t_end=1,
        dt=0.005,
        levels=3,
        paths=2048,
    ).sel(state="I")
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        coarse = jd.sweep(model, stats="final(I)", scheme=scheme, dt=0.1, paths=32768)
        seconds.append(time.perf_counter() - start)
    step = min(seconds) / 32768 / 1000
    relative = errors["strong"].values / float(errors["size"])
    cost = 1e6 * step / errors["dt"].values
    by_step.loglog(errors["dt"], relative, "o-", label=scheme)
    by_cost.loglog(cost, relative, "o-")
    order = float(errors["strong_order"])
    needed = cost[-1] * (relative[-1] / 0.01) ** (1 / order)
    declared = " / ".join(
        f"{value:g}" for value in json.loads(errors.attrs["declared_orders"])
    )
    rows.append(
        [
            f"`{scheme}`",
            declared,
            f"{order:.2f}",
            f"{float(coarse['went_negative']):.0%}",
            f"{1e9 * step:.1f}",
            f"{needed:.2g}",
        ]
    )
by_step.set(xlabel="dt", ylabel="strong error of I(1), relative")
by_step.set_xticks(errors["dt"].values, [f"{dt:g}" for dt in errors["dt"].values])
by_step.set_xticks(np.array([]), minor=True)
by_cost.set(xlabel="microseconds for one path")
by_cost.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
by_cost.xaxis.set_major_formatter("{x:g}")
by_cost.xaxis.set_minor_formatter("")
figure.legend(loc="outside lower center", ncols=6, frameon=False)
save(
    figure,
    "schemes",
    "The schemes on svir with sigma3 = 1.5. "
    "On the left, euler, heun and nsfd coincide.",
)
header = [
    "Scheme",
    "Declared strong / weak order",
    "Measured strong order",
    "Negative paths at dt 0.1",
    "ns per step",
    "µs per path for 1% error",
]
table("schemes.md", "comparison", header, rows)
