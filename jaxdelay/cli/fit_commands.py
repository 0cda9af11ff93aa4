"""The commands that hold a model against data: fit, posterior, forecast and compare."""

from typing import TYPE_CHECKING, Any, Unpack

import click

import jaxdelay as jd
from jaxdelay.cli import arguments, parsing
from jaxdelay.cli.data_commands import READING, ReadingFlags, read
from jaxdelay.cli.flags import (
    JSON,
    LARGE_JOB,
    LargeJobFlags,
    OutputFlags,
    Repeated,
    RunFlags,
    output_flags,
    run_flags,
    stack,
)
from jaxdelay.cli.output import dataset_json, deliver, print_json
from jaxdelay.errors import JaxdelayError

if TYPE_CHECKING:
    import xarray as xr


class FitFlags(RunFlags, ReadingFlags, LargeJobFlags, OutputFlags):
    observe: Repeated
    free: Repeated
    bounds: Repeated
    t0: float | None
    particles: int | None
    starts: int


_MODEL_AND_DATA = stack(
    run_flags(without=("t_end", "paths", "save_every", "burn_in")),
    READING,
    click.option(
        "--observe",
        multiple=True,
        required=True,
        metavar="COLUMN=LAW",
        help="Such as 'cases=poisson(I)'.",
    ),
)
_LIKELIHOOD = stack(
    click.option(
        "--bounds",
        multiple=True,
        metavar="NAME=LOW:HIGH",
        help="The bounds of a free parameter. Repeatable.",
    ),
    click.option(
        "--t0",
        type=float,
        help="The time on the data's clock at which the model starts. [default: 0]",
    ),
    click.option(
        "--particles", type=int, help="The filter's particles. [default: by its noise]"
    ),
)


def _shared_arguments(flags: FitFlags) -> dict[str, Any]:
    """Those of both `fit` and `posterior`."""
    observe = parsing.pairs("--observe", flags["observe"], parsing.verbatim)
    model, options = arguments.model_and_options(flags, " ".join(observe.values()))
    return {
        "model": model,
        "observe": observe,
        "bounds": parsing.pairs("--bounds", flags["bounds"], parsing.span),
        "data": read(flags),
        "t0": flags["t0"],
        "particles": flags["particles"],
        "starts": flags["starts"],
        "store": flags["store"],
        "cluster": flags["cluster"],
        **options,
    }


@click.command()
@_MODEL_AND_DATA
@click.option(
    "--free",
    multiple=True,
    required=True,
    metavar="NAMES",
    help="The parameters or initial states to fit.",
)
@_LIKELIHOOD
@click.option("--starts", default=4, show_default=True, help="The number of searches.")
@LARGE_JOB
@output_flags(".json")
def fit(**flags: Unpack[FitFlags]) -> None:
    """Fit a MODEL to a FILE of data by maximum likelihood.

    A column is a state observed exactly, or normal(mean, sd),
    lognormal(median, sd_log), poisson(mean), negbin(mean, size), binomial(n, p),
    betabinomial(n, p, size) or rounded_normal(mean, sd). With --history STATE=COLUMN,
    the rows up to --t0 are that state's history.
    """
    from jaxdelay.cli import fit_tables
    from jaxdelay.io.fits import fit_fields

    result = jd.fit(free=parsing.listed(flags["free"]), **_shared_arguments(flags))
    deliver(
        result,
        flags,
        tabulate=fit_tables.fit,
        draw=lambda look: jd.plots.fit(result, **look),
        to_json=fit_fields,
    )


@click.command()
@_MODEL_AND_DATA
@click.option(
    "--prior",
    multiple=True,
    required=True,
    metavar="NAME=LAW",
    help="Such as 'beta=lognormal(2, 0.5)', for each free parameter.",
)
@click.option(
    "--free",
    multiple=True,
    metavar="NAMES",
    help="Optional, since the priors name what is free.",
)
@_LIKELIHOOD
@click.option("--draws", default=1000, show_default=True, help="Of each chain.")
@click.option("--chains", default=4, show_default=True, help="The number of chains.")
@click.option("--starts", default=2, show_default=True, help="Searches for the mode.")
@LARGE_JOB
@output_flags(".nc", ".csv")
def posterior(
    prior: Repeated, draws: int, chains: int, **flags: Unpack[FitFlags]
) -> None:
    """Draw from the posterior of a MODEL, given a FILE of data.

    A prior is normal(mean, sd), halfnormal(sd), lognormal(median, sd_log),
    gamma(shape, scale), beta(a, b) or uniform(a, b). The rest is as for fit.
    """
    from jaxdelay.cli import fit_tables

    priors = parsing.pairs("--prior", prior, parsing.verbatim)
    for name in parsing.listed(flags["free"]):
        if name not in priors:
            raise JaxdelayError(f"{name} is free, so it needs --prior '{name}=...'")
    shared = _shared_arguments(flags)
    result = jd.posterior(priors=priors, draws=draws, chains=chains, **shared)
    deliver(
        result,
        flags,
        tabulate=fit_tables.posterior,
        draw=lambda look: jd.plots.posterior(result, **look),
        to_json=_posterior_json,
    )


def _posterior_json(result: "xr.DataTree") -> dict[str, object]:
    summary = result["summary"].to_dataset().to_dataframe().to_dict("index")
    draws = dataset_json(result["posterior"].to_dataset())
    return draws | {"attrs": result.attrs, "summary": summary}


@click.command()
@click.argument("result")
@click.option(
    "--horizon", type=float, required=True, help="How far past the data's last row."
)
@click.option(
    "--set",
    "params",
    multiple=True,
    metavar="NAME=VALUE",
    help="Set a parameter from the last row on. Repeatable.",
)
@click.option("--paths", default=1000, show_default=True, help="The number of paths.")
@click.option("--seed", default=0, show_default=True, help="The seed of the noise.")
@click.option(
    "--keep", multiple=True, metavar="NAMES", help="The states and definitions to save."
)
@click.option(
    "--show", multiple=True, metavar="NAMES", help="Those to draw under the data."
)
@output_flags(".nc", ".csv")
def forecast(
    result: str,
    horizon: float,
    params: Repeated,
    paths: int,
    seed: int,
    keep: Repeated,
    show: Repeated,
    **flags: Unpack[OutputFlags],
) -> None:
    """Run on from the last row of the data of a RESULT: a fit or a posterior."""
    from jaxdelay.cli import fit_tables

    ahead = jd.forecast(
        jd.load_result(result),  # type: ignore[arg-type]  # it checks the kind
        horizon,
        params=parsing.pairs("--set", params, parsing.entry),
        paths=paths,
        seed=seed,
        keep=parsing.listed(keep) or None,
    )
    deliver(
        ahead,
        flags,
        tabulate=fit_tables.forecast,
        draw=lambda look: jd.plots.forecast(ahead, parsing.listed(show), **look),
        to_json=dataset_json,
    )


@click.command()
@click.argument("fits", nargs=-1, required=True)
@JSON
def compare(fits: Repeated, as_json: bool) -> None:
    """Rank saved FITS to the same data by AIC."""
    from jaxdelay.cli import fit_tables

    loaded = {}
    for path in fits:
        if not isinstance(result := jd.load_result(path), jd.Fit):
            raise JaxdelayError(f"{path} is not a fit, so it has no AIC")
        loaded[path] = result
    ranked = jd.compare(loaded)
    if as_json:
        print_json(ranked.reset_index().to_dict("records"))
    else:
        fit_tables.comparison(ranked)


COMMANDS = (fit, posterior, forecast, compare)
