"""Figures of results, fit to print as they come.

Each function returns a matplotlib Figure, whose `savefig` writes PNG at 300 dpi, or
PDF, SVG or EPS with TrueType fonts. All take these keywords:

- `title`: in place of the model's title and the run's details; "" for none.
- `size`: (width, height) in inches.
- `log`: "x", "y" or "xy", for logarithmic axes.
- `labels`: words by name, which win over the model's own.
- `fig`: a figure or subfigure of your own to draw into.

>>> figure = jd.plots.paths(jd.simulate("hiv", t_end=5, paths=20), title="")
>>> figure.savefig("paths.png")
"""

from jaxdelay.plots.branches import bifurcation
from jaxdelay.plots.checks import free_runs, residuals, states
from jaxdelay.plots.densities import density, joint
from jaxdelay.plots.errors import convergence
from jaxdelay.plots.fans import forecast
from jaxdelay.plots.fits import fit
from jaxdelay.plots.pairs import posterior
from jaxdelay.plots.portraits import phase
from jaxdelay.plots.runs import paths, together
from jaxdelay.plots.slopes import sensitivity
from jaxdelay.plots.surfaces import surface
from jaxdelay.plots.sweeps import sweep

__all__ = [
    "bifurcation",
    "convergence",
    "density",
    "fit",
    "forecast",
    "free_runs",
    "joint",
    "paths",
    "phase",
    "posterior",
    "residuals",
    "sensitivity",
    "states",
    "surface",
    "sweep",
    "together",
]
