"""Posteriors, against the Kalman filter's likelihood times the prior on a grid."""

import json
import warnings

import jax
import kalman
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within, model
from kalman import OBSERVE, linear
from scipy import stats

import jaxdelay as jd
from jaxdelay.fitting.space import make_axis
from jaxdelay.inference import diagnostics
from jaxdelay.inference.priors import Priors, read_priors, supports

DATA = kalman.simulated(16, seed=2)
PRIORS = {"sigma": "halfnormal(1)", "c": "normal(0, 2)"}
FLAT = model({"x": "m"}, {"m": 1}, dx="0*dt", run={"dt": 1})


def assert_matches(post, name, values, weights):
    row = post["summary"].to_dataset().sel(parameter=name)
    mean = np.average(values, weights=weights)
    sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
    draws, count = post["posterior"][name], float(row["ess_bulk"])
    assert draws.dims == ("chain", "draw") and row["r_hat"] < 1.03
    assert_within(draws.mean(), sd / count**0.5, mean)
    assert_within(draws.std(), sd / count**0.5, sd)


@pytest.fixture(scope="module")
def post():
    return jd.posterior(linear(), DATA, OBSERVE, PRIORS, draws=600, chains=2)


@pytest.fixture(scope="module")
def grid():
    sigma, c = np.meshgrid(np.arange(0.025, 1.6, 0.05), np.arange(0.2, 1.9, 0.08))
    sigma, c = sigma.ravel(), c.ravel()
    pairs = zip(sigma, c, strict=True)
    logs = [kalman.filtered(DATA["y"], sigma=s, c=m)[0] for s, m in pairs]
    prior = stats.halfnorm.pdf(sigma) * stats.norm.pdf(c, 0, 2)
    return sigma, c, np.exp(logs) * prior


def test_particle_metropolis_finds_the_exact_posterior(post, grid):
    sigma, c, weights = grid
    assert post.attrs["sampler"].startswith("particle")
    assert_matches(post, "sigma", sigma, weights)
    assert_matches(post, "c", c, weights)
    assert_matches(post, "level", c / 1.2, weights)
    assert "one" not in post["posterior"]


@pytest.mark.slow
def test_a_forecast_from_it_mixes_over_the_parameters(post, grid):
    jd.save_result(post, "post.nc")
    again = jd.load_result("post.nc")
    assert again["posterior"].identical(post["posterior"])
    assert jd.load_model(again).parameters["c"] == post["posterior"]["c"].median()
    sigma, c, weights = (part[grid[2] > 1e-4 * grid[2].max()] for part in grid)
    pairs = zip(sigma, c, strict=True)
    each = [kalman.ahead(DATA["y"], 6, {"sigma": s, "c": m}, k=0.2) for s, m in pairs]
    means, deviations = np.array(each)[:, :, -1].T
    mean = np.average(means, weights=weights)
    sd = np.average((means - mean) ** 2 + deviations**2, weights=weights) ** 0.5
    ahead = jd.forecast(again, 3, paths=2000, params={"k": 0.2})["x"][:, -1]
    assert_within(ahead.mean(), sd / 400**0.5, mean)
    assert_within(ahead.std(), sd / 800**0.5, sd)
    assert sd > 1.1 * np.average(deviations, weights=weights)


@pytest.mark.slow
def test_a_forecast_is_exact_even_from_a_noisy_filter():
    """Each path's slope r is normal(mu, 2), and the data lie far out in that law."""
    drawn = model({"x": 0}, {"mu": 0, "r": "normal(mu, 2)"}, dx="r*dt", run={"dt": 1})
    data = pd.DataFrame({"y": [8.0] * 4}, [1.0, 2.0, 3.0, 4.0])
    observe, priors = {"y": "normal(change(x), 1)"}, {"mu": "normal(0, 1)"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.JaxdelayWarning)  # the chains do stick
        post = jd.posterior(drawn, data, observe, priors, draws=300, particles=500)
    slopes = jd.forecast(post, 2)["x"].diff("time")
    assert_within(slopes.mean(), 4.2**-0.5 / 100**0.5, 32 / 4.2)


def test_nuts_finds_the_posterior_of_exact_observations():
    x = jd.simulate(linear(), paths=1, t_end=3, save_every=0.1)["x"][0].to_series()
    priors = {"sigma": "lognormal(1, 1)"}
    post = jd.posterior(linear(), x.to_frame(), {"x": "x"}, priors, draws=600, chains=2)
    assert post.attrs["sampler"] == "NUTS"
    past = np.concatenate([np.full(8, 2.0), x])[: len(x) - 1]
    kicks = np.diff(x) - (1 - 1.2 * past) * 0.1
    sigma = np.linspace(0.1, 2, 400)
    logs = stats.norm.logpdf(kicks[:, None], 0, sigma * 0.1**0.5).sum(0)
    assert_matches(post, "sigma", sigma, np.exp(logs) * stats.lognorm.pdf(sigma, 1))


@pytest.mark.slow
def test_a_likelihood_that_jumps_gets_metropolis_and_a_store_resumes_it():
    step = model({"x": 0}, {"T": 2}, dx="0*dt", run={"dt": 1})
    data = pd.DataFrame({"y": [0.1, 0.4, 0.7, 1.0]}, [1.0, 2.0, 3.0, 4.0])
    given = step, data, {"y": "normal(t > T, 0.5)"}, {"T": "uniform(0, 4)"}
    post = jd.posterior(*given, draws=500, chains=2, store="work")
    assert post.attrs["sampler"] == "Metropolis-Hastings"
    T = np.arange(0.005, 4, 0.01)
    means = data.index.to_numpy()[:, None] > T
    assert_matches(post, "T", T, stats.norm.pdf(data.to_numpy(), means, 0.5).prod(0))

    with open("work/results.txt", "rb+") as file:  # as a kill leaves it
        file.truncate(len(file.read()) // 2)
    resumed = jd.posterior(*given, draws=500, chains=2, store="work")
    assert resumed["posterior"].identical(post["posterior"])
    with pytest.raises(jd.JaxdelayError, match=r"another posterior: .*priors is"):
        jd.posterior(*given[:3], {"T": "uniform(0, 3)"}, chains=2, store="work")
    with pytest.warns(jd.JaxdelayWarning) as caught:
        short = jd.posterior(*given, draws=10, chains=2)
    assert any("effective sample size of T" in str(w.message) for w in caught)
    assert "effective" in json.loads(short.attrs["notes"])[-1]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(-1, 2)", stats.norm(-1, 2)),
        ("halfnormal(3)", stats.halfnorm(0, 3)),
        ("lognormal(2, 1/2)", stats.lognorm(0.5, 0, 2)),
        ("gamma(0.7, 3)", stats.gamma(0.7, 0, 3)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("uniform(2, 5)", stats.uniform(2, 3)),
    ],
)
def test_each_prior_over_its_coordinate_is_scipys_law(text, law, x64):
    given = read_priors({"m": text})
    axis = make_axis("m", 1.0, supports(given, None))
    z = np.linspace(-16, 16, 6401)
    density = np.exp(np.asarray(jax.vmap(Priors.along((axis,), given))(z[:, None])))
    below = (np.cumsum(density) - density / 2) / density.sum()
    np.testing.assert_allclose(below, law.cdf(list(map(axis.value, z))), atol=1e-4)


def test_diagnostics_know_an_autoregression_and_chains_that_disagree():
    rng, draws = np.random.default_rng(0), np.zeros((4, 4000))
    for n in range(1, 4000):
        draws[:, n] = 0.8 * draws[:, n - 1] + rng.normal(size=4)
    table = diagnostics.summary(
        {"a": draws, "b": draws + np.array([[0], [0], [0], [3]])}
    )
    assert table["ess_bulk"][0] == pytest.approx(16000 * 0.2 / 1.8, rel=0.2)
    assert table["r_hat"][0] < 1.01
    assert "disagree on b:" in diagnostics.doubts(table, 4)[0]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({}, "one for each free parameter"),
        ({"m": 2}, "must be a text"),
        ({"m": "cauchy(0, 1)"}, "unknown prior"),
        ({"m": "normal(0)"}, r"normal\(mean, sd\)"),
        ({"m": "uniform(2, 1)"}, "a < b"),
        ({"m": "gamma(-1, 1)"}, "above 0"),
        ({"n": "normal(0, 1)"}, "unknown free parameter"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    data = pd.DataFrame({"y": [1.0]}, [1.0])
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.posterior(FLAT, data, {"y": "normal(x, 1)"}, priors)
