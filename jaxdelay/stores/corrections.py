"""Stores that release 0.1.0 began, with methods that have since been corrected.

Such a store resumes if the corrections leave its numbers as they are. Otherwise it is
never written to again, lest it hold numbers of two kinds.
"""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from jaxdelay.arrays.types import Function, Values
from jaxdelay.ensemble.recorder import INVASION, Statistic
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.files import PathLike
from jaxdelay.language.formula import Formula
from jaxdelay.run.resolve import Run
from jaxdelay.stores.identity import METHODS, difference, identity
from jaxdelay.stores.reading import DONE, open_view, read_attrs
from jaxdelay.stores.released_clock import switches_alike
from jaxdelay.stores.sinks import Schema

_ROUNDING = 1e-9


def outdated_result(
    where: PathLike, schema: Schema, run: Run, statistics: tuple[Statistic, ...]
) -> xr.Dataset | None:
    """The result in a finished store of this sweep, if its numbers are outdated.

    An unfinished one is an error. Any other store gives None.
    """
    path = Path(str(where)).expanduser()
    if not (path / ".zattrs").is_file():
        return None
    stored = json.loads(read_attrs(path)["identity"])
    if METHODS in stored or difference(stored, identity(run, schema)):
        return None
    dataset = open_view(path).dataset
    reasons = _corrections(run, schema.design.spread(), statistics)
    if not _same_thresholds(dataset, run, schema):
        reasons.append("an integral in a threshold is now more exact")
    if not reasons:
        return None
    fact = f"{where} was begun by jaxdelay 0.1.0, and {'; '.join(reasons)}"
    if dataset[DONE].isnull().any():
        raise JaxdelayError(
            f"{fact}. It cannot be resumed without mixing old and corrected numbers. "
            "It was left alone, and load_result still opens it; choose another store"
        )
    warn(f"{fact}. These are its old numbers; for corrected ones, choose another store")
    return dataset


def _corrections(
    run: Run, values: Values, statistics: tuple[Statistic, ...]
) -> list[str]:
    eq, reasons = run.model.equations, []
    if any(s.kind == INVASION for s in statistics):
        reasons.append("the invasion rate has since been corrected")
    if any(map(eq.weighs_the_lag, eq.reads)):
        reasons.append("integrals with a kernel have since been corrected")
    starts = [f for each in eq.variables for f in (each.history, each.initial)]
    if any(map(_has_an_integral, starts)):
        reasons.append("an integral in the history is now more exact")
    observed = [statistic.of for statistic in statistics if statistic.of]
    if not reasons and not switches_alike(run, values, observed):
        reasons.append("a comparison with t now falls on another step")
    return reasons


def _has_an_integral(function: Function | None) -> bool:
    nodes = function.program if isinstance(function, Formula) else ()
    return any(node.op == "integral" for node in nodes)


def _same_thresholds(dataset: xr.Dataset, run: Run, schema: Schema) -> bool:
    """Whether those with an integral have their stored values, at finished points."""
    names = [name for name, f in run.model.thresholds.items() if _has_an_integral(f)]
    if not names:
        return True
    present = run.model.threshold_values(schema.design.spread())
    done = dataset[DONE].notnull().values
    for name in names:
        old, new = dataset[name].values, np.broadcast_to(present[name], done.shape)
        if not np.allclose(old[done], new[done], _ROUNDING, 0, equal_nan=True):
            return False
    return True
