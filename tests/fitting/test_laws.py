"""Binomial laws, extra zeros, limits, other columns and indices, against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_within, model
from scipy import stats

import jaxdelay as jd
from jaxdelay.fitting.laws.scoring import ABOVE, AT_MOST, EXACT, Scoring

FLAT = model({"x": "m"}, {"m": 3}, dx="0*dt", run={"dt": 1})
GROUPS = model(
    {"C[age]": 0},
    {"rate[age]": [2, 5, 9]},
    dimensions={"age": ["0-4", "adult", "65+"]},
    run={"dt": 0.5},
    **{"dC[a]": "rate[a]*dt"},
)
LAWS = [
    ("normal", (3, 2), stats.norm(3, 2)),
    ("lognormal", (3, 0.5), stats.lognorm(0.5, 0, 3)),
    ("poisson", (4.5,), stats.poisson(4.5)),
    ("negbin", (6, 2), stats.nbinom(2, 2 / 8)),
    ("binomial", (70, 0.1), stats.binom(70, 0.1)),
    ("betabinomial", (70, 0.1, 8), stats.betabinom(70, 0.8, 7.2)),
]


def scored(scoring, values, side, arguments):
    def one(y):
        numbers = map(jax.numpy.float64, arguments)
        return scoring.log_probability(y, jax.numpy.int32(side), *numbers)

    return np.asarray(jax.jit(jax.vmap(one))(np.array(values, float)))


def rows(**columns):
    return pd.DataFrame(columns, np.arange(1.0, len(next(iter(columns.values()))) + 1))


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS, ids=[e[0] for e in LAWS])
@pytest.mark.slow
def test_each_side_of_a_limit_far_into_the_tails(name, arguments, law, x64):
    limits, scoring = [1, 4, 12, 60], Scoring(name, has_limits=True)
    exact = law.logpmf if hasattr(law.dist, "pmf") else law.logpdf
    above = law.logsf(limits)
    if name == "betabinomial":  # SciPy takes that tail as 1 less the other
        above = np.log([law.pmf(np.arange(k + 1, 71)).sum() for k in limits])
    expected = {EXACT: exact(limits), AT_MOST: law.logcdf(limits), ABOVE: above}
    for side, values in expected.items():
        found = scored(scoring, limits, side, arguments)
        np.testing.assert_allclose(found, values, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "arguments", "law"), LAWS[2:], ids=lambda e: "")
def test_draws_with_extra_zeros(name, arguments, law):
    every = np.tile(np.array([*arguments, 0.3])[:, None], 20_000)
    draws = Scoring(name, has_zeros=True).draw(np.random.default_rng(0), every)
    assert_within(draws.mean(), draws.std() / 20_000**0.5, 0.7 * law.mean())
    assert_within((draws == 0).mean(), 0.004, 0.3 + 0.7 * law.pmf(0))


def test_the_edges_of_a_binomial_and_trials_that_are_not_whole(x64):
    counts, binomial = [0, 1, 2, 3, 4], Scoring("binomial")
    for n, p in [(3, 0), (3, 1), (0, 0.5), (3, 0.4)]:
        expected = stats.binom.logpmf(counts, n, p)
        np.testing.assert_allclose(
            scored(binomial, counts, 0, (n, p)), expected, 1e-9, 1e-12
        )
    mixed = 0.75 * stats.binom.pmf(counts, 2, 0.4) + 0.25 * stats.binom.pmf(
        counts, 3, 0.4
    )
    np.testing.assert_allclose(np.exp(scored(binomial, counts, 0, (2.25, 0.4))), mixed)
    assert (scored(binomial, counts, 0, (3, 1.1)) == -np.inf).all()


def test_limits_from_a_file(tmp_path):
    (tmp_path / "a.csv").write_text("day,y\n1,<0\n2,2.5\n3,>4\n")
    data = jd.read_data("a.csv", censored=True)
    expected = stats.norm.logcdf(-3) + stats.norm.logpdf(0.5) + stats.norm.logsf(1)
    assert jd.log_likelihood(FLAT, data, {"y": "normal(m, 1)"}) == pytest.approx(
        expected
    )

    (tmp_path / "b.csv").write_text("day,y\n1,<5\n2,≤5\n3,>5\n4,>=5\n5,0\n6,2\n7,>=0\n")
    data, law = jd.read_data("b.csv", censored=True), stats.poisson(3)
    usual = np.array([law.cdf(4), law.cdf(5), law.sf(5), law.sf(4), *law.pmf([0, 2])])
    expected = np.log(0.8 * usual + 0.2 * np.array([1, 1, 0, 0, 1, 0])).sum()
    observe = {"y": "poisson(x, zero = 1/5)"}
    assert jd.log_likelihood(FLAT, data, observe) == pytest.approx(expected)


def test_a_law_reads_other_columns_unless_the_model_has_the_name():
    data = rows(positive=[3, np.nan, 9], Tested=[20, np.nan, 50], m=[7, 7, 7])
    found = jd.log_likelihood(FLAT, data, {"positive": "binomial(tested, m/20)"})
    assert found == pytest.approx(stats.binom.logpmf([3, 9], [20, 50], 0.15).sum())


def test_an_index_observes_a_column_for_each_label():
    labels, counts = ["0-4", "adult", "65+"], np.array([[1, 3], [12, 6], [30, 41]])
    data = rows(
        **{f"cases[{label}]": c for label, c in zip(labels, counts, strict=True)}
    )
    data[[f"effort[{label}]" for label in labels]] = [[1, 1, 2], [1, 0.5, 1]]
    observe = {"cases[a]": "poisson(effort[a]*change(a*C[a]) + rate[a - 1])"}
    means = np.array([[2, 2], [10 + 2, 5 + 2], [54 + 5, 27 + 5]])
    expected = stats.poisson.logpmf(counts, means).sum()
    assert jd.log_likelihood(GROUPS, data, observe) == pytest.approx(expected)

    fit = jd.fit(
        GROUPS, data, {"cases[a]": "poisson(change(C[a]))"}, ["rate"], starts=1
    )
    np.testing.assert_allclose(list(fit.estimates.values()), counts.mean(1), 1e-3)
    ahead = jd.forecast(fit, 1, paths=4000, params={"rate[adult]": 100})
    assert ahead["cases"].dims == ("path", "time", "age")
    expected = np.array([2, 100, 35.5])
    assert_within(
        ahead["cases"].mean(["path", "time"]), (expected / 4000) ** 0.5, expected
    )


@pytest.mark.parametrize(
    ("law", "more", "message"),
    [
        ("normal(x, 1, zero=0.1)", {}, "needs a law of counts"),
        ("poisson(x, 0.1)", {}, "with zero=... last"),
        ("negbin(x, zero=0.1, 2)", {}, "with zero=... last"),
        ("poisson(y)", {}, "cannot read that column itself"),
        ("poisson(n*x)", {"n": [1, np.nan]}, "reads n, which is missing at time 2"),
        ("poisson(change(n*x))", {"n": [1, 1]}, "put that outside"),
        ("poisson(x)", {"y<": [5, np.nan]}, "limit at time 1, and a value"),
        ("x", {"y<": [5, np.nan]}, "has limits, which need a law"),
    ],
)
def test_bad_observations_are_refused(law, more, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.log_likelihood(FLAT, rows(y=[1, 2], **more), {"y": law})
