"""Statistics over many paths, at many points."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from jaxdelay.ensemble.designs import Vary, design_for
from jaxdelay.ensemble.job import Job
from jaxdelay.ensemble.statistics import (
    compile_statistics,
    named,
    transmission_of,
    with_any_step,
)
from jaxdelay.errors import JaxdelayError, finite
from jaxdelay.files import PathLike
from jaxdelay.jobs.execute import Where, execute
from jaxdelay.language.public import Model
from jaxdelay.model.transmission import with_transmission
from jaxdelay.options import Options
from jaxdelay.run.resolve import resolve


def sweep(
    model: Model | str,
    vary: Vary = None,
    stats: Mapping[str, str] | Sequence[str] | str | None = None,
    *,
    quantiles: Sequence[float] | None = None,
    transmission: Sequence[str] | str | None = None,
    store: PathLike | None = None,
    cluster: object = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Statistics at every point of a design, on the same noise, without storing paths.

    Args:
        model: A model, a built-in name or a path.
        vary: A grid, as {parameter: values}; or a table of points, as a DataFrame or a
            CSV file. A state's name stands for its start. Without it, the statistics
            are those of one ensemble.
        stats: Texts by name: mean, var, min, max, final, total, growth, time_of_max,
            first_time or curve of an expression; at(f, time); invasion_rate(),
            reproduction_number() or lyapunov(); or a threshold's name, for which
            nothing is simulated. The default is the mean of each state.
        quantiles: Levels such as [0.05, 0.5, 0.95], for NAME_quantile over the paths.
        transmission: The parameters that reproduction_number() divides, if not the
            model's own list.
        store: A Zarr store to fill or resume.
        cluster: A Dask client or cluster, or a scheduler's address.
        progress: Whether to show a bar. By default it shows in a terminal or a
            notebook.
        **options: Any run options.

    Returns:
        For each statistic NAME, also NAME_sd and NAME_se; the model's thresholds; and
        the fractions `went_negative` and `diverged`.

    >>> vary = {"beta1": [8, 16], "tau1": [0.5, 1, 2]}
    >>> grid = jd.sweep("svir", vary, {"level": "mean(I)"}, t_end=10)
    >>> grid["level"].dims
    ('beta1', 'tau1')
    """
    run = resolve(model, with_any_step(model, options, stats))
    run = replace(run, model=with_transmission(run.model, transmission))
    run, design = design_for(run, vary, options.get("params"))
    texts = named(stats, run.model)
    with_their_reads, statistics = compile_statistics(run.model, texts)
    run = replace(run, model=with_their_reads)
    job = Job.build(run, design, statistics, texts)
    job = replace(job, quantiles=_levels(quantiles, texts))
    attrs = run.attrs(
        "sweep",
        stats=texts,
        quantiles=list(job.quantiles) or None,
        transmission=transmission_of(run.model, texts),
    )
    return execute(job, run, design, attrs, Where(store, cluster, progress))


def _levels(quantiles: object, statistics: Collection[str]) -> tuple[float, ...]:
    given = np.ravel(np.asarray([] if quantiles is None else quantiles, object))
    levels = tuple(finite("each of quantiles", level, 0, 1) for level in given)
    if len(set(levels)) < len(levels):
        raise JaxdelayError("quantiles gives a level twice")
    for name in statistics if levels else ():
        if f"{name}_quantile" in statistics:
            raise JaxdelayError(f"the statistic '{name}_quantile' needs another name")
    return levels
