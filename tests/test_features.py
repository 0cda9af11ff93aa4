"""Every feature of the language in every job, against a twin that does without it.

The quick tests take each feature and each job at least once. `make test-all` takes
every pair.
"""

import json
import warnings
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from features import FEATURES
from helpers import SCHEMES, load_text

import jaxdelay as jd
from jaxdelay.cli import run as run_command

STATS = {"level": "mean(load)", "last": "final(load)"}
BETAS = {"beta": [0.7, 1.1]}
COUNTS = pd.DataFrame({"cases": [30, 34, 45, 51]}, index=[0.9, 2.0, 3.0, 4.0])
OBSERVE = {"cases": "poisson(100*load)"}


def same(feature, job, tolerance=0.0):
    """Run a job on the model and on its twin, and compare the numbers."""
    twin = load_text(feature.twin) if isinstance(feature.twin, str) else feature.twin
    expected, found = np.asarray(job(twin)), np.asarray(job("model.toml"))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, max(feature.tolerance, tolerance))


def paths(model, **options):
    return jd.simulate(model, keep=["load"], paths=3, **options)["load"]


def levels(model, **options):
    return jd.sweep(model, BETAS, STATS, paths=3, **options)[[*STATS]].to_dataarray()


def fused(model):
    """A twin may hold what only XLA can compile."""
    return "fused" if model == "model.toml" else "auto"


def on_xla(feature):
    same(feature, lambda model: paths(model, engine="xla"))


def fused_in_float32(feature):
    same(feature, lambda m: paths(m, engine=fused(m), precision="float32"), 1e-5)


def under(scheme):
    def job(feature):
        in_order = feature.couples_elements and scheme in ("sstm", "nsfd")
        is_explicit = feature.renews and scheme == "implicit"
        tolerance = 0.02 * in_order + 0.1 * is_explicit
        same(feature, lambda model: paths(model, scheme=scheme), tolerance)

    return job


def sweep(feature):
    same(feature, lambda model: levels(model, engine=fused(model)))


def store(feature):
    def stored(model):
        folder = f"{type(model).__name__}.zarr"
        first = levels(model, store=folder)
        np.testing.assert_array_equal(levels(model, store=folder), first)
        return jd.load_result(folder)["level"]

    same(feature, stored)


def dask(feature):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as c:
        same(feature, lambda model: levels(model, cluster=c))


def rerun_from_a_result(feature):
    first = jd.simulate("model.toml", keep=["load"], paths=3, params={"beta": 0.8})
    jd.save_result(first, "run.nc")
    for name in ["model.toml", *feature.files]:
        Path(name).unlink()
    again = paths(jd.load_model(jd.load_result("run.nc")))
    np.testing.assert_array_equal(again, first["load"])


def solve(feature):
    def slope(model):
        built = jd.load_model(model) if isinstance(model, str) else model

        def last(beta):
            path = jd.solve(built, {"beta": beta}, jax.random.key(0), path=2)
            return sum(path.ys[state][-1].sum() for state in path.ys if "I" in state)

        with jax.enable_x64(True):
            return jax.value_and_grad(last)(0.8)

    same(feature, slope)


def analyze(feature):
    def numbers(model):
        params = {"sigma": 0} | (feature.fixes if model == "model.toml" else {})
        report = jd.analyze(model, params=params, t_end=50, paths=2)
        roots = [each["rightmost_root"][0] for each in report["equilibria"]]
        return [report["invasion_rate"]["value"], *roots]

    same(feature, numbers, 1e-4)


def invasion_rate(feature):
    def rates(model):
        # Each model chooses its own step, and so its noise, which must then be weak.
        params = {"sigma": 0.01} | (feature.fixes if model == "model.toml" else {})
        stats = {"rate": "invasion_rate()"}
        return jd.sweep(model, BETAS, stats, params=params, paths=2, t_end=40)["rate"]

    same(feature, rates, 0.02)


def derivatives(mode):
    def job(feature):
        options = {"wrt": ["beta", "sigma"], "mode": mode, "paths": 3}

        def gradient(model):
            engine = "auto" if model == "model.toml" else "xla"
            return jd.sensitivity(model, "mean(load)", engine=engine, **options)[
                "gradient"
            ]

        same(feature, gradient)

    return job


def of_the_infected(errors):
    return errors.sel(state=errors["state"].str.startswith("I")).max("state")


def convergence(feature):
    same(
        feature,
        lambda m: jd.convergence(m, levels=2, paths=4)["strong"].pipe(of_the_infected),
        1e-4,
    )


def likelihood(feature):
    same(feature, lambda m: jd.log_likelihood(m, COUNTS, OBSERVE, particles=50))


def fit(feature):
    def estimate(model):
        options = {"params": {"sigma": 0}, "particles": 20, "starts": 1}
        return jd.fit(model, COUNTS, OBSERVE, ["beta"], **options).estimates["beta"]

    same(feature, estimate, 0.03)


def forecast(feature):
    def ahead(model):
        options = {"params": {"sigma": 0}, "particles": 20, "starts": 1}
        fitted = jd.fit(model, COUNTS, OBSERVE, ["beta"], **options)
        given = {} if isinstance(model, str) else {"model": model}
        return jd.forecast(fitted, 2, paths=400, **given)["cases"].mean()

    same(feature, ahead, 0.05)


def reproduction_number(feature):
    def numbers(model):
        params = {"sigma": 0} | (feature.fixes if model == "model.toml" else {})
        options = {"params": params, "transmission": ["beta"], "paths": 2, "t_end": 40}
        return jd.sweep(model, BETAS, {"R": "reproduction_number()"}, **options)["R"]

    same(feature, numbers, 0.02)


def plots(feature):
    run = jd.simulate("model.toml", paths=3)
    for figure in (jd.plots.paths(run), jd.plots.density(run)):
        shown = [
            each for each in run.values() if "time" in each.dims and not each.attrs
        ]
        assert len(figure.axes) == len(shown)
        assert all(ax.lines or ax.patches for ax in figure.axes)
    figure = jd.plots.sweep(jd.sweep("model.toml", BETAS, paths=3))
    assert all(ax.lines for ax in figure.axes)


def command_line(feature, capsys):
    flags = ["--paths", "3", "--set", "beta=0.8", "--keep", "load", "--json"]
    assert run_command(["simulate", "model.toml", *flags]) == 0
    found = json.loads(capsys.readouterr().out)["final"]["load"]["mean"]
    expected = paths("model.toml", params={"beta": 0.8})[:, -1].mean()
    assert found == pytest.approx(float(expected), 1e-12)


JOBS = {
    **{scheme: under(scheme) for scheme in SCHEMES},
    **{mode: derivatives(mode) for mode in ("forward", "reverse")},
    **{
        job.__name__: job
        for job in (
            *(on_xla, fused_in_float32, sweep, store, dask, rerun_from_a_result, solve),
            *(
                analyze,
                invasion_rate,
                convergence,
                likelihood,
                fit,
                forecast,
                reproduction_number,
                plots,
                command_line,
            ),
        )
    },
}

QUICK = {
    "contact matrix": ["euler", "analyze", "rerun_from_a_result", "reverse", "plots"],
    "neighbours": ["positive", "store", "convergence"],
    "delays by element": ["heun", "on_xla"],
    "a noise for each element": ["milstein", "likelihood", "dask"],
    "mixed noises": ["positive", "sweep"],
    "series from a file": ["fused_in_float32", "command_line", "rerun_from_a_result"],
    "step series": ["forward"],
    "functions": ["fit", "forecast"],
    "printed notation": ["sstm"],
    "infinite limit": ["euler", "reproduction_number"],
    "renewal": ["invasion_rate"],
    "draws": ["solve"],
    "signed states": ["nsfd"],
    "stratonovich": ["euler"],
    "kernels by element": ["euler"],
    "timed events": ["implicit"],
    "conditions": ["euler"],
    "jumps": ["on_xla"],
    "regimes": ["sweep"],
    "flows": ["milstein"],
    "delayed flows": ["store"],
    "diffusion": ["euler"],
    "counts": ["convergence"],
}


def test_the_quick_pairs_leave_out_no_feature_and_no_job():
    assert QUICK.keys() == FEATURES.keys()
    assert {job for jobs in QUICK.values() for job in jobs} == JOBS.keys()


@pytest.mark.parametrize(
    ("name", "job"),
    [
        pytest.param(name, job, marks=() if job in QUICK[name] else pytest.mark.slow)
        for name in FEATURES
        for job in JOBS
    ],
)
def test_a_feature_in_a_job(name, job, capsys):
    feature = FEATURES[name]
    for file, text in {"model.toml": feature.text, **feature.files}.items():
        Path(file).write_text(text, "utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.JaxdelayWarning)  # of so few paths and steps
        with (
            pytest.raises(jd.JaxdelayError) if job in feature.refused else nullcontext()
        ):
            JOBS[job](feature, *([capsys] if job == "command_line" else []))
