"""Figures of results.

Each function returns a matplotlib Figure, and takes `fig=` to draw into your own.

>>> figure = jd.plots.paths(jd.simulate("hiv", t_end=5, paths=20))
>>> figure.savefig("paths.png")
"""

from jaxdelay.plots.branches import bifurcation
from jaxdelay.plots.checks import free_runs, residuals, states
from jaxdelay.plots.errors import convergence
from jaxdelay.plots.fans import forecast
from jaxdelay.plots.fits import fit
from jaxdelay.plots.pairs import posterior
from jaxdelay.plots.runs import density, paths, phase
from jaxdelay.plots.slopes import sensitivity
from jaxdelay.plots.sweeps import sweep

__all__ = [
    "bifurcation",
    "convergence",
    "density",
    "fit",
    "forecast",
    "free_runs",
    "paths",
    "phase",
    "posterior",
    "residuals",
    "sensitivity",
    "states",
    "sweep",
]
