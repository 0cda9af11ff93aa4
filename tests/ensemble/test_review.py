"""Warnings after a run: rounding, totals, and the cause of each NaN."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import model

import jaxdelay as jd

SIR = model(
    {"S": "N", "I": 10, "R": 0},
    {"N": 1e7, "beta": 0.3},
    top="nonnegative = true",
    dS="-beta*S*I/N*dt",
    dI="(beta*S*I/N - 0.2*I)*dt",
    dR="0.2*I*dt",
)
ROBERTSON = model(
    {"a": 1, "b": 0, "c": 0},
    da="(-0.04*a + 1e4*b*c)*dt",
    db="(0.04*a - 1e4*b*c - 3e7*b^2)*dt",
    dc="3e7*b^2*dt",
)
JOBS = pytest.mark.parametrize("job", [jd.simulate, jd.sweep])


@JOBS
@pytest.mark.parametrize(("N", "dt"), [(1e7, 0.01), (1e6, 0.001)])
def test_steps_lost_to_float32(job, N, dt):
    with pytest.warns(jd.JaxdelayWarning, match="too small to move S"):
        job(SIR, params={"N": N}, t_end=20, dt=dt, paths=1, precision="float32")


def test_a_slow_start_that_an_epidemic_dwarfs_draws_no_warning():
    """The final size solves log(s) = 1.5 (s - 1)."""
    found = jd.sweep(SIR, stats="final(S/N)", t_end=400, dt=0.05, precision="float32")
    assert found["final_S_N"] == pytest.approx(0.4172, abs=1e-3)


@JOBS
def test_a_scheme_that_moves_a_total(job):
    with pytest.warns(
        jd.JaxdelayWarning, match=r"total of a \+ b \+ c, but .* positive"
    ):
        job(ROBERTSON, scheme="positive", t_end=40, dt=0.1, paths=1)


def test_the_warning_gives_the_true_change_of_the_total():
    options = {
        "params": {"N": 990, "beta": 1},
        "scheme": "positive",
        "t_end": 100,
        "paths": 1,
    }
    with pytest.warns(jd.JaxdelayWarning, match="moves it by") as caught:
        run = jd.simulate(SIR, dt=1, **options)
    moved = abs((run["S"] + run["I"] + run["R"]) / 1000 - 1).max().item()
    said = float(re.search(r"by ([\d.]+)%", str(caught[0].message))[1])
    assert said == pytest.approx(100 * moved, rel=0.02)
    jd.simulate(SIR, dt=0.01, **options)


def python_root(t, x, past, p):
    return {"I": -jnp.sqrt(x["I"])}


CAUSES = {
    "root": (
        model({"I": 1}, dI="-sqrt(I)*dt"),
        r"At t = 1\.\d, sqrt\(I\) in dI .*max\(I, 0\)",
    ),
    "noise": (
        model({"I": 0.1}, dI="-I*dt + sqrt(2*I)*dW"),
        r"sqrt\(2\*I\) in the noise of I",
    ),
    "delayed": (
        model({"x": 1, "y": 0}, define={"r": "log(x)"}, dx="-0.7*dt", dy="r(t - 1)*dt"),
        r"At t = 1\.5, log\(x\)",
    ),
    "division": (
        model({"S": 0, "I": 0}, dS="-S*I/(S + I)*dt", dI="0*dt"),
        r"S \+ I = 0\. Guard",
    ),
    "stiff": (ROBERTSON, r"stiff: at t = 0\.1, db has a rate of 2\.4e\+05"),
    "growth": (model({"x": 1}, dx="x^2*dt"), "x grows without bound.* no dt helps"),
    "kernel": (
        model({"x": 1}, dx="-integral(x(t - s)/s, s, 0, 1)*dt"),
        "diverged.*kernel .* singular at the lag 0",
    ),
    "python": (
        jd.Model(history={"I": 1}, drift=python_root),
        "dI is undefined, with I = -",
    ),
}


@pytest.mark.filterwarnings("ignore:the kernel of")
@pytest.mark.parametrize(("built", "cause"), CAUSES.values(), ids=CAUSES)
def test_a_diverged_path_names_its_cause(built, cause):
    with pytest.warns(jd.JaxdelayWarning, match=cause) as caught:
        jd.simulate(built, t_end=5, dt=0.1, paths=8)
    assert ("smaller dt" in str(caught[-1].message)) == (built is ROBERTSON)


def test_a_bounded_model_that_overshoots_is_told_a_step_that_works():
    options = {"params": {"beta": 125, "N": 1000}, "t_end": 5, "paths": 1}
    with pytest.warns(jd.JaxdelayWarning, match="overshoot") as caught:
        jd.simulate(SIR, dt=0.1, **options)
    dt = float(re.search(r"not with dt = (\S+):", str(caught[0].message))[1])
    assert not jd.simulate(SIR, dt=dt, **options)["diverged"].any()


def test_a_sweep_names_the_point_and_a_step_that_is_stable():
    decay = model({"x": 1}, {"k": 1}, dx="-k*x*dt")
    with pytest.warns(
        jd.JaxdelayWarning, match="at k = 1000: The model is stiff"
    ) as caught:
        jd.sweep(decay, {"k": [1, 1000]}, t_end=20, dt=0.1)
    dt = float(re.search(r"below ([^,]+)", str(caught[0].message))[1])
    assert np.isfinite(
        jd.sweep(decay, {"k": [1, 1000]}, t_end=20, dt=dt)["mean_x"]
    ).all()
