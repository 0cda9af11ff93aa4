"""Global indices of large samples, and of statistics that vary only by rounding."""

import tracemalloc

import numpy as np
import pytest
from helpers import model

import jaxdelay as jd
from jaxdelay.derivatives import estimators

BOX = dict.fromkeys("abc", (-np.pi, np.pi))
RANGES = {"beta": (0.3, 0.9), "gamma": (0.1, 0.2)}
SIR = model(
    {"S": 990, "I": 10, "R": 0},
    {"beta": 0.5, "gamma": 0.1},
    dS="-beta*S*I/1000*dt",
    dI="(beta*S*I/1000 - gamma*I)*dt",
    dR="gamma*I*dt",
    run={"t_end": 30, "dt": 0.1},
)


def ishigami(table):
    a, b, c = table.T
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@pytest.mark.parametrize(
    ("estimate", "names"),
    [
        (estimators.sobol, ["first_order", "total_order"]),
        (estimators.morris, ["mu_star"]),
    ],
)
def test_the_large_sample_form_agrees_with_salibs_bootstrap(
    estimate, names, monkeypatch
):
    bootstrap = estimate(BOX, 512, 0, ishigami)
    monkeypatch.setattr(estimators, "_BOOTSTRAP_UP_TO", 0)
    normal = estimate(BOX, 512, 0, ishigami)
    for name in bootstrap:
        if not name.endswith(("_low", "_high")):
            np.testing.assert_allclose(normal[name], bootstrap[name], atol=1e-12)
    for name in names:
        widths = [found[f"{name}_high"] - found[name] for found in (normal, bootstrap)]
        # The sd of 500 resamples has a relative standard error of 1/sqrt(1000).
        np.testing.assert_allclose(*widths, rtol=4 / np.sqrt(1000), atol=1e-12)


@pytest.mark.parametrize(
    ("estimate", "points"), [(estimators.sobol, 2**13), (estimators.morris, 2**11)]
)
def test_memory_stays_within_a_few_copies_of_the_sample(estimate, points):
    estimate(BOX, 4, 0, ishigami)  # the imports

    def evaluate(table):
        tracemalloc.start()
        return ishigami(table)

    try:
        estimate(BOX, points, 0, evaluate)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    table_bytes = points * 5 * 3 * 8
    assert 0 < peak < 4 * table_bytes


@pytest.mark.parametrize(
    ("method", "of", "precision"),
    [
        ("sobol", "final(S + I + R)", "float64"),
        ("morris", "final(S + I + R)", "float64"),
        ("prcc", "final(S + I + R)", "float64"),
        ("prcc", "final(S + I + R)", "float32"),
        ("prcc", "mean(1000 - S - I - R)", "float64"),
    ],
)
def test_a_conserved_total_is_refused_as_constant(method, of, precision):
    with pytest.raises(jd.JaxdelayError, match=r"is constant.*rounding"):
        jd.global_sensitivity(SIR, RANGES, of, method=method, precision=precision)


@pytest.mark.parametrize("of", ["final(1e-200*beta)", "final(S + I + R + 1e-8*beta)"])
def test_a_small_true_spread_has_indices(of):
    """Both depend on beta alone."""
    result = jd.global_sensitivity(SIR, RANGES, of)
    np.testing.assert_allclose(result["total_order"], [1, 0], atol=0.01)
