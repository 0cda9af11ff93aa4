"""The two pictures of docs/bifurcations.md."""

import numpy as np
from common import MODELS, save

import jaxdelay as jd

model = jd.load_model(MODELS / "waning.toml")
diagram = jd.bifurcation(model, {"beta": (0.5, 4)})
for point in diagram["points"]:
    print(point)
save(jd.plots.bifurcation(diagram), "bifurcation")

curves = jd.bifurcation(model, {"beta": (0.5, 4), "tau": (2, 12)})
vary = {"beta": np.linspace(0.5, 4, 48), "tau": np.linspace(2, 12, 41)}
options = {"t_end": 800, "burn_in": 600, "dt": 0.02, "paths": 16}
grid = jd.sweep(model, vary, {"swing": "var(I)"}, **options)
save(jd.plots.bifurcation(curves, over=grid), "bifurcation-curves")
