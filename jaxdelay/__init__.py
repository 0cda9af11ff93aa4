"""Stochastic delay differential equations on JAX.

Simulate, sweep, differentiate and fit them. Names load on first use, so importing the
package is quick and changes no setting.
"""

import importlib
from typing import TYPE_CHECKING

from jaxdelay.errors import JaxdelayError, JaxdelayWarning
from jaxdelay.version import __version__

if TYPE_CHECKING:
    from jaxdelay import plots
    from jaxdelay.analysis.analyze import analyze
    from jaxdelay.analysis.bifurcation.job import bifurcation
    from jaxdelay.analysis.convergence import convergence
    from jaxdelay.core.delays import Lag, Window
    from jaxdelay.data.read import read_data
    from jaxdelay.derivatives.indices import global_sensitivity
    from jaxdelay.derivatives.local import sensitivity
    from jaxdelay.ensemble.ranges import sample
    from jaxdelay.fitting.fit import fit
    from jaxdelay.fitting.likelihood import likelihood_function, log_likelihood
    from jaxdelay.fitting.result import Fit
    from jaxdelay.inference.compare import compare
    from jaxdelay.inference.forecast import forecast
    from jaxdelay.inference.posterior import posterior
    from jaxdelay.io.results import load_result, save_result
    from jaxdelay.jobs.simulate import simulate
    from jaxdelay.jobs.sweep import sweep
    from jaxdelay.language.load import load_model
    from jaxdelay.language.public import Model
    from jaxdelay.run.solve import solve

# The public names that each module defines.
_HOMES = {
    "analysis.analyze": ["analyze"],
    "analysis.bifurcation.job": ["bifurcation"],
    "analysis.convergence": ["convergence"],
    "core.delays": ["Lag", "Window"],
    "language.public": ["Model"],
    "data.read": ["read_data"],
    "derivatives.indices": ["global_sensitivity"],
    "derivatives.local": ["sensitivity"],
    "ensemble.ranges": ["sample"],
    "jobs.simulate": ["simulate"],
    "jobs.sweep": ["sweep"],
    "fitting.fit": ["fit"],
    "fitting.likelihood": ["likelihood_function", "log_likelihood"],
    "fitting.result": ["Fit"],
    "inference.compare": ["compare"],
    "inference.forecast": ["forecast"],
    "inference.posterior": ["posterior"],
    "io.results": ["load_result", "save_result"],
    "language.load": ["load_model"],
    "run.solve": ["solve"],
}

__all__ = [
    "Fit",
    "JaxdelayError",
    "JaxdelayWarning",
    "Lag",
    "Model",
    "Window",
    "__version__",
    "analyze",
    "bifurcation",
    "compare",
    "convergence",
    "fit",
    "forecast",
    "global_sensitivity",
    "likelihood_function",
    "load_model",
    "load_result",
    "log_likelihood",
    "plots",
    "posterior",
    "read_data",
    "sample",
    "save_result",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> object:
    if name == "plots":
        return importlib.import_module("jaxdelay.plots")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxdelay.{home}"), name)
    raise AttributeError(f"module 'jaxdelay' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
